"""The deviance, its degrees of freedom and its p-value, at any count."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import kl_div

import vqc
from tests.histograms.decays import EDGES, MEAN, T, decay_counts, fit_decay, level
from vqc.histograms.goodness import poisson_bin
from vqc.tuning import Normal, Positive

moments_of_a_bin = jax.jit(poisson_bin)


@pytest.mark.parametrize("mu", [1e-4, 0.05, 1.0, 7.0, 300.0, 1e6])
def test_a_bin_s_deviance_has_the_moments_of_a_direct_sum(mu):
    n = np.arange(max(int(mu - 10 * mu**0.5), 0), mu + 10 * mu**0.5 + 20)
    chance, deviance = stats.poisson.pmf(n, mu), 2 * kl_div(n, mu)
    mean, found = chance @ deviance, moments_of_a_bin(mu)
    assert found.mean == pytest.approx(mean, rel=2e-4)
    assert found.ss + found.slope**2 * mu == pytest.approx(
        chance @ (deviance - mean) ** 2, rel=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.1, 0.01])
def test_p_values_are_uniform_at_few_counts(scale, rng):
    fit = fit_decay(rng.poisson(scale * MEAN, (5000, 40)), integrate=2)
    assert stats.kstest(fit.p_value[fit.converged], "uniform").statistic < 0.035
    assert np.mean(fit.p_value < 0.05) == pytest.approx(0.05, abs=0.012)


@pytest.mark.slow
def test_a_wrong_shape_is_rejected_as_often_as_by_toys(rng):
    counts = rng.poisson(decay_counts(0.2, 12, 2.5) + decay_counts(0, 150, 0.2), (2000, 40))
    fit = fit_decay(counts, integrate=2)
    toys = fit_decay(rng.poisson(fit.expected_counts()), integrate=2)
    power = np.mean(fit.deviance > np.nanpercentile(toys.deviance, 95))
    assert np.mean(fit.p_value < 0.05) > power > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.1, 0.02])
def test_p_values_are_uniform_with_few_weighted_entries_and_errors_are_positive(scale, rng):
    cells = np.repeat(np.arange(4000 * 40), rng.poisson(scale * MEAN, (4000, 40)).ravel())
    weights = rng.exponential(1, len(cells))
    counts, variances = (np.bincount(cells, weights**k, 160_000).reshape(-1, 40) for k in (1, 2))
    fit = fit_decay(counts, variances=variances, integrate=2)
    assert np.mean(fit.p_value < 0.05) == pytest.approx(0.05, abs=0.015)
    # Even variances that do not suit the counts must give errors.
    fit = fit_decay(counts[:1000], variances=rng.lognormal(0, 2, (1000, 40)), integrate=2)
    errors = np.array(list(fit.standard_errors.values()))[:, fit.converged]
    assert fit.converged.mean() > 0.8 and np.isfinite(errors).all() and (errors > 0).all()


@pytest.mark.slow
def test_bins_where_nothing_is_expected_are_no_degrees_of_freedom(rng):
    counts = rng.poisson(5.0 * (T < 5), (5, 40))
    whole = vqc.fit(lambda p, x: p * (x < 5), 1.0, counts, EDGES)
    part = vqc.fit(level, {"level": 1.0}, counts, EDGES, mask=T < 5)
    assert (whole.degrees_of_freedom == 19).all()
    assert_allclose(whole.p_value, part.p_value, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), "level"])
def test_a_prior_is_one_more_measurement_whatever_its_constant(shared):
    """1,000 ± 10 from the counts, and 1,050 ± 10 from the prior."""
    counts, priors = np.full(40, 250), [Normal(1050.0, 10.0)]
    priors += [] if shared else [lambda x: jax.scipy.stats.norm.logpdf(x, 1050, 10)]
    levels = np.linspace(1000, 1050, 5001)
    least = np.min(80 * kl_div(250, levels / 4) + ((levels - 1050) / 10) ** 2)
    for prior in priors:
        start = {"level": Positive(900.0, prior=prior)}
        fit = vqc.fit(level, start, counts, EDGES, shared=shared, integrate=False)
        assert (fit.deviance, fit.degrees_of_freedom) == pytest.approx((least, 40), abs=1e-3)
        assert 1 - fit.p_value == pytest.approx(stats.chi2.cdf(least, 40), rel=0.3)
