import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import rms
from vqc.kernels import Gaussian, Matern12, Matern32, SharedError, Wind, on_sphere, wind_points


def events(rng, count):
    return (
        rng.uniform(-200, 200, (count, 2)),
        rng.uniform(0, 3e3, count),
        rng.uniform(0, 3e3, count),
    )


@pytest.mark.parametrize("shear", [0, 0.01])
def test_it_is_equation_11_for_gaussians(rng, shear):
    place, z, t = events(rng, 20)
    scales = (900.0, 300.0, 300.0, 3000.0), (40.0, 60.0, 50.0, 500.0)  # sd of ψ and χ, L and H
    psi, chi = (
        sum(
            (Gaussian([s[2], s[2], s[3], 7e3], s[i]) for s in scales[1:]),
            Gaussian([300, 300, 3e3, 7e3], scales[0][i]),
        )
        for i in (0, 1)
    )
    kernel = Wind(psi, chi, ambient=[[20, -5], [20 + 3e3 * shear, -5]], heights=[0, 3e3])
    moved = place - t[:, None] / 1000 * np.column_stack([20 + shear * z, -5 + 0 * z])
    X, Y, Z, T = (np.subtract.outer(each, each) for each in (*moved.T, z, t))
    expected = np.zeros((20, 2, 20, 2))
    for sd_psi, sd_chi, L, H in scales:
        shape = np.exp(-((X**2 + Y**2) / L**2 + Z**2 / H**2 + T**2 / 7e3**2) / 2) / L**2
        xx, yy, xy = (1 - X**2 / L**2) * shape, (1 - Y**2 / L**2) * shape, X * Y / L**2 * shape
        expected[:, 0, :, 0] += sd_chi**2 * xx + sd_psi**2 * yy
        expected[:, 1, :, 1] += sd_chi**2 * yy + sd_psi**2 * xx
        expected[:, 0, :, 1] += (sd_psi**2 - sd_chi**2) * xy
    expected[:, 1, :, 0] = expected[:, 0, :, 1]
    points = wind_points(place, z, t)
    assert_allclose(kernel.matrix(points, points), expected.reshape(40, 40), rtol=0, atol=1e-10)


@pytest.mark.parametrize("part", ["stream", "potential"])
def test_only_a_potential_gives_divergence_on_the_sphere(part):
    step, lat = 0.01, 60.0
    places = on_sphere(lat + step * np.array([0, 0, -1, 1]), step * np.array([-1, 1, 0, 0]))
    kernel = Wind(**{part: Gaussian(200.0, 600.0, (0, 1, 2))}, ambient=(30, 10))
    covariance = vqc.Scattered(kernel, wind_points(places, 0, 3600))
    winds = np.asarray(jax.jit(lambda B: B.sample(jax.random.key(0), 200))(covariance))
    cosines = np.cos(np.radians([lat - step, lat + step, lat]))
    stretch = (winds[:, 2] - winds[:, 0]) / cosines[2]
    divergence = stretch + (winds[:, 7] * cosines[1] - winds[:, 5] * cosines[0]) / cosines[2]
    assert (rms(divergence) < 1e-3 * rms(stretch)) == (part == "stream")


def test_a_matern_wind_is_right_at_and_beside_zero_separation():
    points = wind_points([[0, 0], [1e-13, 0], [1e-5, 1e-5]])
    found = Wind(Matern32(10.0, 20.0, (0, 1))).matrix(points, points)
    assert_allclose(found, np.kron(np.ones((3, 3)), 3 * 4 * np.eye(2)), atol=1e-4)
    with pytest.raises(vqc.InputError, match="no derivative"):
        Wind(Gaussian(1.0) + Matern12(1.0))


def test_an_error_is_shared_by_one_component_of_one_source():
    points = wind_points(np.eye(3, 2), 0, [0, 100, 0], [7, 7, 8])
    between = [[1, np.exp(-2), 0], [np.exp(-2), 1, 0], [0, 0, 1]]
    assert_allclose(SharedError(2, 50).matrix(points, points), 4 * np.kron(between, np.eye(2)))


@pytest.mark.slow
def test_it_serves_the_other_analyses_and_checks(rng):
    kernel = Wind(Gaussian([150, 150, 3e3], 450.0, (0, 1, 2)), ambient=(20, 0))
    points, targets = wind_points(*events(rng, 200)), wind_points(*events(rng, 400))
    matrix = np.asarray(kernel.matrix(points, points))
    omb = rng.multivariate_normal(np.zeros(400), matrix + 0.25 * np.eye(400))
    w = np.linalg.solve(matrix + 0.25 * np.eye(400), omb)
    hbht = vqc.Scattered(kernel, points)
    cost = vqc.Background(jnp.zeros(400), hbht) + vqc.Observations(omb, None, vqc.Diagonal(0.25))
    assert_allclose(vqc.analyse(cost).state, matrix @ w, atol=1e-5)
    fast = vqc.analyse_field(kernel, points, omb, 0.5, method="fast").increment(targets)
    assert_allclose(fast, kernel.matrix(targets, points) @ w, atol=0.05)
    omb[9] += 8
    judged = vqc.quality.buddy_check(omb, hbht, 0.25, vqc.GrossError(0.01, 0.02))
    assert judged.p_gross.argmax() == 9
