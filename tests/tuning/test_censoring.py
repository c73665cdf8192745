"""Reports on a bound, and the spaces in which errors are Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import vqc
from vqc.costs.censoring import Censoring
from vqc.fields.transforms import Direction, Transform
from vqc.tuning import Positive


@pytest.mark.parametrize("side", [-1, 1])
def test_a_pseudo_observation_gives_the_moments_of_a_truncated_normal(side):
    censoring = Censoring(np.array([1.0, 5.0]), np.array([side, 0]))
    for _ in range(40):
        censoring.update(np.array([2.0, 0.0]), np.array([4.0, 1.0]))
    cut = stats.truncnorm(*sorted([-0.5, side * np.inf]), loc=2, scale=2)
    gain = 4 / (4 + censoring.extra[0])
    assert 2 + gain * (censoring.values[0] - 2) == pytest.approx(cut.mean())
    assert 4 * (1 - gain) == pytest.approx(cut.var())
    assert (censoring.values[1], censoring.extra[1]) == (5, 0)


def model(p, points):
    kernel = vqc.kernels.Matern32(p["length_scale"], p["sd"])
    return vqc.Scattered(kernel, points) + vqc.Diagonal(p["obs_sd"] ** 2)


@pytest.mark.slow
def test_a_tuning_recovers_the_variance_that_a_bound_hides(rng):
    points, truth = rng.uniform(0, 100, (400, 2)), {"length_scale": 6.0, "sd": 2.0, "obs_sd": 0.4}
    values = np.linalg.cholesky(model(truth, points).dense()) @ rng.normal(size=400)
    start = {name: Positive(1.5 * value) for name, value in truth.items()}
    seen, sides = np.maximum(values, 0), -1 * (values <= 0)
    aware = vqc.tune(model, start, seen, points, censored=sides).parameters
    assert aware["sd"] == pytest.approx(2, rel=0.2) and seen.std() < 1.4
    assert aware["length_scale"] == pytest.approx(6, rel=0.25)
    with pytest.raises(vqc.InputError, match="for each of its 400 departures"):
        vqc.tune(model, start, seen, points, censored=sides[1:])


@pytest.mark.parametrize("transform", [Transform("log", 0.5, 0), Transform("sqrt", 0, 0)])
def test_a_transform_has_its_inverse_and_its_slope(transform):
    values = np.array([0.1, 2.0, 300.0])
    assert_allclose(transform.back(transform.forward(values)), values)
    slope = (transform.forward(values + 1e-6) - transform.forward(values - 1e-6)) / 2e-6
    assert_allclose(np.exp(transform.log_slope(values)), slope, rtol=1e-5)
    assert transform.back(np.array([-50.0])) == 0


def test_the_sd_under_a_log_is_the_lognormal_one():
    found = Transform("log", lower=0).sd(np.array([1.0]), np.array([0.6]))
    assert_allclose(found, stats.lognorm(0.6, scale=np.e).std())


def test_directions_meet_across_north():
    turn = Direction()
    mean = np.array([turn.forward(np.array([340.0, 10.0]), k).mean(keepdims=True) for k in (0, 1)])
    assert_allclose(turn.back(turn.joined(mean)[0]), 355)
    assert turn.difference(np.array(10.0), np.array(340.0)) == 30
