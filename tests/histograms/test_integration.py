"""Expected counts are the shape's integral over each bin, on as few points as the fit needs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy.special import kl_div, ndtr

import vqc
from tests.histograms.decays import EDGES, TRUTH, decay_counts, fit_decay
from vqc import Status
from vqc.tuning import Positive

X = np.arange(41.0)


def peak(p, x):
    return p[0] / (p[2] * np.sqrt(2 * np.pi)) * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def peak_counts(area, mean, sd, floor):
    return area * np.diff(ndtr((X - mean) / sd)) + floor


def deviance(counts, p):
    return 2 * kl_div(counts, peak_counts(*p)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_peaks_of_any_width_equal_minuits_on_the_exact_integral(traced, rng):
    sds = np.array([5, 1.2, 0.4])
    counts = rng.poisson([peak_counts(3000, 20.4, sd, 30) for sd in sds])

    def fitted(counts):
        start = [Positive(2e3), 20.2, Positive(1.2 * sds), Positive(20.0)]
        return vqc.fit(peak, start, counts, X)

    fit = (jax.jit(fitted) if traced else fitted)(counts)
    assert fit.converged.all() and (traced or fit.points[0] == 2 < fit.points[1] < fit.points[2])
    for row, sd in enumerate(sds):
        peer = Minuit(functools.partial(deviance, counts[row]), [3e3, 20.4, sd, 30], name="amsf")
        peer.tol = 1e-4
        peer.migrad().hesse()
        assert_allclose((np.array(fit[row].parameters) - peer.values) / peer.errors, 0, atol=0.01)
        assert_allclose(fit[row].standard_errors, peer.errors, rtol=0.01)
        assert fit.deviance[row] == pytest.approx(peer.fval, abs=0.02)


@pytest.mark.slow
def test_uneven_bins_that_are_far_too_wide_for_their_centres():
    edges = np.r_[0, 1, 3, 6, 10:47.0]
    counts = decay_counts(**TRUTH, edges=edges)
    fit = fit_decay(counts, edges=edges, fractional_counts=True)
    assert fit.parameters == pytest.approx(TRUTH, rel=1e-4)
    assert_allclose(fit.expected_counts(), counts, rtol=1e-4)


@pytest.mark.slow
def test_a_spot_is_integrated_along_both_axes():
    def spot(p, x, y):
        return peak([p[0], p[1], p[3], 0], x) * peak([1, p[2], p[3], 0], y) + p[4]

    edges, truth = X[:8], [5000, 3.3, 3.9, 0.8, 10]
    along = [np.diff(ndtr((edges - mean) / 0.8)) for mean in truth[1:3]]
    image, start = 5000 * np.outer(*along) + 10, [4e3, 3.5, 3.5, 1.0, 20.0]
    fit = vqc.fit(spot, start, image, (edges, edges), fractional_counts=True)
    assert_allclose(fit.parameters, truth, rtol=2e-4)


@pytest.mark.slow
def test_a_template_and_a_convolution_stay_right_beside_a_narrow_peak():
    template, response = 1.0 + np.arange(40) % 3, np.array([0.2, 0.5, 0.3])

    def model(p, x):
        return jnp.convolve(peak([*p[:3], 0], x), response, "same") + p[3] * template

    counts = np.convolve(peak_counts(3000, 20.4, 1.3, 0), response, "same") + 50 * template
    fit = vqc.fit(model, [2e3, 20.0, 1.0, 30.0], counts, X, fractional_counts=True)
    assert_allclose(fit.parameters, [3000, 20.4, 1.3, 50], rtol=2e-4)


@pytest.mark.slow
def test_a_jump_near_the_edge_of_a_bin_is_not_missed():
    counts = 300 * np.diff(np.maximum(X, 20.1)) + 5
    fit = vqc.fit(
        lambda p, x: p[0] * (x > 20.1) + p[1], [200.0, 9.0], counts, X, fractional_counts=True
    )
    assert fit.converged
    assert_allclose(fit.expected_counts(), counts, rtol=0.015)


@pytest.mark.slow
def test_a_pole_in_a_bin_is_not_called_converged():
    counts = np.round(1e6 * np.diff(EDGES**0.2))
    fit = jax.jit(lambda: vqc.fit(lambda p, x: p * x**-0.8, 2e5, counts, EDGES))()
    assert fit.status == Status.INEXACT_INTEGRAL


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_cumulative_function_keeps_its_upper_tail(dtype, rng):
    def integral(p, t):
        return p[0] * (1 - jnp.exp(-t / p[1]))

    expected = -1e6 * np.diff(np.exp(-EDGES / 0.25))
    counts, start = rng.poisson(expected, (50, 40)), [Positive(5e5), Positive(0.2)]
    counts[:, -1] = 1  # where 1e-11 are expected
    fit = vqc.fit(integral, start, counts, EDGES, integrate="cumulative", dtype=dtype)
    assert fit.converged.all()
    assert_allclose(fit.parameters[1], 0.25, rtol=0.005)
    assert_allclose(fit.expected_counts().mean(0), expected, rtol=0.01)
