"""The derivative of a solution, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vqc._pytree import detached
from vqc.minimisers.base import Minimiser
from vqc.minimisers.driver import Descent
from vqc.minimisers.linear import Product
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
        return spoiled(minimiser.solve_tangent(objective, solution, product, rhs, own), converged)

    return jax.lax.custom_root(
        lambda position: objective.optimality(position, solution),
        solution.position,
        lambda _, found: found,
        solve_tangent,
    )


def spoiled(tangent: Array, converged: Array) -> Array:
    """NaN unless converged, in either mode. Zeros stay, so a failure can be masked out."""

    def spoil(_: Product, tangent: Array) -> Array:
        return jnp.where(converged | (tangent == 0), tangent, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, tangent, spoil, symmetric=True)
