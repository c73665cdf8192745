"""Small linear systems in plain arithmetic, which vectorises over a batch as LAPACK does not."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.parallel.devices import on_cpu

_IN_CACHE = 2**13  # entries of a block of matrices
_LARGEST_UNROLLED = 4
_LONGEST_UNROLLED_SUM = 16


def solve_if_definite(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Return matrix⁻¹ rhs, and whether the matrix is positive definite, as it must be."""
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


class Swept(NamedTuple):
    """The result of `sweep`.

    With s the variables swept and o the others, and A the matrix before, `matrix` holds

    −A_ss⁻¹ at (s, s),  A_ss⁻¹ A_so at (s, o),  and A_oo − A_os A_ss⁻¹ A_so at (o, o).
    """

    matrix: Array
    swept: Array  # those asked for, but for any that depend on earlier ones or have no effect
    negative: Array  # the pivots that were negative, and were taken as positive

    def inverse(self) -> Array:
        """A_ss⁻¹, with zeros elsewhere."""
        return jnp.where(self.swept[:, None] & self.swept[None], -self.matrix, 0)


def diagonal(matrix: Array) -> Array:
    """Return the diagonals of matrices whose batch is on the last axis."""
    return jax.lax.slice_in_dim(matrix.reshape(-1, *matrix.shape[2:]), 0, None, len(matrix) + 1)


def plus_diagonal(matrix: Array, values: Array) -> Array:
    """Add to the diagonals of matrices whose batch is on the last axis."""
    return matrix + jnp.where(jnp.eye(len(values), dtype=bool)[..., None], values[None], 0)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices whose batch is on the last axis."""
    if left.shape[-1] == 1:
        return jnp.tensordot(left[..., 0], right, 1)
    if len(right) > _LONGEST_UNROLLED_SUM:
        return jnp.einsum("ikb,kjb->ijb", left, right)
    return functools.reduce(jnp.add, (left[:, k, None] * row[None] for k, row in enumerate(right)))


def in_cache(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply `function` to matrices whose batch is on the last axis; on a CPU, block by block."""
    count, block = arrays[0].shape[-1], max(_IN_CACHE // math.prod(arrays[0].shape[:-1]), 8)
    if count <= block or not on_cpu():
        return function(*arrays)

    def of_block(first: Any) -> Any:
        return function(*(jax.lax.dynamic_slice_in_dim(x, first, block, -1) for x in arrays))

    def fill(number: Array, whole: Any) -> Any:
        first = jnp.minimum(number * block, count - block)
        return jax.tree.map(
            lambda x, part: jax.lax.dynamic_update_slice_in_dim(x, part, first, -1),
            whole,
            of_block(first),
        )

    shapes = jax.eval_shape(of_block, 0)
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], count), x.dtype), shapes)
    return jax.lax.fori_loop(0, -(-count // block), fill, empty)


def times(matrix: Array, vectors: Array) -> Array:
    """Multiply matrices by vectors, with the batch on the last axis."""
    return product(matrix, vectors[:, None])[:, 0]


def sweep(matrix: Array, chosen: Array) -> Swept:
    """Eliminate the chosen variables of symmetric matrices (the sweep operator; Goodnight 1979).

    The batch is on the last axis. `chosen` may leave out the last rows.
    """
    limits, index = jnp.finfo(matrix.dtype), jnp.arange(len(matrix))[:, None]
    sizes = jnp.abs(diagonal(matrix))[: len(chosen)]
    usable = chosen & (sizes > float(limits.tiny) ** 0.8)
    least = jnp.where(usable, float(limits.eps) ** 0.75 * sizes, jnp.inf)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, pivots = carry
        column = jax.lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot, floor = (jax.lax.dynamic_index_in_dim(x, k) for x in (column, least))
        pivot = jnp.where(jnp.abs(pivot) > floor, pivot, 0)
        own = ((index == k) & (pivot != 0)).astype(matrix.dtype)
        column = column * (1 - own) - own
        scaled = column * jnp.where(pivot != 0, 1 / jnp.abs(pivot), 0)
        keep, column, scaled = jax.lax.optimization_barrier(jnp.stack([1 - own, column, scaled]))
        matrix = matrix * keep[:, None] * keep[None] - scaled[:, None] * column[None]
        return matrix, pivots + (1 - keep[: len(chosen)]) * pivot

    matrix, pivots = jax.lax.fori_loop(0, len(chosen), eliminate, (matrix, jnp.zeros_like(sizes)))
    return Swept(matrix, pivots != 0, pivots < 0)
