"""Ready shapes, with no start, reach the minimum that a start at the truth does."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from scipy.special import kl_div, ndtr

import vqc
from vqc import Status
from vqc.shapes import Gaussian, Polynomial

pytestmark = pytest.mark.slow

EDGES = np.arange(101.0)
X = EDGES[1:] - 0.5
ON_A_LINE = Gaussian() + Polynomial(1)


def line(area, mean, sd):
    return area * np.diff(ndtr((EDGES - np.asarray(mean)[..., None]) / sd))


def assert_best(fit, counts, expected):
    """By Wilks's theorem, the best fit's deviance is below the truth's by a χ²."""
    gain = 2 * kl_div(counts, expected).sum(1) - fit.deviance
    assert fit.converged.mean() > 0.98 and np.mean(gain[fit.converged] < 0) < 0.01
    assert np.mean(gain[fit.converged]) == pytest.approx(len(fit.names), rel=0.12)


@pytest.mark.optimised
def test_doublets_and_triplets(rng):
    shape = Gaussian() + Gaussian() + Gaussian() + Polynomial(0)
    for peaks in [
        [(5000, 45, 3), (2000, 51, 3), (300, 80, 2)],
        [(9000, 40, 3), (4000, 48, 3), (9000, 56, 3)],
    ]:
        expected = 30 + sum(line(*each) for each in peaks)
        fit = vqc.fit(shape, None, counts := rng.poisson(expected, (300, 100)), EDGES)
        assert_best(fit, counts, expected)
        means = [fit.parameters[f"mean_{k}"][fit.converged] for k in (1, 2, 3)]
        assert (np.diff(means, axis=0) >= 0).all()


@pytest.mark.optimised
def test_a_faint_peak_on_a_parabola(rng):
    expected = line(150, rng.uniform(15, 85, 500), 3) + 100 - 2.4 * X + 0.016 * X**2
    fit = vqc.fit(Gaussian() + Polynomial(2), None, counts := rng.poisson(expected), EDGES)
    assert_best(fit, counts, expected)


def test_a_floor_near_zero_ends_at_the_best_one_that_is_nowhere_negative(rng):
    counts = rng.poisson(line(60, 40, 3) + 1 - 0.01 * X, (400, 100))
    fit = vqc.fit(ON_A_LINE, None, counts, EDGES)
    assert fit.converged.all() and (fit.expected_counts() >= 0).all()
    assert np.mean(abs(fit.parameters["c1"] + 0.01) < 1.96 * fit.standard_errors["c1"]) > 0.92
    held = np.flatnonzero(fit.expected_counts()[:, -1] == 0)
    assert len(held) > 100
    for row in held[:5]:

        def deviance(p, row=row):
            return 2 * kl_div(counts[row], line(*p[:3]) + p[3] + p[4] * X / 100 + 1e-9).sum()

        above_zero = LinearConstraint([0, 0, 0, 1, X[-1] / 100], 0)
        peer = minimize(deviance, [60, 40, 3, 1, -0.5], method="SLSQP", constraints=above_zero)
        assert fit.deviance[row] == pytest.approx(peer.fun, abs=0.1)


def test_a_peak_that_has_become_part_of_the_background_is_not_converged(rng):
    fit = vqc.fit(ON_A_LINE, None, rng.poisson(20 + 300 * np.exp(-X / 15), (100, 100)), EDGES)
    assert not fit.converged.any() and (fit.status == Status.UNDETERMINED).any()
    assert fit.undetermined["area"][fit.status == Status.UNDETERMINED].all()


def test_a_peak_stays_where_it_is_put_unless_it_has_bounds(rng):
    counts = rng.poisson(20 + line(3000, 30, 3) + line(1500, 70, 3))
    fit = vqc.fit(ON_A_LINE, {"area": 1500.0, "mean": 70.0, "sd": 3.0}, counts, EDGES)
    assert fit.parameters["mean"] == pytest.approx(70, abs=1)
    fit = vqc.fit(ON_A_LINE, {"mean": vqc.tuning.Bounded(52.0, 0, 55)}, counts, EDGES)
    assert fit.parameters["mean"] == pytest.approx(30, abs=1)


def test_a_peak_within_one_bin_is_not_converged():
    assert not vqc.fit(ON_A_LINE, None, 1000 * np.eye(100)[40], EDGES).converged


def test_a_traced_fit_searches_again_too(rng):
    counts = rng.poisson(30 + line(70, rng.uniform(15, 85, 60), 1))
    plain = vqc.fit(ON_A_LINE, None, counts, EDGES)
    traced = jax.jit(lambda x: vqc.fit(ON_A_LINE, None, x, EDGES))(counts)
    assert_allclose(traced.deviance, plain.deviance, atol=0.02)


@pytest.mark.optimised
def test_a_width_shared_by_many_small_peaks_is_not_biased_by_their_means_or_floors(rng):
    counts = rng.poisson(line(12, rng.uniform(40, 60, 10_000), 2))
    fit = vqc.fit(Gaussian() + Polynomial(0), None, counts, EDGES, shared="sd")
    assert fit.converged.mean() > 0.999  # by maximum likelihood it is over 4% low
    assert abs(fit.parameters["sd"][0] - 2) < 3 * fit.standard_errors["sd"][0] < 0.02
