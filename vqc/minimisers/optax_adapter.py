"""Any optax optimiser, under the driver."""

from typing import Any, ClassVar

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._arrays import epsilon
from vqc._pytree import record, static
from vqc.minimisers.base import Goal, Log, Minimiser, Objective, Point, Step


@record
class Optax(Minimiser):
    """Runs an optax optimiser, such as `Optax(optax.adam(0.05))`, on the state's own pytree.

    First-order methods close in slowly, so the default tolerance is looser than the others':
    6e-6 in float64, 5e-3 in float32.
    """

    optimiser: optax.GradientTransformation = static()
    max_iterations: int = static(default=10_000, kw_only=True)

    patience: ClassVar[int] = 1000  # momentum and warm-up make no steady progress

    def default_tolerance(self, position: Array) -> float:
        return epsilon(position) ** (1 / 3)

    def start(self, objective: Objective, position: Array) -> tuple[Point, Any]:
        return objective.at(position), self.optimiser.init(objective.unravel(position))

    def step(self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        gradient = objective.unravel(point.gradient)
        update, memory = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            memory,
            objective.unravel(point.position),
            value=point.cost,
            grad=gradient,
            value_fn=lambda state: objective(ravel_pytree(state)[0]),
        )
        after = objective.at(point.position + ravel_pytree(update)[0].astype(point.cost.dtype))
        unknown = jnp.array(jnp.inf, point.cost.dtype)  # a small step may be a small learning rate
        return Step(after, memory, log.extended(after.cost, after.gradient), unknown, unknown)
