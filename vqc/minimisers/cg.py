"""Conjugate gradients inside Gauss-Newton outer loops."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._pytree import PyTree, assign, record, static
from vqc.minimisers.base import Goal, Log, Minimiser, Objective, Point, Step
from vqc.minimisers.line_search import backtrack, steepest_step
from vqc.minimisers.linear import Product, conjugate_gradient, solve_definite

_LOOSEST_INNER_TOLERANCE = 0.1


@record
class CG(Minimiser):
    """Preconditioned conjugate gradients on Hessian-vector products.

    Each outer loop minimises a quadratic model of the cost, as closely as the last model proved
    accurate. In an analysis the model is the Gauss-Newton one; for any other function it has the
    full Hessian. `iterations` counts the inner iterations.

    Args:
        preconditioner: Multiplies by a positive definite approximation of the inverse Hessian. It
            takes and returns a state, or in an analysis a control vector.
        max_inner_iterations: The most iterations before the model is renewed.
    """

    preconditioner: Callable[[PyTree], PyTree] | None = None
    max_inner_iterations: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner is not None and jax.tree_util.all_leaves([self.preconditioner]):
            assign(self, preconditioner=jax.tree_util.Partial(self.preconditioner))

    def start(self, objective: Objective, position: Array) -> tuple[Point, Any]:
        inner_tolerance = 0 if objective.quadratic else _LOOSEST_INNER_TOLERANCE
        return objective.at(position), jnp.array(inner_tolerance, position.dtype)

    def step(self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        position, cost, gradient = point
        size = jnp.linalg.norm(gradient)
        curvature = objective.curvature(position)
        target = jnp.minimum(jnp.maximum(memory * size, goal.gradient_norm / 2), size / 2)

        def note(log: Log, move: Array, residual: Array) -> Log:
            return log.extended(cost + move @ (gradient - residual) / 2, residual)

        limit = jnp.minimum(goal.iterations, self.max_inner_iterations or self.max_iterations)
        inner = conjugate_gradient(
            curvature, -gradient, target, limit, self._precondition(objective), note, log
        )
        direction = jnp.where(jnp.any(inner.x != 0), inner.x, steepest_step(point, inner.curvature))
        after = backtrack(objective, point, position + direction)
        # Eisenstat and Walker's rule: solve the next model as closely as this one was right.
        mismatch = jnp.linalg.norm(after.gradient + inner.residual) / size
        return Step(
            after,
            jnp.minimum(mismatch, _LOOSEST_INNER_TOLERANCE),
            inner.notes.amended(after.cost, after.gradient),
            jnp.abs(gradient @ direction),
            jnp.linalg.norm(direction),
        )

    def solve_tangent(
        self, objective: Objective, solution: Array, product: Product, rhs: Array
    ) -> Array:
        return solve_definite(product, rhs, self._precondition(objective))

    def _precondition(self, objective: Objective) -> Product | None:
        if (apply := self.preconditioner) is None:
            return None
        return lambda vector: ravel_pytree(apply(objective.unravel(vector)))[0]
