"""Preconditioned conjugate gradients, on nothing but a product."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vqc._core.arrays import epsilon
from vqc._core.records import select

Product = Callable[[Any], Any]


class CGIterate(NamedTuple):
    """The state of conjugate gradients on A x = b."""

    x: Any
    residual: Any  # b − A x
    direction: Any  # of the last step
    length: Any  # of that step, as a multiple of its direction
    alignment: Any  # rᵀ M r before that step, for the preconditioner M
    curvature: Any  # along the unit direction; the step is valid only if this is positive
    iterations: Any


def _first_iterate(rhs: Any, zeros: Any) -> CGIterate:
    one = rhs.dtype.type(1)
    return CGIterate(zeros, rhs, zeros, one, one, one, np.int32(0))


def _next_iterate(now: CGIterate, product: Product, precondition: Product | None) -> CGIterate:
    descent = now.residual if precondition is None else precondition(now.residual)
    alignment = now.residual @ descent
    direction = descent + alignment / now.alignment * now.direction
    image = product(direction)
    curvature = direction @ image
    length = alignment / curvature
    x, residual = now.x + length * direction, now.residual - length * image
    curvature = curvature / (direction @ direction)
    return CGIterate(x, residual, direction, length, alignment, curvature, now.iterations + 1)


def conjugate_gradient(
    product: Product,
    rhs: Array,
    target: Any,
    max_iterations: Any,
    precondition: Product | None = None,
    watch: Callable[[Any, CGIterate], Any] = lambda record, now: record,
    record: Any = None,
) -> tuple[CGIterate, Any]:
    """Solve A x = rhs from zero, until the residual's norm is at most `target`.

    It stops short at a direction with no positive curvature. `watch` may update `record` after
    each iteration. Returns the last iterate and the record.
    """

    def unfinished(carry: tuple[CGIterate, Any]) -> Array:
        now = carry[0]
        large = jnp.linalg.norm(now.residual) > target
        return large & (now.curvature > 0) & (now.iterations < max_iterations)

    def iterate(carry: tuple[CGIterate, Any]) -> tuple[CGIterate, Any]:
        now, record = carry
        after = _next_iterate(now, product, precondition)
        x, residual = select(after.curvature > 0, after[:2], now[:2])
        after = after._replace(x=x, residual=residual)
        return after, watch(record, after)

    return lax.while_loop(unfinished, iterate, (_first_iterate(rhs, jnp.zeros_like(rhs)), record))


def conjugate_gradient_iterates(
    product: Product, rhs: np.ndarray, precondition: Product | None = None
) -> Iterator[CGIterate]:
    """Yield the iterates for A x = rhs, zero first, for a product that cannot be traced.

    The caller decides when to stop. They run out if the residual is zero, or at a direction with no
    positive curvature.
    """
    now = _first_iterate(rhs, np.zeros_like(rhs))
    while now.curvature > 0:
        yield now
        with np.errstate(divide="ignore", invalid="ignore"):
            now = _next_iterate(now, product, precondition)


def solve_definite(
    product: Product, rhs: Array, precondition: Product | None = None, rtol: float = 0.0
) -> Array:
    """A⁻¹ rhs, differentiably; NaN if A is not positive definite.

    The residual is `rtol` times the right-hand side, or else as small as the precision allows.
    """

    def solve(product: Product, rhs: Array) -> Array:
        size = jnp.linalg.norm(rhs)
        eps = epsilon(rhs)
        limit = min(20 * rhs.size + 100, 20_000)
        found, _ = conjugate_gradient(product, rhs, max(eps**0.8, rtol) * size, limit, precondition)
        solved = jnp.linalg.norm(found.residual) <= max(eps**0.5, rtol) * size
        return jnp.where(solved, found.x, jnp.nan)

    return lax.custom_linear_solve(product, rhs, solve, symmetric=True)
