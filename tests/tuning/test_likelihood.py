import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal, norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

import vqc
from tests.problems import central_differences, random_covariance
from vqc.costs.likelihood import Sample, conditioning, evaluate
from vqc.tuning import cross_validation, leave_one_out, log_likelihood


def covariance(logs, points):
    variance, length_scale, noise = jnp.exp(logs)
    kernel = vqc.kernels.Matern32(length_scale, jnp.sqrt(variance))
    return vqc.Scattered(kernel, points) + vqc.Diagonal(noise)


def test_value_and_gradient_equal_scikit_learns(rng):
    points, values = rng.uniform(0, 100, (900, 2)), rng.normal(size=900)
    peer = GaussianProcessRegressor(2.0 * Matern(15.0) + WhiteKernel(0.3), alpha=0, optimizer=None)
    logs = peer.fit(points, values).kernel_.theta
    ours = jax.jit(jax.value_and_grad(lambda x: log_likelihood(covariance(x, points), values)))(
        logs
    )
    for found, expected in zip(ours, peer.log_marginal_likelihood(logs, True), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-8)


@pytest.mark.parametrize("gaps", [False, True])
def test_reml_is_the_likelihood_of_the_contrasts_in_each_case(gaps, rng):
    matrix, trend, cases = (
        random_covariance(rng, 9),
        rng.normal(size=(9, 2)),
        rng.normal(size=(4, 9)),
    )
    if gaps:
        cases[0, 2] = cases[1, 4:7] = cases[3] = np.nan
    expected = 0
    for case in (case for case in cases if np.isfinite(case).any()):
        kept = np.isfinite(case)
        contrasts = null_space(trend[kept].T)
        reduced = contrasts.T @ matrix[np.ix_(kept, kept)] @ contrasts
        expected += multivariate_normal(cov=reduced).logpdf(case[kept] @ contrasts)
        expected -= np.linalg.slogdet(trend[kept].T @ trend[kept])[1] / 2
    assert_allclose(log_likelihood(vqc.Dense(matrix), cases, trend), expected)


def test_vecchia_with_every_neighbour_is_exact_and_so_are_its_derivatives(rng):
    points, values = rng.uniform(0, 100, (60, 2)), rng.normal(size=60)
    values[7] = np.nan
    sample, logs = Sample.of(values, np.ones(60)), np.log([2, 15, 0.3])

    def value(x, pattern):
        return evaluate(covariance(x, points), sample, pattern).log_likelihood

    pattern, exact = (
        conditioning(points, np.ones(len(points), bool), 60, None),
        jax.jit(lambda x: value(x, None)),
    )

    @jax.jit
    def derivatives(x):
        return jax.jvp(jax.value_and_grad(lambda x: value(x, pattern)), (x[0],), (x[1],))

    def gradient(x):
        return derivatives(np.array([x, 0 * x]))[0][1]

    hessian = [derivatives(np.array([logs, axis]))[1][1] for axis in np.eye(3)]
    assert_allclose(derivatives(np.array([logs, logs]))[0][0], exact(logs))
    assert_allclose(gradient(logs), central_differences(exact, logs), rtol=1e-7)
    assert_allclose(hessian, central_differences(gradient, logs), rtol=1e-6)


def test_cross_validation_equals_its_definitions(rng):
    background, values = random_covariance(rng, 8), rng.normal(size=8)
    total = background + 0.5 * np.eye(8)
    misses, sds = leave_one_out(vqc.Dense(total), values)
    for i in range(8):
        rest = np.arange(8) != i
        weights = np.linalg.solve(total[np.ix_(rest, rest)], total[rest, i])
        assert_allclose(misses[i], values[i] - weights @ values[rest])
        assert_allclose(sds[i] ** 2, total[i, i] - weights @ total[rest, i])
    left = np.eye(8) - background @ np.linalg.inv(total)
    wahba = np.mean((left @ values) ** 2) / (np.trace(left) / 8) ** 2
    assert_allclose(cross_validation(vqc.Dense(total), values, generalised=True), wahba)


def test_structured_covariances_are_never_made_dense(rng):
    values, variances = rng.normal(size=50_000), rng.uniform(1, 2, 50_000)
    wave = vqc.Spectral(vqc.kernels.Matern32(1.0), 50_000, periodic=True)
    power = np.fft.fft(jax.jit(vqc.Spectral.multiply)(wave, np.eye(1, 50_000)[0])).real
    squares = np.abs(np.fft.fft(values)) ** 2 / 50_000
    expected = -np.sum(np.log(2 * np.pi * power) + squares / power) / 2
    assert log_likelihood(wave, values) == pytest.approx(expected)

    values[::7] = np.nan
    expected = np.nansum(norm.logpdf(values, scale=np.sqrt(variances)))
    assert log_likelihood(vqc.Diagonal(variances), values) == pytest.approx(expected)
    assert_allclose(leave_one_out(vqc.Diagonal(variances), values)[1][1:7], variances[1:7] ** 0.5)

    values[1::7] = np.nan
    matrix, rows = np.array([[2.0, 1.0], [1.0, 3.0]]), values.reshape(-1, 2)
    whole = ~np.isnan(rows).any(axis=1)
    expected = multivariate_normal.logpdf(rows[whole], cov=matrix).sum()
    expected += np.nansum(norm.logpdf(rows[~whole], scale=np.diag(matrix) ** 0.5))
    assert log_likelihood(vqc.Profiles(matrix), values) == pytest.approx(expected)
