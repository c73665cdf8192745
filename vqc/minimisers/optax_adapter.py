"""Any optax optimiser, under the driver."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import lazy_loader
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon
from vqc._core.records import record, static
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.objective import Objective, Point

if TYPE_CHECKING:
    import optax
else:
    optax = lazy_loader.load("optax")  # it is slow to load, and seldom needed


@record
class Optax(Minimiser):
    """Any optax optimiser as a minimiser, such as Adam for a neural network's weights.

    First-order methods close in slowly. So by default the test of convergence takes over once the
    gradient has fallen by 6e-6 in float64, or 5e-3 in float32. That test takes the curvature from
    differences of gradients if the cost has no second derivative.

    Args:
        optimiser: An optax `GradientTransformation`. It sees the state's own pytree.
        tolerance: As for `vqc.LBFGS`, but for the default.
        max_iterations: The most steps allowed.

    >>> import optax, vqc
    >>> adam = vqc.Optax(optax.adam(0.1))
    >>> print(f"{vqc.minimise(lambda x: (x - 3) ** 2, 0.0, minimiser=adam).state:.1f}")
    3.0
    """

    optimiser: "optax.GradientTransformation" = static()
    max_iterations: int = static(default=10_000, kw_only=True)

    patience: ClassVar[int] = 1000  # momentum and warm-up make no steady progress

    def default_tolerance(self, position: Array) -> float:
        return epsilon(position) ** (1 / 3)

    def start(self, objective: Objective, position: Array) -> Any:
        return jax.tree.map(jnp.asarray, self.optimiser.init(objective.unravel(position)))

    def propose(
        self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        gradient = objective.unravel(objective.slope(point))
        update, memory = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            memory,
            objective.unravel(point.position),
            value=point.cost,
            grad=gradient,
            value_fn=lambda state: objective(ravel_pytree(state)[0]),
        )
        return Trial(point.position + ravel_pytree(update)[0], 0, jnp.inf), memory, log
