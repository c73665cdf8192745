"""Limited-memory BFGS."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vqc._pytree import record, select, static
from vqc.minimisers.base import Goal, Log, Minimiser, Objective, Point, Step
from vqc.minimisers.line_search import steepest_step, unit


@record
class LBFGS(Minimiser):
    """optax's L-BFGS and zoom line search.

    Args:
        memory: How many recent steps model the Hessian.
    """

    memory: int = static(default=10)

    patience: ClassVar[int] = 20  # its gradient does not fall steadily

    def start(self, objective: Objective, position: Array) -> tuple[Point, Any]:
        point = objective.at(position)
        # optax's first step has length 1, in whatever units; the curvature gives a natural one.
        along = unit(point.gradient)
        first = steepest_step(point, along @ objective.curvature(position)(along))
        scale = jnp.linalg.norm(first) / jnp.linalg.norm(point.gradient)
        return point, (optax.scale_by_lbfgs(self.memory).init(position), scale)

    def step(self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        model, scale = memory
        position, cost, gradient = point
        ascent, updated = optax.scale_by_lbfgs(self.memory).update(gradient, model, position)
        modelled = (model.count > 0) & (gradient @ ascent > 0) & jnp.all(jnp.isfinite(ascent))
        direction = -jnp.where(modelled, ascent, scale * gradient)

        search = optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one")
        move, searched = search.update(
            direction,
            search.init(position),
            position,
            value=cost,
            grad=gradient,
            value_fn=objective,
        )
        trial = Point(position + move, searched.value.astype(cost.dtype), searched.grad)
        accepted = (trial.cost <= cost + 1e-6 * jnp.abs(cost)) & jnp.isfinite(move @ trial.gradient)
        after = select(accepted, trial, point)

        # A step that found no positive curvature would corrupt the model: start it afresh.
        change = after.gradient - gradient
        curved = move @ change > 0
        count = jnp.where(curved, updated.count, 0)
        weights = jnp.where(curved, updated.weights_memory, 0)
        moved = jnp.linalg.norm(after.position - position) / jnp.linalg.norm(gradient)
        scale = jnp.where(
            curved, move @ change / (change @ change), jnp.where(moved > 0, moved, scale)
        )
        return Step(
            after,
            jax.tree.map(
                lambda new, old: new.astype(old.dtype),
                (updated._replace(count=count, weights_memory=weights), scale),
                memory,
            ),
            log.extended(after.cost, after.gradient),
            -gradient @ direction,
            jnp.linalg.norm(direction),
        )
