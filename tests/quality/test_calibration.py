"""Intervals learnt from departures, and patterns among them, on simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from vqc.quality.calibration import Calibration
from vqc.quality.patterns import events, wrong_stations

END, COUNT = stats.norm.ppf(0.975), 3000
ERRORS = {
    "too small an sd": stats.norm(0, 1.6),
    "heavy tails": stats.t(3),
    "skewed": stats.gamma(4, -2, 0.5),
}


def spread_for(places, misses, new, density=0.0):
    return Calibration.of(places, misses, np.ones(len(misses)), density).at(new, np.ones(len(new)))


@pytest.mark.parametrize("name", ERRORS)
def test_each_tail_holds_its_share_whatever_the_errors(name, rng):
    places, errors = rng.random((COUNT, 2)), ERRORS[name]
    spread = spread_for(places, errors.rvs(COUNT, rng), rng.random((200, 2)))
    assert errors.cdf(spread.quantile(-END)).mean() == pytest.approx(0.025, abs=0.009)
    assert errors.sf(spread.quantile(END)).mean() == pytest.approx(0.025, abs=0.009)
    assert spread.chance_above(np.ones(200)).mean() == pytest.approx(errors.sf(1), abs=0.02)


def test_intervals_hold_in_the_quiet_half_and_in_the_rough_half(rng):
    places, new = rng.random((2, COUNT, 2))
    spread = spread_for(places, rng.normal(0, np.where(places[:, 0] < 0.5, 0.4, 1.6)), new)
    for side, sd in ((new[:, 0] < 0.45, 0.4), (new[:, 0] > 0.55, 1.6)):
        low, high = (stats.norm.cdf(spread.quantile(end)[side], 0, sd) for end in (-END, END))
        # One interval for both would cover 100% and 84%. Local factors are shrunk towards 1.
        assert np.mean(high - low) == pytest.approx(0.95, abs=0.03)


def test_gross_errors_do_not_widen_the_intervals(rng):
    misses = np.where(rng.random(COUNT) < 0.1, rng.uniform(-20, 20, COUNT), rng.normal(size=COUNT))
    spread = spread_for(rng.random((COUNT, 2)), misses, rng.random((200, 2)), 1 / 40)
    assert_allclose(spread.quantile(END), END, rtol=0.08)


def test_a_few_departures_leave_the_gaussian_alone(rng):
    spread = spread_for(rng.random((10, 2)), rng.normal(0, 5, 10), rng.random((3, 2)))
    assert_allclose(spread.quantile(END), END, rtol=1e-6)


def scattered_errors(rng, count=500):
    rejected = rng.random(count) < 0.05
    return rng.random((count, 2)), np.where(rejected, rng.uniform(-20, 20, count), 0.1), rejected


def test_errors_that_fall_at_random_seldom_make_an_event(rng):
    found = [events(*scattered_errors(rng), np.arange(500)).any() for _ in range(100)]
    assert np.mean(found) < 0.1


def test_an_event_needs_neighbours_that_agree_and_are_not_one_site(rng):
    places, misses, rejected = scattered_errors(rng)
    patch, sites = np.argsort(np.hypot(*(places - 0.5).T))[:5], np.arange(500)
    rejected[patch], misses[patch] = True, [12, 10, 9, 11, 8]
    assert (events(places, misses, rejected, sites)[patch] == 1).all()
    one_site = np.where(np.isin(sites, patch), -1, sites)
    assert not events(places, misses, rejected, one_site)[patch].any()
    misses[patch] = [900, -200, 40, -9, 2]
    assert not events(places, misses, rejected, sites)[patch].any()


def test_a_station_is_wrong_only_if_it_is_far_off_nearly_always(rng):
    stations = np.repeat(np.arange(40), 20)
    misses = rng.normal(0, 0.3, 40)[stations] + rng.normal(0, 0.5, 800)
    misses[stations == 3] -= 4
    misses[stations == 5] += 30 * (np.arange(20) < 6)
    assert wrong_stations(stations, misses, np.ones(800)).tolist() == [3]
