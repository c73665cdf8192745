"""Newton's rule with limited steps and bounds (Barwell 1992, §3.2)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._arrays import checked, concrete, epsilon, masked
from vqc._pytree import PyTree, assign, record, static
from vqc.errors import InputError
from vqc.minimisers.base import Goal, Log, Minimiser, Objective, Point, Step
from vqc.minimisers.line_search import backtrack
from vqc.minimisers.linear import Product
from vqc.minimisers.small_systems import solve_if_definite

_MOST_PARAMETERS = 20_000


class Proposal(NamedTuple):
    end: Array  # within the limits and the bounds
    direction: Array  # before it was cut to them
    definite: Array


@record
class Newton(Minimiser):
    """Newton's rule on the full Hessian, for up to a few thousand parameters.

    Where the Hessian is not positive definite, it steps down the gradient instead. Limits and
    bounds are each a number, or a pytree like the state.

    Args:
        max_step: The most that each parameter may change in one step, or a function that gives
            this from the state. A step that exceeds it is shortened as a whole.
        lower: Lower bounds.
        upper: Upper bounds.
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
        elif jax.tree_util.all_leaves([self.max_step]):
            assign(self, max_step=jax.tree_util.Partial(self.max_step))
        if self.lower is not None and self.upper is not None:
            lower, upper = (concrete(ravel_pytree(b)[0]) for b in (self.lower, self.upper))
            if lower is None or upper is None:
                return
            comparable = lower.size == upper.size or 1 in (lower.size, upper.size)
            if comparable and not (lower <= upper).all():
                raise InputError("A lower bound is above its upper bound.")

    def start(self, objective: Objective, position: Array) -> tuple[Point, Any]:
        if position.size > _MOST_PARAMETERS:
            raise InputError(
                f"Newton would form a Hessian for {position.size:,} parameters; its limit is "
                f"{_MOST_PARAMETERS:,}. Use vqc.LBFGS() or vqc.CG()."
            )
        point = objective.at(jnp.clip(position, *self._bounds(objective, position)))
        return self._projected(objective, point), point

    def step(self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        position, _, gradient = memory  # with the components that a bound blocks
        limit = self.max_step
        if callable(limit):
            limit = limit(objective.unravel(position))
        proposal = limited_newton_step(
            position,
            gradient,
            jax.hessian(objective)(position),
            _per_parameter(limit, jnp.inf, objective, position, "max_step"),
            *self._bounds(objective, position),
        )
        after = backtrack(objective, memory, proposal.end)
        projected = self._projected(objective, after)
        return Step(
            projected,
            after,
            log.extended(after.cost, projected.gradient),
            jnp.abs(gradient @ proposal.direction),
            jnp.linalg.norm(proposal.direction),
        )

    def is_minimum(self, objective: Objective, point: Point) -> Array:
        lower, upper = self._bounds(objective, point.position)
        inside = (point.position > lower) & (point.position < upper)
        hessian = masked(jax.hessian(objective)(point.position), inside)
        # The allowance lets a flat direction pass: a valley floor is still a minimum.
        diagonal = jnp.abs(jnp.diag(hessian))
        allowance = jnp.where(diagonal > 0, epsilon(hessian) ** 0.5 * diagonal, 1)
        return solve_if_definite(hessian + jnp.diag(allowance), diagonal)[1]

    def optimality(self, objective: Objective, position: Array) -> Array:
        lower, upper = self._bounds(objective, position)
        gradient = jax.grad(objective)(position)
        bound = jnp.where(gradient > 0, lower, upper)
        return jnp.where(blocked(position, -gradient, lower, upper), position - bound, gradient)

    def solve_tangent(
        self, objective: Objective, solution: Array, product: Product, rhs: Array
    ) -> Array:
        return jnp.linalg.solve(jax.jacfwd(product)(solution), rhs)

    def _bounds(self, objective: Objective, position: Array) -> tuple[Array, Array]:
        return (
            _per_parameter(self.lower, -jnp.inf, objective, position, "lower"),
            _per_parameter(self.upper, jnp.inf, objective, position, "upper"),
        )

    def _projected(self, objective: Objective, point: Point) -> Point:
        held = blocked(point.position, -point.gradient, *self._bounds(objective, point.position))
        return point._replace(gradient=jnp.where(held, 0, point.gradient))


def limited_newton_step(
    position: Array, gradient: Array, hessian: Array, limit: Array, lower: Array, upper: Array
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


def blocked(position: Array, direction: Array, lower: Array, upper: Array) -> Array:
    return ((position <= lower) & (direction < 0)) | ((position >= upper) & (direction > 0))


def _gradient_step(position: Array, gradient: Array, hessian: Array, limit: Array) -> Array:
    """Each parameter's own Newton step or, where it curves the wrong way, as far as allowed."""
    diagonal = jnp.diagonal(hessian)
    own = jnp.where(diagonal == 0, jnp.maximum(jnp.abs(position), 1), jnp.abs(gradient / diagonal))
    length = jnp.where((diagonal <= 0) & jnp.isfinite(limit), limit, jnp.minimum(own, limit))
    return -jnp.sign(gradient) * length


def _per_parameter(
    setting: PyTree, default: float, objective: Objective, position: Array, name: str
) -> Array:
    """Spread a number, or a pytree that is a prefix of the state's, over the flat vector."""

    def spread(value: Any, part: PyTree) -> list[Array]:
        value = jnp.asarray(default if value is None else value, position.dtype)
        return [jnp.broadcast_to(value, leaf.shape) for leaf in jax.tree.leaves(part)]

    state = objective.unravel(position)
    try:
        if isinstance(state, jax.Array):
            return ravel_pytree(spread(setting, state))[0]
        return ravel_pytree(jax.tree.map(spread, setting, state, is_leaf=lambda x: x is None))[0]
    except ValueError as error:
        raise InputError(f"Newton's {name} must be a number, or shaped like the state.") from error
