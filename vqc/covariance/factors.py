"""Square roots of explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._arrays import concrete, epsilon, safe_divide
from vqc._rules import custom_jvp
from vqc.errors import InputError


def cholesky(matrix: Array) -> Array:
    """The lower factor. An indefinite matrix is an error or, while traced, gives NaN."""
    factor = jnp.linalg.cholesky(matrix)
    diagonal = concrete(jnp.diag(factor))
    if diagonal is not None and not np.all(diagonal > 0):
        raise not_definite(np.asarray(matrix), "It has no inverse: add a vqc.Diagonal to it.")
    return factor


def not_definite(matrix: np.ndarray, remedy: str) -> InputError:
    least, *_, greatest = np.linalg.eigvalsh(matrix)[[0, -1]]
    return InputError(
        f"The covariance is not positive definite: its eigenvalues run from {least:.3g} to "
        f"{greatest:.3g}. {remedy}"
    )


def _roots(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    rounding = epsilon(matrix) * values[-1]
    roots = jnp.sqrt(jnp.where(values > rounding, values, 0))
    return jnp.where(values < -10 * values.size * rounding, jnp.nan, roots), vectors


@custom_jvp
def symmetric_sqrt(matrix: Array) -> Array:
    """The square root of a matrix that may be singular; NaN if it is indefinite."""
    roots, vectors = _roots(matrix)
    return (vectors * roots[None, :]) @ vectors.T


@symmetric_sqrt.defjvp
def _symmetric_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Solves S dS + dS S = dC, since the derivative of eigh is NaN at repeated eigenvalues.
    root, (roots, vectors) = symmetric_sqrt(*primals), _roots(jax.lax.stop_gradient(*primals))

    def solve(_: object, change: Array) -> Array:
        rotated = vectors.T @ change @ vectors * safe_divide(1, roots[:, None] + roots[None, :])
        return vectors @ rotated @ vectors.T

    return root, jax.lax.custom_linear_solve(
        lambda change: root @ change + change @ root, tangents[0], solve, symmetric=True
    )
