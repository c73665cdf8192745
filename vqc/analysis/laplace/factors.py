"""Log-determinants by Cholesky's method, which are NaN where rounding has decided them."""

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.records import detached
from vqc.costs.gaussian import gaussian_terms

_ROUNDING = 0.1  # the most allowed in a log-determinant


def cholesky(matrix: Array) -> Array:
    """The lower factor, computed as `gaussian_terms` does, so that XLA finds it only once."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def definite_log_determinant(matrix: Array) -> Array:
    """The log-determinant of a positive definite matrix, with a quick derivative."""
    size = gaussian_terms(matrix, matrix[:, :0], 0, 0).log_determinant
    return size + _nan_if_rounded(cholesky(detached(matrix)))


def factored_log_determinant(factors: Array) -> Array:
    """The log-determinant from a Cholesky factor, or summed over a stack of them."""
    return 2 * jnp.sum(jnp.log(_diagonal(factors))) + _nan_if_rounded(factors)


def _nan_if_rounded(factor: Array) -> Array:
    """Zero; or NaN if a Cholesky factor's pivots are too much the result of cancellation."""
    squares = detached(factor) ** 2
    losses = squares.sum(axis=-1) / _diagonal(squares)
    sound = epsilon(factor) * jnp.linalg.norm(losses.ravel()) <= _ROUNDING
    return jnp.where(sound, 0, jnp.nan).astype(factor.dtype)


def _diagonal(matrices: Array) -> Array:
    """The diagonals, by a mask, which compiles sooner than the gather of `jnp.diagonal`."""
    mask = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=bool), matrices.shape)
    return jnp.where(mask, matrices, 0).sum(axis=-1)
