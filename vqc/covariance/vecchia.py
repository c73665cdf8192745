"""Vecchia's sparse factor of an inverse covariance, in blocks.

The points are ordered from coarse to fine and cut into compact blocks. Each block is conditioned
on its nearest points among the earlier blocks rather than on all of them, so that whitening it
takes one small Cholesky factor. Time and memory are linear in the number of points.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._batches import map_in_batches
from vqc._pytree import record
from vqc.kernels.base import Kernel
from vqc.spatial.neighbours import (
    coarse_to_fine,
    nearest_to_groups,
    principal_axes,
)
from vqc.spatial.tiles import repeating, tiles

_BLOCKS_AT_ONCE = 32


@record
class Pattern:
    """Each block's members and the earlier points it is conditioned on; −1 is padding."""

    members: Array  # (blocks, block size)
    neighbours: Array  # (blocks, neighbours)

    @property
    def points(self) -> Array:
        return jnp.concatenate([self.neighbours, self.members], axis=1)


def find_pattern(space: np.ndarray, block_size: int, neighbours: int) -> Pattern:
    (space,) = principal_axes(space)
    order = coarse_to_fine(space)
    blocks, chosen = [], []
    start = 0
    while start < len(order):
        stop = min(len(order), max(2 * start, block_size))
        local = tiles(space[order[start:stop]], block_size)
        members = np.where(local < 0, -1, order[start:stop][local])
        order[start:stop] = members.ravel()[: stop - start]
        positions = space[repeating(members)]
        firsts = np.arange(start, stop, block_size)
        near = nearest_to_groups(space[order[:stop]], positions, neighbours, firsts)
        blocks.append(members)
        chosen.append(np.where(near < 0, -1, order[near]))
        start = stop
    return Pattern(*(jax.device_put(np.vstack(x).astype(np.int32)) for x in (blocks, chosen)))


def gather(values: Array, indices: Array) -> Array:
    """values[indices], with zero for padding."""
    return jnp.where(indices < 0, 0, values[indices])


def local_matrix(kernel: Kernel, points: Array, indices: Array, scale: Array, noise: Any) -> Array:
    """S K S + diag(noise) at some of the points, with an identity for the padding."""
    here, scale = points[indices], gather(scale, indices)
    diagonal = jnp.where(indices < 0, 1, jnp.broadcast_to(noise, len(points))[indices])
    matrix = scale[:, None] * kernel.matrix(here, here) * scale[None, :]
    return jnp.where(jnp.eye(len(indices), dtype=bool), matrix + diagonal[:, None], matrix)


@record
class InverseFactor:
    """A sparse U with Uᵀ U ≈ C⁻¹, triangular in the pattern's order."""

    pattern: Pattern
    rows: Array  # (blocks, block size, neighbours + block size)
    inverses: Array  # of the blocks on the diagonal

    @classmethod
    def of(cls, pattern: Pattern, matrix_at: Callable[[Array], Array]) -> "InverseFactor":
        size = pattern.members.shape[1]

        def factorise(indices: Array) -> tuple[Array, Array]:
            factor = jax.lax.linalg.cholesky(matrix_at(indices), symmetrize_input=False)
            last = jnp.eye(size, len(indices), len(indices) - size, dtype=factor.dtype)
            return jax.lax.linalg.triangular_solve(factor, last, lower=True), factor[-size:, -size:]

        return cls(pattern, *map_in_batches(factorise, pattern.points, _BLOCKS_AT_ONCE))

    def multiply(self, x: Array) -> Array:
        """U x."""
        blocks = jnp.einsum("bij,bj->bi", self.rows, gather(x, self.pattern.points))
        return _scatter(blocks, self.pattern.members, x.shape[0])

    def multiply_gram(self, x: Array) -> Array:
        """Uᵀ U x."""
        whitened, transpose = jax.vjp(self.multiply, x)
        return transpose(whitened)[0]

    def solve(self, v: Array) -> Array:
        """U⁻¹ v."""
        v = v.astype(jnp.result_type(v, self.rows))
        return jax.lax.custom_linear_solve(
            self.multiply, v, lambda _, v: self._forward(v), lambda _, v: self._backward(v)
        )

    def log_determinant(self) -> Array:
        """log det C."""
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.inverses, axis1=1, axis2=2)))

    def _forward(self, v: Array) -> Array:
        def substitute(x: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            members, neighbours, rows, inverse = block
            rest = gather(v, members) - rows[:, : len(neighbours)] @ x[neighbours]
            return x.at[members].set(inverse @ rest), None

        # One more entry, always zero, is what the padding's index of −1 reaches.
        return jax.lax.scan(substitute, jnp.zeros(len(v) + 1, v.dtype), self._blocks())[0][:-1]

    def _backward(self, v: Array) -> Array:
        def substitute(rest: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            members, neighbours, rows, inverse = block
            x = rest[members] @ inverse
            return rest.at[neighbours].add(-x @ rows[:, : len(neighbours)]), x

        _, blocks = jax.lax.scan(substitute, jnp.pad(v, (0, 1)), self._blocks(), reverse=True)
        return _scatter(blocks, self.pattern.members, len(v))

    def _blocks(self) -> tuple[Array, ...]:
        return self.pattern.members, self.pattern.neighbours, self.rows, self.inverses


def _scatter(blocks: Array, members: Array, size: int) -> Array:
    return jnp.zeros(size + 1, blocks.dtype).at[members].add(blocks)[:-1]
