"""Covariances whose variables have very different units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.covariance.dense import held_if_small
from vqc.covariance.factors import semidefinite_root

UNITS = np.array([1e-9, 1e9, 1.0, 1e-9, 1e4])
SQUARED = np.outer(UNITS, UNITS)
FACTOR = np.random.default_rng(0).normal(size=(5, 3)) * [[1], [1], [1], [0], [1]]
SINGULAR = FACTOR @ FACTOR.T


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_singular_covariance_keeps_its_variables_in_small_units(dtype):
    B = vqc.Dense((SINGULAR * SQUARED).astype(dtype), semidefinite=True)

    @jax.jit
    def roots(B):
        both = B, held_if_small(B + B * dtype(0))
        return [jax.vmap(each.multiply_sqrt)(np.eye(5, dtype=dtype)) for each in both]

    for root in np.array(roots(B)) / UNITS:
        np.testing.assert_allclose(root.T @ root, SINGULAR, atol=200 * np.finfo(dtype).eps)
        assert not root[:, 3].any()


def test_the_root_has_the_right_derivative_where_a_variance_is_zero():
    units, move = np.array([1e-9, 1e9, 1, 1, 1e4]), np.random.default_rng(1).normal(size=(5, 3))

    def product(t):
        factor = units[:, None] * (FACTOR + t * move)
        root = semidefinite_root(factor @ factor.T) / units[:, None]
        return root @ root.T

    found = jax.jit(jax.jacrev(product))(jnp.zeros(()))
    np.testing.assert_allclose(found, FACTOR @ move.T + move @ FACTOR.T, atol=1e-9)


@pytest.mark.parametrize("semidefinite", [False, True])
def test_an_impossible_correlation_is_refused_in_small_units_too(semidefinite):
    matrix = np.eye(5)
    matrix[0, 3] = matrix[3, 0] = 2
    with pytest.raises(vqc.InputError, match=r"from -1 to 3\. Check its entries"):
        vqc.Dense(matrix * SQUARED, semidefinite=semidefinite)


def test_a_repair_leaves_a_sound_matrix_alone_and_is_the_same_in_any_units():
    sound = (SINGULAR + np.eye(5)) * SQUARED
    np.testing.assert_allclose(vqc.recondition(sound), sound, rtol=1e-14)
    broken = SINGULAR + np.diag([0.1, -0.1, -0.1, 1, -0.1])
    repaired = vqc.recondition(broken * SQUARED) / SQUARED
    assert np.linalg.eigvalsh(broken)[0] < 0 < np.linalg.eigvalsh(repaired)[0]
    np.testing.assert_allclose(repaired, vqc.recondition(broken), atol=1e-12)


@pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")
def test_a_spectrum_in_small_units_does_not_underflow_float32():
    with jax.enable_x64(False):
        small, plain = (vqc.Spectral(vqc.kernels.Matern32(2.0, sd), 40) for sd in (1e-9, 1.0))
        np.testing.assert_allclose(1e18 * small.spectrum, plain.spectrum, atol=1e-5)
