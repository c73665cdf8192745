"""Limited-memory BFGS (Nocedal and Wright 2006, algorithm 7.4), within bounds."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vqc._core.arrays import norm, safe_divide
from vqc._core.checks import whole
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, record, static
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.line_search import FAR, steepest_step


class _Pairs(NamedTuple):
    position: Array  # where the last step began, and the gradient there
    gradient: Array
    moves: Array  # recent steps and the changes of gradient over them, in a ring
    changes: Array
    weights: Array
    steps: Array  # how many the ring has been given


@record
class LBFGS(Minimiser):
    """The limited-memory BFGS minimiser (Nocedal and Wright 2006). It is the default.

    It needs only gradients, and suits any number of parameters. It rescales them if their units are
    mixed.

    Args:
        memory: How many recent steps approximate the Hessian.
        lower: Lower bounds: a number, or a pytree like the state.
        upper: Upper bounds, in the same form.
        tolerance: The factor by which the gradient must fall, and the share of the cost that may be
            left to gain. The default is near the limit of the precision: 2e-12 in float64.
        max_iterations: The most iterations allowed.

    >>> import vqc
    >>> result = vqc.minimise(lambda x: (x - 3) ** 2, 0.0, minimiser=vqc.LBFGS(upper=2.0))
    >>> print(result.state, result.message)
    2.0 Converged.
    """

    memory: int = static(default=10)
    lower: PyTree = None
    upper: PyTree = None

    patience: ClassVar[int] = 20  # its gradient does not fall steadily
    needs_units: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.memory, "memory")

    def start(self, objective: Objective, position: Array) -> _Pairs:
        ring = jnp.zeros((self.memory, position.size), position.dtype)
        return _Pairs(position, jnp.zeros_like(position), ring, ring, ring[:, 0], jnp.int32(0))

    def propose(
        self, objective: Objective, point: Point, memory: _Pairs, log: Log, goal: Goal
    ) -> tuple[Trial, _Pairs, Log]:
        units, free, slope = goal.units, objective.free(point), objective.slope(point)
        move = jnp.where(free, point.position - memory.position, 0)
        change = jnp.where(free, point.gradient - memory.gradient, 0)
        # A step that found no positive curvature would corrupt the model: start it afresh.
        curved, newest = move @ change > 0, memory.steps % self.memory
        steps = memory.steps + 1
        # Empty places have no weight. To skip them, an accelerator would wait for the host.
        filled = jnp.minimum(steps, self.memory) if on_cpu() else int(self.memory)
        moves, changes = memory.moves.at[newest].set(move), memory.changes.at[newest].set(change)
        weights = jnp.where(curved, memory.weights.at[newest].set(safe_divide(1, move @ change)), 0)

        def back(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (vector, shares), i = carry, (newest - age) % self.memory
            share = weights[i] * (moves[i] @ vector)
            return vector - share * changes[i], shares.at[i].set(share)

        def forth(count: Array, vector: Array) -> Any:
            i = (steps - filled + count) % self.memory
            return vector + (shares[i] - weights[i] * (changes[i] @ vector)) * moves[i]

        vector, shares = lax.fori_loop(0, filled, back, (-slope, 0 * weights))
        scale = move @ change / jnp.sum((units * change) ** 2)
        step = jnp.where(free, lax.fori_loop(0, filled, forth, scale * units * (units * vector)), 0)
        modelled = curved & (slope @ step < 0) & jnp.isfinite(slope @ step)
        # A log-likelihood and its curvature both grow with the number of data.
        cautious = 1 / jnp.maximum(norm(units * slope), jnp.abs(point.cost) / 5)
        longest = 1 if objective.absolute_tolerance is None else cautious
        step = jnp.where(modelled, step, steepest_step(point.cost, slope, units, longest))
        memory = _Pairs(point.position, point.gradient, moves, changes, weights, steps)
        return Trial(point.position + step, FAR), memory, log
