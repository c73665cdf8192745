"""Leave-one-out, samples and the local method, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import rms
from vqc.kernels import Matern12, Matern32, Modulated, SameLabel


def posterior(kernel, points, omb, sd, targets):
    both, count = np.vstack([points, targets]), len(points)
    matrix = np.asarray(kernel.matrix(both, both))
    cross = matrix[count:, :count]
    gain = np.linalg.solve(matrix[:count, :count] + sd**2 * np.eye(count), cross.T).T
    return gain @ omb, matrix[count:, count:] - gain @ cross.T


def simulated(rng, kernel, points, sd):
    matrix = np.asarray(kernel.matrix(points, points)) + sd**2 * np.eye(len(points))
    return np.linalg.cholesky(matrix) @ rng.normal(size=len(points))


def test_leave_one_out_equals_an_analysis_without_the_report(rng):
    kernel, points = Matern32(20.0, 2.0), rng.uniform(0, 100, (60, 2))
    omb = simulated(rng, kernel, points, 0.4)
    misses, sds = vqc.analyse_field(kernel, points, omb, 0.4).leave_one_out()
    for row in (0, 17, 59):
        others = np.delete(points, row, 0), np.delete(omb, row)
        mean, covariance = posterior(kernel, *others, 0.4, points[[row]])
        assert misses[row] == pytest.approx(omb[row] - mean[0], abs=1e-8)
        assert sds[row] == pytest.approx(np.sqrt(covariance[0, 0] + 0.16))


def test_samples_have_the_posterior_mean_and_covariance(rng):
    kernel, points = Matern32(20.0, 2.0), rng.uniform(0, 100, (60, 2))
    omb = simulated(rng, kernel, points, 0.4)
    targets = np.array([[50, 50], [53, 50], [130, 0], points[0], [50, 50]])
    fit = vqc.analyse_field(kernel, points, omb, 0.4)
    draws = fit.samples(targets, 4000)
    mean, covariance = posterior(kernel, points, omb, 0.4, targets)
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.06)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.08)
    assert_allclose(draws[:, 0], draws[:, 4])
    assert_allclose(fit.samples(targets, 3), draws[:3])
    assert not np.allclose(fit.samples(targets, 3, seed=1), draws[:3])


def test_a_modulated_kernel_and_a_station_effect_follow_their_formulas(rng):
    points = np.column_stack([rng.uniform(0, 10, 6), [0, 0, 1, 1, -1, -1]])
    kernel = Modulated(Matern12(3.0, axes=0), [0.0, 10.0], [1.0, 4.0], 3.0) + SameLabel(0.5, 1)
    x, label = points.T
    share = 1 / (1 + np.exp(((x - 10) ** 2 - x**2) / 18))
    expected = np.outer(4**share, 4**share) * np.exp(-np.abs(x[:, None] - x) / 3)
    expected += 0.25 * ((label[:, None] == label) & (label >= 0))
    assert_allclose(kernel.matrix(points, points), expected)


@pytest.fixture(scope="module")
def towns():
    """Half the stations are in three towns, and there is a void in the middle."""
    rng, kernel = np.random.default_rng(1), Matern32(60.0, 2.0) + Matern12(5.0, 0.5)
    country = rng.uniform(0, 400, (1700, 2))
    country = country[np.hypot(*(country - 200).T) > 60][:1500]
    points = np.vstack([country, country[:3].repeat(500, 0) + rng.normal(0, 2, (1500, 2))])
    return kernel, points, simulated(rng, kernel, points, 0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_local_method_is_right_in_towns_and_voids(towns, rng):
    kernel, points, omb = towns
    targets = np.vstack([points[::15] + rng.normal(0, 1, (200, 2)), rng.uniform(150, 250, (99, 2))])
    fit = vqc.analyse_field(kernel, points, omb, 0.1, method="local")
    mean, covariance = posterior(kernel, points, omb, 0.1, targets)
    sd = np.sqrt(covariance.diagonal())
    assert rms((fit.increment(targets) - mean) / sd) < 0.1
    assert_allclose(fit.sd(targets), sd, rtol=0.1)
    precision = np.linalg.inv(kernel.matrix(points, points) + 0.01 * np.eye(len(points)))
    misses, sds = fit.leave_one_out()
    assert rms((misses - precision @ omb / precision.diagonal()) / sds) < 0.1
    assert_allclose(sds, precision.diagonal() ** -0.5, rtol=0.1)
    draws = fit.samples(targets, 128)
    assert rms((draws - mean) / sd) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_local_method_rejects_lone_errors_and_a_patch_of_them(towns, rng):
    kernel, points, omb = towns
    wrong = (rng.random(len(omb)) < 0.03) | (np.hypot(*(points - points[2000]).T) < 0.5)
    penalty = vqc.GrossError(0.05, 1 / 40)
    fit = vqc.analyse_field(kernel, points, omb + 9 * wrong, 0.1, penalty, method="local")
    rejected = np.asarray(fit.p_gross) > 0.5
    assert fit.converged and rejected[wrong].all() and rejected[~wrong].mean() < 0.005
