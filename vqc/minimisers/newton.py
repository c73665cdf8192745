"""Newton's rule with limited steps and bounds (Barwell 1992, §3.2)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import masked
from vqc._core.checks import checked
from vqc._core.records import PyTree, as_callable, assign, record, static
from vqc.errors import InputError
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.linear import Product
from vqc.minimisers.many.small_systems import solve_if_definite
from vqc.minimisers.objective import Objective, Point, blocked, per_parameter

_MOST_PARAMETERS = 20_000


class Proposal(NamedTuple):
    end: Array  # within the limits and the bounds
    direction: Array  # before it was cut to them
    definite: Array


@record
class Newton(Minimiser):
    """Newton's minimiser, on the full Hessian, for up to a few thousand parameters.

        δ = −(∇²J)⁻¹ ∇J

    Where the Hessian is not positive definite, it steps down the gradient instead. With `max_step`
    it is the limited Newton method of Barwell (1992, §3).

    Args:
        max_step: The most that each parameter may change in one step: a number, a pytree like the
            state, or a function that gives one from the state. A longer step is shortened as a
            whole.
        lower: Lower bounds: a number, or a pytree like the state.
        upper: Upper bounds, in the same form.
        tolerance: As for `vqc.LBFGS`.
        max_iterations: The most iterations allowed.

    >>> import jax.numpy as jnp, vqc
    >>> result = vqc.minimise(lambda x: jnp.exp(x) - 2 * x, 0.0, minimiser=vqc.Newton(0.5))
    >>> print(f"{result.state:.3f}")  # log 2
    0.693
    """

    max_step: PyTree | Callable[[PyTree], PyTree] = None
    lower: PyTree = None
    upper: PyTree = None
    max_iterations: int = static(default=200, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.max_step):
            for limit in jax.tree.leaves(self.max_step):
                checked(limit, "max_step", "positive", lambda x: x > 0)
        else:
            assign(self, max_step=as_callable(self.max_step, "max_step"))

    def start(self, objective: Objective, position: Array) -> None:
        require_few(position, "Newton")

    def propose(
        self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        position, state = point.position, objective.unravel(point.position)
        limit = self.max_step(state) if callable(self.max_step) else self.max_step
        proposal = limited_newton_step(
            position,
            point.gradient,
            jax.hessian(objective)(position),
            per_parameter(limit, jnp.inf, state, "max_step"),
            *(objective.box or (-jnp.inf, jnp.inf)),
        )
        return Trial(proposal.end), None, log

    def solve_tangent(
        self, objective: Objective, solution: Point, product: Product, rhs: Array, units: Array
    ) -> Array:
        matrix = jax.jacfwd(product)(solution.position)
        return units * jnp.linalg.solve(units[:, None] * matrix * units[None, :], units * rhs)


def require_few(position: Array, method: str) -> None:
    if position.size > _MOST_PARAMETERS:
        raise InputError(
            f"{method} would form a Hessian for {position.size:,} parameters; its limit is "
            f"{_MOST_PARAMETERS:,}. Use vqc.LBFGS() or vqc.CG()."
        )


def limited_newton_step(
    position: Array, gradient: Array, hessian: Array, limit: Array, lower: Any, upper: Any
) -> Proposal:
    """One step of Newton's rule, or of steepest descent, cut to the limits and the bounds."""

    def newton(fixed: Array) -> tuple[Array, Array]:
        return solve_if_definite(masked(hessian, ~fixed), jnp.where(fixed, 0, -gradient))

    held = blocked(position, -gradient, lower, upper)
    first, definite = newton(held)
    direction, _ = newton(held | blocked(position, first, lower, upper))
    downhill = _gradient_step(position, jnp.where(held, 0, gradient), hessian, limit)
    direction = jnp.where(definite, direction, downhill)
    direction = jnp.where(blocked(position, direction, lower, upper), 0, direction)

    bound = jnp.where(direction < 0, lower, upper)
    reach = jnp.where(direction == 0, jnp.inf, (bound - position) / direction)
    fraction = jnp.minimum(jnp.min(jnp.minimum(reach, limit / jnp.abs(direction))), 1)
    end = jnp.where(reach <= fraction, bound, position + fraction * direction)
    return Proposal(end, direction, definite)


def _gradient_step(position: Array, gradient: Array, hessian: Array, limit: Array) -> Array:
    """Each parameter's own Newton step or, where it curves the wrong way, as far as allowed."""
    diagonal = jnp.diagonal(hessian)
    own = jnp.where(diagonal == 0, jnp.maximum(jnp.abs(position), 1), jnp.abs(gradient / diagonal))
    length = jnp.where((diagonal <= 0) & jnp.isfinite(limit), limit, jnp.minimum(own, limit))
    return -jnp.sign(gradient) * length
