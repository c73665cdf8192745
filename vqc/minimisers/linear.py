"""Preconditioned conjugate gradients, on nothing but a product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.backend import while_loop, xp
from vqc._core.records import select

Product = Callable[[Array], Array]


class Solution(NamedTuple):
    x: Array
    residual: Array
    iterations: Array
    curvature: Array  # along the latest unit direction; the search ends unless it is positive
    notes: Any


def conjugate_gradient(
    product: Product,
    rhs: Array,
    target: Any,
    max_iterations: Any,
    precondition: Product | None = None,
    watch: Callable[[Any, Array, Array], Any] = lambda notes, x, residual: notes,
    notes: Any = None,
) -> Solution:
    """Solve A x = rhs from zero, until the residual's norm is at most `target`.

    `watch` may update `notes` after each iteration.
    """

    def unfinished(carry: tuple[Solution, Array, Array]) -> Array:
        now = carry[0]
        large = xp.linalg.norm(now.residual) > target
        return large & (now.curvature > 0) & (now.iterations < max_iterations)

    def iterate(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        now, direction, last_alignment = carry
        descent = now.residual if precondition is None else precondition(now.residual)
        alignment = now.residual @ descent
        direction = descent + alignment / last_alignment * direction
        image = product(direction)
        curvature = direction @ image
        definite = curvature > 0
        length = alignment / curvature
        x, residual = select(
            definite,
            (now.x + length * direction, now.residual - length * image),
            (now.x, now.residual),
        )
        curvature /= direction @ direction
        after = Solution(x, residual, now.iterations + 1, curvature, watch(now.notes, x, residual))
        return after, direction, alignment

    zero = xp.zeros_like(rhs)
    start = Solution(zero, rhs, xp.int32(0), xp.ones((), rhs.dtype), notes)
    return while_loop(unfinished, iterate, (start, zero, xp.ones((), rhs.dtype)))[0]


def solve_definite(
    product: Product, rhs: Array, precondition: Product | None = None, tolerance: float = 0.0
) -> Array:
    """A⁻¹ rhs, differentiably; NaN if A is not positive definite.

    The residual is `tolerance` times the right-hand side, or else as small as the precision allows.
    """

    def solve(product: Product, rhs: Array) -> Array:
        size = xp.linalg.norm(rhs)
        eps = epsilon(rhs)
        limit = min(20 * rhs.size + 100, 20_000)
        found = conjugate_gradient(
            product, rhs, max(eps**0.8, tolerance) * size, limit, precondition
        )
        solved = xp.linalg.norm(found.residual) <= max(eps**0.5, tolerance) * size
        return xp.where(solved, found.x, xp.nan)

    return jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True)
