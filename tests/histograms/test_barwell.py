import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr, xlogy
from scipy.stats import chi2, norm

import vqc
from vqc import Status
from vqc.costs import special
from vqc.histograms import BARWELL, FitSettings, barwell_cost

EDGES = np.arange(101.0)
LEAST_SQUARES = FitSettings(criterion="least-squares")


def shares(mean, sd, rho):
    return (np.diff(ndtr((EDGES - mean) / sd)) + rho / 100) / (1 + rho)


def simulate(rng, count, size=5000):
    truth = [rng.uniform(*ends, (count, 1)) for ends in ((45, 55), (2, 8), (0, 0.3))]
    p = shares(*truth)
    return rng.multinomial(size, p / p.sum(1, keepdims=True)), np.hstack(truth)


def test_the_special_functions_equal_scipys():
    z, x = np.linspace(-9.9, -1e-9, 999), np.logspace(-15, 0, 999)
    assert_allclose(np.log(special.normal_tail_at(z)(z)), log_ndtr(z), atol=1e-10)
    assert_allclose(special.log(jnp.asarray(x)), np.log(x), atol=1e-10)


@pytest.mark.parametrize("settings", [FitSettings(), BARWELL, LEAST_SQUARES])
def test_fixed_range_fits_equal_scipys_optimum(settings, rng):
    counts, truth = simulate(rng, 25)
    fit = vqc.fit_histograms(counts, EDGES, False, settings=settings)
    assert fit.converged.all()
    for row, start, mean, sd in zip(counts / 5000, truth, fit.mean, fit.sd, strict=True):

        def cost(x, m=row):
            p = shares(*x) + 1e-300
            if settings is LEAST_SQUARES:
                return 100 * np.sum((m - p) ** 2)
            return -np.sum(xlogy(m, p) + xlogy(1 - m, 1 - p))

        limits = [(None, None), (0.1, None), (0, None)]
        best = minimize(cost, start, method="Nelder-Mead", bounds=limits, tol=1e-7).x
        assert_allclose([mean, sd], best[:2], atol=0.005)


@pytest.mark.parametrize(
    ("adapt", "settings"), [(False, None), (True, None), (False, LEAST_SQUARES)]
)
@pytest.mark.slow
def test_nearly_all_converge_and_intervals_cover(adapt, settings, rng):
    counts, truth = simulate(rng, 4000)
    fit = vqc.fit_histograms(counts, EDGES, adapt, settings=settings)
    assert fit.converged.mean() >= 0.999
    assert 0.93 < np.mean(abs(fit.mean - truth[:, 0]) < 1.96 * fit.mean_se) < 0.97
    assert 0.93 < np.mean(abs(fit.sd - truth[:, 1]) < 1.96 * fit.sd_se) < 0.97
    assert np.mean(fit.reduced_chi_square) == pytest.approx(1, abs=0.1)


def small_groups(rng, size, share):
    """6,000 groups of standard Gaussian values, with a share of gross errors out to ±15."""
    shape = 6000, size
    return np.where(rng.random(shape) < share, rng.uniform(-15, 15, shape), rng.normal(size=shape))


def assert_calibrated(fit):
    good = np.asarray(fit.converged)
    mean, sd, mean_se, sd_se = (
        np.asarray(x)[good] for x in (fit.mean, fit.sd, fit.mean_se, fit.sd_se)
    )
    assert good.mean() > 0.99
    assert sd.mean() == pytest.approx(1, abs=0.015)
    assert 0.925 < np.mean(abs(mean) < 1.96 * mean_se) < 0.97
    assert 0.925 < np.mean(abs(sd - 1) < 1.96 * sd_se) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("adapt", [True, False])
@pytest.mark.parametrize("width", [0.3, 1.0])
@pytest.mark.parametrize(("size", "share"), [(20, 0), (40, 0), (40, 0.05), (60, 0.2), (200, 0.1)])
def test_small_groups_are_calibrated(size, share, width, adapt, rng):
    bins = np.floor((small_groups(rng, size, share) + 15) / width).astype(int)
    cells = bins + 100 * np.arange(len(bins))[:, None]
    counts = np.bincount(cells.ravel(), minlength=100 * len(bins)).reshape(-1, 100).astype(float)
    counts[:, round(30 / width) :] = np.nan
    assert_calibrated(vqc.fit_histograms(counts, width * EDGES - 15, adapt))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "share"), [(20, 0.02), (40, 0), (60, 0.2)])
def test_small_groups_are_calibrated_with_bins_chosen_for_them(size, share, rng):
    values = small_groups(rng, size, share).ravel()
    table = pd.DataFrame({"group": np.arange(values.size) // size, "omb": values})
    fit = vqc.workflows.fit_groups(table, by="group").fit
    assert_calibrated(fit)
    if not share:  # as rare as for the plain sd, give or take a few groups
        assert np.mean(fit.sd < 0.6) < chi2.cdf(0.6**2 * (size - 1), size - 1) + 0.001


def test_frequencies_are_not_taken_for_a_small_group():
    fit = vqc.fit_histograms(shares(50, 5, 0.1), EDGES, settings=FitSettings(min_count=0))
    assert fit.sd == pytest.approx(5, abs=0.005)


@pytest.mark.parametrize(
    ("truth", "guess"),
    [((50, 5, 0.1), (50.000, 5.007, 0.091)), ((50, 2, 1), (50.000, 2.029, 0.994))],
)
def test_the_first_guess_of_appendix_a(truth, guess):
    trace = vqc.fit_histograms(shares(*truth), EDGES, settings=BARWELL, trace=True).trace
    assert_allclose([trace.mean[0], trace.sd[0], trace.rho[0]], guess, atol=6e-4)


def test_each_range_is_four_sds_about_the_last_fit_rounded_outward():
    wings = 1e6 * (shares(50, 2, 0.02) + 0.5 * shares(50, 7, 0))
    fit = vqc.fit_histograms(wings, EDGES, settings=BARWELL, trace=True)
    mean, sd, _, low, high = (np.asarray(x)[np.isfinite(fit.trace.range_min)] for x in fit.trace)
    assert len(mean) > 2
    assert_allclose(low[1:], np.floor(mean - 4 * sd)[:-1])
    assert_allclose(high[1:], np.ceil(mean + 4 * sd)[:-1])
    assert (fit.range_min, fit.range_max, fit.sd) == (low[-1], high[-1], sd[-1])


def test_awkward_histograms_say_why_and_leave_their_neighbours_alone(rng):
    good = 5000 * shares(50, 5, 0.1)
    gap, ragged = good.copy(), good.copy()
    gap[30], ragged[:10], ragged[-5:] = np.nan, np.nan, np.nan
    cases = [
        (good, "CONVERGED"),
        (ragged, "CONVERGED"),
        (0 * good, "EMPTY"),
        (np.nan * good, "EMPTY"),
        (900 * np.eye(100)[40], "TOO_NARROW"),
        (900 * np.eye(100)[40] + 1, "TOO_NARROW"),
        (np.full(100, 50), "NO_PEAK"),
        (rng.poisson(50, 100), "NO_PEAK"),
        (np.eye(100)[[40, 42, 45]].sum(0), "TOO_FEW"),
        (5000 * shares(8, 5, 0.1), "NEAR_EDGE"),
        (gap, "BAD_COUNTS"),
    ]
    two_peaks = 2500 * (shares(40, 3, 0.1) + shares(58, 3, 0.1))
    counts = np.stack([*(row for row, _ in cases), two_peaks])
    fit = vqc.fit_histograms(counts, EDGES, fractional_counts=True)
    assert [Status(s).name for s in fit.status[:-1].tolist()] == [name for _, name in cases]
    assert not fit.converged[-1] or fit.reduced_chi_square[-1] > 10
    assert_allclose(fit.sd[:2], 5, atol=0.005)
    assert np.isnan(fit.mean[fit.status >= Status.EMPTY]).all()
    assert "2 of 12: There are no data" in fit.message


@pytest.mark.slow
def test_a_fit_cut_short_names_the_test_that_it_failed(rng):
    hurried = FitSettings(max_iterations=1, tolerance=0.02)
    fit = vqc.fit_histograms(simulate(rng, 500)[0], EDGES, False, settings=hurried)
    names = {Status(status).name for status in fit.status.tolist()}
    assert names == {"CONVERGED", "MEAN_UNSETTLED", "SD_UNSETTLED", "COST_UNSETTLED"}


def test_rho_stops_at_zero():
    narrow_tails = 5000 * (shares(48, 4, 0) + shares(52, 4, 0)) / 2
    fit = vqc.fit_histograms(narrow_tails, EDGES, fractional_counts=True)
    assert (fit.converged, fit.rho) == (True, 0)
    assert fit.sd == pytest.approx(np.hypot(4, 2), abs=0.01)


@pytest.mark.slow
def test_any_batch_shape_units_and_precision(rng):
    counts = simulate(rng, 6)[0]
    plain = vqc.fit_histograms(counts, EDGES)
    widths = np.array([0.1, 2, 30])
    fit = vqc.fit_histograms(counts.reshape(2, 3, 100), widths[:, None] * EDGES - 7, dtype="f4")
    assert fit.sd.dtype == np.float32
    assert (vqc.fit_histograms(counts.astype("f4"), EDGES).sd == plain.sd).all()
    assert_allclose(fit.mean, plain.mean.reshape(2, 3) * widths[None] - 7, rtol=1e-4)
    assert_allclose(fit.sd_se, plain.sd_se.reshape(2, 3) * widths[None], rtol=1e-2)
    assert vqc.fit_histograms(counts[:0], EDGES).sd.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "adapt"), [(5000, False), (60, True)])
def test_it_can_be_traced_and_differentiated(size, adapt, rng):
    counts = simulate(rng, 3, size)[0].astype(float)
    direction = counts * rng.normal(size=counts.shape)
    exact = FitSettings(tolerance=1e-7)

    def sds(counts):
        return vqc.fit_histograms(counts, EDGES, adapt, settings=exact, fractional_counts=True).sd

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sds)))(counts)
    assert_allclose(values, sds(counts), rtol=1e-9)
    expected = (sds(counts + 1e-4 * direction) - sds(counts - 1e-4 * direction)) / 2e-4
    assert_allclose(np.sum(slopes * direction, axis=1), expected, rtol=1e-4)


def test_another_number_of_histograms_does_not_recompile(rng, compilations):
    vqc.fit_histograms(simulate(rng, 10)[0], EDGES)
    done = []
    with compilations() as seen:
        vqc.fit_histograms(simulate(rng, 700)[0], EDGES, progress=lambda *x: done.append(x))
    assert not seen and done[-1] == ("Fitting", 700, 700)


@pytest.mark.parametrize(
    ("origin", "width", "form"),
    [(1e6, 0.1, np.array), (1_700_000_000, 60, list), (1_700_000_000, 60, np.array)],
)
@pytest.mark.filterwarnings("ignore::vqc.errors.PrecisionWarning")
def test_in_float32_edges_far_from_zero_are_fitted_rightly_or_refused(origin, width, form, rng):
    counts, edges = simulate(rng, 3)[0], form([origin + width * k for k in range(101)])
    plain = vqc.fit_histograms(counts, EDGES)
    with jax.enable_x64(False):
        fit = vqc.fit_histograms(counts, edges)
        for refused in (
            lambda: vqc.fit_histograms(counts, edges, dtype="float32"),
            lambda: jax.eval_shape(lambda x: vqc.fit_histograms(x, edges), counts),
            lambda: barwell_cost([origin + 50.0 * width, 5 * width, 0.1], counts[0], edges),
        ):
            with pytest.raises(vqc.InputError, match="float32"):
                refused()
    for name in ("mean", "range_min", "range_max"):
        assert_allclose((getattr(fit, name) - origin) / width, getattr(plain, name), atol=1e-6)


def test_in_float32_huge_counts_keep_their_chi_square(rng):
    counts = rng.poisson(1e13 * shares(50, 5, 0.1), (20, 100))
    plain = vqc.fit_histograms(counts, EDGES, False)
    with jax.enable_x64(False):
        fit = vqc.fit_histograms(counts, EDGES, False)
    assert_allclose(fit.reduced_chi_square, plain.reduced_chi_square, rtol=1e-6)


def test_the_penalty_has_the_fitted_floor_whatever_the_range():
    counts, departures = 1e6 * shares(50, 5, 0.2), jnp.array([0.0, 12, 15, 20])
    floor = 0.2 / 100
    expected = floor / (floor + np.exp(-(departures**2) / 50) / (5 * np.sqrt(2 * np.pi)))
    for adapt in (False, True):
        fit = vqc.fit_histograms(counts.round(), EDGES, adapt)
        assert_allclose(fit.penalty().p_gross(departures, fit.sd), expected, rtol=0.01)
    with pytest.raises(vqc.InputError, match="no data"):
        vqc.fit_histograms(0 * counts, EDGES).penalty()


@pytest.mark.parametrize(
    ("counts", "edges", "message"),
    [
        ([1, -2, *[3] * 98], EDGES, "bin 1 of histogram 0 has -2"),
        ([10, 20.5, 30], [0, 1, 2, 3], "not whole numbers, such as 20.5"),
        ([1, 2, 3], [0, 1, 2.5, 3], "rise evenly"),
        ([1, 2, 3], [3, 2, 1, 0], "must rise"),
        ([1, 2, 3], [0, 1, 2], "one more"),
        (np.ones((2, 3)), np.ones((5, 4)) * np.arange(4)[None], "does not fit the counts"),
    ],
)
def test_bad_input(counts, edges, message):
    with pytest.raises(vqc.InputError, match=message):
        vqc.fit_histograms(counts, edges)
    with pytest.raises(vqc.InputError, match="criterion"):
        dataclasses.replace(BARWELL, criterion="median")


@pytest.mark.slow
@pytest.mark.parametrize("method", [vqc.LBFGS, vqc.Newton])
def test_any_minimiser_finds_the_maximum_of_s(method):
    edges = np.linspace(-20, 20, 41)
    counts = 1e4 * (np.diff(norm.cdf(edges, 1.5, 2.5)) + 0.2 / 40)  # exactly the model's shape
    within = method(lower=np.array([-20, 0.1, 0]))
    found = vqc.minimise(barwell_cost, np.array([1, 3, 0.3]), counts, edges, minimiser=within)
    assert found.converged
    assert_allclose(found.state, [1.5, 2.5, 0.2], rtol=1e-6)
