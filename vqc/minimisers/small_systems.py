"""Cholesky solves in plain arithmetic, which vectorises over a batch as LAPACK does not."""

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_UNROLLED = 4


def solve_if_definite(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """matrix⁻¹ rhs, and whether the matrix is positive definite; if not, ignore the first."""
    size = rhs.shape[0]
    if size > _LARGEST_UNROLLED:
        factor = jnp.linalg.cholesky(matrix)
        return jax.scipy.linalg.cho_solve((factor, True), rhs), jnp.all(jnp.diag(factor) > 0)

    rows = [[matrix[i, j] for j in range(size)] + [rhs[i]] for i in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            ratio = rows[k][i] / rows[k][k]
            rows[i] = [mine - ratio * pivot for mine, pivot in zip(rows[i], rows[k], strict=True)]
    x: dict[int, Array] = {}
    for i in reversed(range(size)):
        x[i] = (rows[i][size] - sum(rows[i][j] * x[j] for j in x)) / rows[i][i]
    definite = jnp.array(True)
    for i in range(size):
        definite &= rows[i][i] > 0
    return jnp.stack([x[i] for i in range(size)]), definite
