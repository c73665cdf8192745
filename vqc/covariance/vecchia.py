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

from vqc._core.parallel.batches import chunk_size, map_in_batches
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.loops import while_in_strides
from vqc._core.records import detached, record, replace
from vqc.kernels.base import Kernel
from vqc.spatial.conditioning import COARSEST_BLOCKS

_BLOCKS_AT_ONCE = 32, 2048  # on a CPU, and at most on an accelerator


@record
class Pattern:
    """Each block's members and the earlier points it is conditioned on; −1 is padding."""

    members: Array  # (blocks, block size)
    neighbours: Array  # (blocks, neighbours)
    levels: Array | None = None  # as `in_levels` gives. Without them, each block is a level

    @classmethod
    def of(cls, *plan: np.ndarray) -> "Pattern":
        rows: Any = (x.astype(np.int32) for x in plan)
        return jax.device_put(cls(*rows))

    @property
    def points(self) -> Array:
        return jnp.concatenate([self.neighbours, self.members], axis=1)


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
    coarsest: Any = None  # the inverse of the part in level 0; set by `for_solving`

    @classmethod
    def of(cls, pattern: Pattern, matrix_at: Callable[[Array], Array]) -> "InverseFactor":
        size = pattern.members.shape[1]

        def factorise(indices: Array) -> tuple[Array, Array]:
            factor = jax.lax.linalg.cholesky(matrix_at(indices), symmetrize_input=False)
            last = jnp.eye(size, len(indices), len(indices) - size, dtype=factor.dtype)
            return jax.lax.linalg.triangular_solve(factor, last, lower=True), factor[-size:, -size:]

        batch, wanted = (
            chunk_size(len(pattern.members), *_BLOCKS_AT_ONCE),
            pattern.members[:, 0] >= 0,
        )
        return cls(pattern, *map_in_batches(factorise, pattern.points, batch, wanted))

    def for_solving(self, size: int) -> "InverseFactor":
        """Prepare to solve for `size` points, by inverting the chain of coarsest blocks as one."""
        if self.coarsest is not None:
            return self
        own = slice(COARSEST_BLOCKS)
        members, neighbours = self.pattern.members[own], self.pattern.neighbours[own]
        slots = jnp.arange(members.size).reshape(members.shape)
        slot_of = jnp.zeros(size + 1, slots.dtype).at[members].set(slots)
        columns = jnp.hstack([slot_of[neighbours], slots])
        rows = jnp.where(members[..., None] < 0, 0, detached(self.rows[own]))
        matrix = jnp.diag(members.ravel() < 0).astype(rows.dtype)
        matrix = matrix.at[slots[..., None], columns[:, None]].add(rows)
        identity = jnp.eye(members.size, dtype=rows.dtype)
        inverse = jax.lax.linalg.triangular_solve(matrix, identity, left_side=True, lower=True)
        return replace(self, coarsest=inverse)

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
        v, own = v.astype(jnp.result_type(v, self.rows)), self.for_solving(len(v))
        return jax.lax.custom_linear_solve(
            self.multiply, v, lambda _, v: own._forward(v), lambda _, v: own._backward(v)
        )

    def log_determinant(self) -> Array:
        """log det C."""
        diagonals = jnp.diagonal(self.inverses, axis1=1, axis2=2)
        return 2 * jnp.sum(jnp.log(jnp.where(self.pattern.members < 0, 1, diagonals)))

    def _forward(self, v: Array) -> Array:
        def substitute(x: Array, members: Array, near: Array, rows: Array, inverse: Array) -> Array:
            rest = gather(v, members) - jnp.sum(rows * x[near][:, None], axis=2)
            found = jnp.sum(inverse * rest[:, None], axis=2)
            return x.at[members].set(jnp.where(members < 0, 0, found))

        # One more entry, always zero, is what the padding's index of −1 reaches.
        first = self.pattern.members[:COARSEST_BLOCKS].ravel()
        x = jnp.zeros(len(v) + 1, v.dtype).at[first].set(self.coarsest @ gather(v, first))
        return self._by_levels(substitute, x, False)[:-1]

    def _backward(self, v: Array) -> Array:
        def substitute(x: Array, members: Array, near: Array, rows: Array, inverse: Array) -> Array:
            found = jnp.einsum("bi,bij->bj", gather(x, members), inverse)
            return x.at[members].set(found).at[near].add(-jnp.einsum("bi,bij->bj", found, rows))

        # Entries of v turn into those of the answer, from the finest level up.
        x = self._by_levels(substitute, jnp.pad(v, (0, 1)), True)
        first = self.pattern.members[:COARSEST_BLOCKS].ravel()
        x = x.at[first].set(gather(x, first) @ self.coarsest)
        return _scatter(x[self.pattern.members], self.pattern.members, len(v))

    def _by_levels(self, substitute: Callable[..., Array], x: Array, backward: bool) -> Array:
        """Substitute some blocks of one level at each step: all of them, on an accelerator."""
        members, neighbours, count = self.pattern.members, self.pattern.neighbours, len(self.rows)
        if count <= COARSEST_BLOCKS:
            return x
        levels = jnp.arange(count) if self.pattern.levels is None else self.pattern.levels
        width = _BLOCKS_AT_ONCE[0] if on_cpu() else count // 4
        end = jnp.sum(levels >= 0, dtype="int32")

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, number = carry
            low = jnp.clip(number - (width - 1) * backward, 0, count - width)
            level, own, near, rows, inverse = (
                jax.lax.dynamic_slice_in_dim(part, low, width)
                for part in (levels, members, neighbours, self.rows, self.inverses)
            )
            numbers = low + jnp.arange(width, dtype="int32")
            due = (level == levels[number]) & (numbers <= number if backward else numbers >= number)
            own, taken = jnp.where(due[:, None], own, -1), due.sum(dtype="int32")
            x = substitute(x, own, near, rows[..., : near.shape[1]], inverse)
            return x, number - taken if backward else number + taken

        def going(carry: tuple[Array, Array]) -> Array:
            return (carry[1] >= COARSEST_BLOCKS) & (carry[1] < end)

        first = end - 1 if backward else jnp.int32(COARSEST_BLOCKS)
        return while_in_strides(going, step, (x, first), 4)[0]


def _scatter(blocks: Array, members: Array, size: int) -> Array:
    return jnp.zeros(size + 1, blocks.dtype).at[members].add(blocks)[:-1]
