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
@pytest.mark.slow
@pytest.mark.optimised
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
    assert ratio.min() > 0.9
    assert np.median(ratio) == pytest.approx(1, abs=0.05)


def test_a_town_does_not_crowd_out_the_stations_around_it(rng):
    kernel, formula = KERNELS["gaussian"]
    towns = rng.uniform(0, 200, (8, 2)).repeat(250, axis=0) + rng.normal(0, 1.5, (2000, 2))
    points, targets = (
        np.vstack([towns, rng.uniform(0, 200, (200, 2))]),
        rng.uniform(0, 200, (500, 2)),
    )
    field = vqc.analyse_field(kernel, points, rng.normal(size=2200), 1.0, method="fast")
    _, sd = kriging(formula, points, np.zeros(2200), np.ones(2200), targets)
    low, median, high = np.quantile(field.sd(targets) / sd, [0, 0.5, 1])
    assert 0.9 < low <= median < 1.05 and high < 1.6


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


@pytest.mark.slow
def test_the_cost_never_climbs_when_the_background_is_far_looser_than_the_reports(real_data):
    table = vqc.io.read_table(real_data / "skill/us-train-corrupted.csv")
    points, values = kernels.on_sphere(table["lat"], table["lon"]), table["temperature"]
    problem = kernels.SOAR(300.0, 8.0), points, values - values.median(), 1.5
    field = vqc.analyse_field(*problem, vqc.GrossError(0.05, 1 / 40), ramp=vqc.Ramp(True, (16, 4)))
    assert field.converged
    assert np.nanmax(np.diff(field.history.cost[10:])) <= 0.02


def test_each_observation_may_have_its_own_chance_of_a_gross_error():
    chances, omb = np.linspace(0.01, 0.5, 10), np.full(10, 4.0)
    kernel, apart = vqc.kernels.Gaussian(0.01, 1e-4), np.arange(10.0)
    found = vqc.analyse_field(kernel, apart, omb, 1.0, vqc.GrossError(chances, 0.01))
    good = (1 - chances) * np.exp(-8) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(found.p_gross, 0.01 * chances / (0.01 * chances + good), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "fast", "local"])
def test_a_lone_feature_in_a_quiet_field_is_kept_and_a_lone_spike_is_not(method, rng):
    points = rng.uniform(0, 200, (120, 2))
    truth = 20 * np.exp(-np.sum((points - 100) ** 2, axis=1) / (2 * 20**2))
    noise, kernel = 0.05 * rng.normal(size=120), kernels.Gaussian(20.0, 8.0)
    options = {"penalty": vqc.GrossError(0.05, 1 / 50), "method": method}
    fit = vqc.analyse_field(kernel, points, truth + noise, 0.05, **options)
    assert np.all(fit.p_gross < 0.5) and fit.increment([[100.0, 100.0]]) == pytest.approx(20, 0.1)
    points[0], spike = points[1] + 0.1, 20.0 * (np.arange(120) == 0)
    fit = vqc.analyse_field(kernel, points, spike + noise, 0.05, **options)
    assert np.flatnonzero(fit.p_gross > 0.5).tolist() == [0]
