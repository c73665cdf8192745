"""The derivative of a solution, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.derivatives.closures import hoisted
from vqc._core.derivatives.rules import custom_jvp
from vqc._core.records import PyTree, detached
from vqc.minimisers.base import Minimiser
from vqc.minimisers.linear import Product
from vqc.minimisers.search.driver import Descent
from vqc.minimisers.status import Status


def differentiable_solution(minimiser: Minimiser, objective: Any, descent: Descent) -> Array:
    """The position reached, with dx = −(∂F/∂x)⁻¹ dF for the optimality condition F(x) = 0.

    No iterate is stored. The theorem does not hold short of a minimum, so there the derivative
    is NaN.
    """
    solution, units = detached((descent.point, descent.units))
    converged = descent.status == Status.CONVERGED.value

    def solve_tangent(product: Product, rhs: Array) -> Array:
        own = jnp.where(objective.free(solution), units, 1)
        tangent = minimiser.solve_tangent(objective, solution, product, rhs, own)
        return nan_unless_converged(tangent, converged)

    return as_root(lambda x: objective.optimality(x, solution), solution.position, solve_tangent)


def as_root(
    condition: Callable[[PyTree], PyTree], found: PyTree, solve_tangent: Callable[..., PyTree]
) -> PyTree:
    """`found`, with the derivatives that keep `condition` zero there.

    `solve_tangent(product, rhs)` inverts the condition's Jacobian, which `product` multiplies by.
    """
    found = detached(found)
    residual, given = hoisted(condition, found)
    solve, needed = hoisted(
        lambda x, rhs: solve_tangent(jax.linearize(condition, x)[1], rhs), found, found
    )
    root = custom_jvp(lambda x, given, needed: x)

    @root.defjvp
    def _(primals: tuple[list[Array], ...], changes: tuple[list[Array], ...]) -> tuple[Any, Any]:
        x, (_, given, needed) = root(*primals), primals
        rhs = jax.jvp(lambda given: residual(*given, *x), (given,), (changes[1],))[1]
        return x, [-change for change in solve(*needed, *x, *rhs)]

    leaves, structure = jax.tree.flatten(found)
    return jax.tree.unflatten(structure, root(leaves, given, needed))


def nan_unless_converged(tangent: Array, converged: Array) -> Array:
    """The tangent, or NaN, in forward and reverse mode. Zeros stay, so a failure can be masked."""

    def mark(_: Product, tangent: Array) -> Array:
        return jnp.where(converged | (tangent == 0), tangent, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, mark, symmetric=True)
