import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv

import vqc
from tests.problems import squared_distances
from vqc import kernels
from vqc.kernels.stationary import BY_NAME, AnyMatern
from vqc.kernels.varying import Scales

R = np.array([0.1, 0.5, 1.0, 1.5, 1.99, 3.0])


def matern(order):
    scaled = np.sqrt(2 * order) * R
    return 2 ** (1 - order) / gamma(order) * scaled**order * kv(order, scaled)


GASPARI_COHN = np.select(  # their eq. 4.10
    [R <= 1, R <= 2],
    [
        np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], R),
        np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], R) - 2 / (3 * R),
    ],
)


@pytest.mark.parametrize(
    ("name", "correlation"),
    [
        ("gaussian", np.exp(-(R**2) / 2)),
        ("matern12", matern(0.5)),
        ("matern32", matern(1.5)),
        ("matern52", matern(2.5)),
        ("soar", (1 + R) / np.exp(R)),
        ("gaspari-cohn", GASPARI_COHN),
    ],
)
def test_values_and_slopes(name, correlation):
    kernel = BY_NAME[name](20.0, sd=3.0)
    assert_allclose(kernel.matrix([0.0], 20 * R)[0], 9 * correlation, atol=1e-12)
    slopes_of = jax.jit(jax.grad(lambda kernel, x: kernel.matrix(x, x).sum(), (0, 1)))
    slopes = slopes_of(kernel, np.zeros((2, 2)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_horizontal_times_vertical_times_time(rng):
    x = rng.normal(size=(6, 4))
    kernel = (
        4 * kernels.Gaussian(2.0, axes=(0, 1)) * kernels.Matern12(0.5, axes=2)
    ) * kernels.Gaussian(3.0, axes=3) + kernels.Constant(0.25)
    flat, up, time = (squared_distances(part, part) for part in (x[:, :2], x[:, 2:3], x[:, 3:]))
    assert_allclose(kernel.matrix(x, x), 4 * np.exp(-flat / 8 - 2 * up**0.5 - time / 18) + 0.25)


def test_anisotropy_follows_the_bearing_clockwise_from_north():
    kernel = kernels.Anisotropic(kernels.Gaussian(1.0), ratio=4.0, bearing=30.0)
    angle = np.radians([30, 120, 75])
    squared = np.cos(angle - np.radians(30)) ** 2 / 4 + 4 * np.sin(angle - np.radians(30)) ** 2
    east_north = np.stack([np.sin(angle), np.cos(angle)], axis=1)
    assert_allclose(kernel.matrix(np.zeros((1, 2)), east_north)[0], np.exp(-squared / 2))

    regional = kernels.Anisotropic(kernels.Gaussian(1.0), 4.0, 30.0, origin=(60.0, 10.0))
    degrees = east_north / 111.195
    ring = kernels.on_sphere(60 + degrees[:, 1], 10 + 2 * degrees[:, 0])
    values = regional.matrix(kernels.on_sphere([60.0], [10.0]), ring)[0]
    assert_allclose(values, np.exp(-squared / 2), rtol=2e-3)


def test_chords_know_no_date_line_or_pole():
    points = np.asarray(kernels.on_sphere([0, 0, 90, 90, 10, 10], [179.5, -179.5, 0, 77, 350, -10]))
    gaps = np.linalg.norm(points[::2] - points[1::2], axis=1)
    assert_allclose(gaps, [2 * 6371 * np.sin(np.radians(0.5)), 0, 0], atol=1e-9)
    with pytest.raises(vqc.InputError, match=r"Latitude .* 95 at index 1"):
        kernels.on_sphere([0, 95], [0, 0])


def test_scales_that_share_a_distance_are_their_sum(rng):
    def total(lengths, points, shared):
        level = tuple(AnyMatern(1.5, length, 2.0, (0, 1)) for length in lengths)
        height = kernels.Gaussian(0.7, axes=2)
        plain = kernels.Matern32(lengths[0], 2.0, (0, 1)) * height
        plain += kernels.Matern32(lengths[1], 2.0, (0, 1))
        kernel = Scales(level, ((height,), ())) if shared else plain
        return (kernel.matrix(points, points) ** 2).sum()

    given = np.array([1.0, 3.0]), rng.normal(size=(6, 3))
    both = jax.jit(jax.value_and_grad(total, (0, 1)), static_argnums=2)
    jax.tree.map(np.testing.assert_allclose, both(*given, True), both(*given, False))
