import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import rms, squared_distances
from vqc import kernels

KERNELS = {
    "gaussian": (kernels.Gaussian(25.0, 2.0), lambda r: 4 * np.exp(-(r**2) / 1250)),
    "soar": (kernels.SOAR(25.0, 2.0), lambda r: 4 * (1 + r / 25) * np.exp(-r / 25)),
}


def network(rng, count):
    """Stations in towns and in the country, some of them twice, one in twenty far out."""
    towns = rng.uniform(0, 500, (10, 2))[rng.integers(10, size=count // 2)]
    points = np.vstack([towns + rng.normal(0, 8, towns.shape), rng.uniform(0, 500, towns.shape)])
    points[:20] = points[20:40]
    truth = 2 * np.sin(points[:, 0] / 30) * np.cos(points[:, 1] / 40)
    planted = rng.random(count) < 0.05
    return points, truth + 0.5 * rng.normal(size=count) + 10 * planted, planted


def kriging(formula, points, omb, variances, targets):
    matrix = formula(np.sqrt(squared_distances(points, points))) + np.diag(variances)
    seen = formula(np.sqrt(squared_distances(targets, points)))
    gain = np.linalg.solve(matrix, seen.T).T
    return gain @ omb, np.sqrt(4 - np.sum(gain * seen, axis=1))


def test_the_dense_path_is_exact(rng):
    kernel, formula = KERNELS["soar"]
    points, omb, _ = network(rng, 300)
    targets, sd = rng.uniform(0, 500, (200, 2)), rng.uniform(0.3, 1, 300)
    omb[0] = np.nan
    field = vqc.analyse_field(kernel, points, omb, sd)
    increment, spread = kriging(formula, points[1:], omb[1:], sd[1:] ** 2, targets)
    assert_allclose(field.increment(targets), increment, atol=1e-6)
    assert_allclose(field.sd(targets), spread, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_the_fast_path_is_within_two_per_cent_on_5000_stations(name, rng):
    kernel, formula = KERNELS[name]
    points, omb, planted = network(rng, 5000)
    omb -= 10 * planted
    targets = rng.uniform(-30, 530, (500, 2))
    field = vqc.analyse_field(kernel, points, omb, 0.5)
    increment, sd = kriging(formula, points, omb, np.full(5000, 0.25), targets)
    assert field.method == "fast"
    assert field.converged
    assert rms(field.increment(targets) - increment) < 0.02 * rms(increment)
    ratio = field.sd(targets) / sd
    assert ratio.min() > 1 - 1e-9
    assert np.median(ratio) < 1.05


def test_both_paths_reject_the_planted_errors(rng):
    points, omb, planted = network(rng, 1000)
    problem = KERNELS["gaussian"][0], points, omb, 0.5, vqc.GrossError(0.05, 0.03)
    dense, fast = (vqc.analyse_field(*problem, method=method) for method in ("dense", "fast"))
    for field in (dense, fast):
        assert field.converged
        assert np.mean((field.p_gross > 0.5) == planted) > 0.995
    expected = dense.increment(points)
    assert rms(fast.increment(points) - expected) < 0.02 * rms(expected)


@pytest.mark.parametrize("method", ["dense", "fast"])
def test_one_station_and_a_perfect_background(method):
    kernel = kernels.Gaussian(1.0)
    lone = vqc.analyse_field(kernel, [[0.0, 0.0]], [2.0], 1.0, method=method)
    assert_allclose(lone.increment([[1.0, 0.0]]), np.exp(-0.5), rtol=1e-3)
    perfect = vqc.analyse_field(kernel, [[0.0, 0.0]], [0.0], 1.0, method=method)
    assert perfect.converged
    assert perfect.increment([[1.0, 0.0]]) == 0
