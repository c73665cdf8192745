"""Conjugate gradients inside Gauss-Newton outer loops."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import norm
from vqc._core.records import PyTree, as_callable, assign, record, replace, static
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.linear import CGIterate, Product, conjugate_gradient, solve_definite
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.line_search import FAR, steepest_step

_LOOSEST_FORCING = 0.1
_NUDGE = 1e-2  # in sds of the background


@record
class CG(Minimiser):
    """The conjugate-gradient minimiser (Hestenes and Stiefel 1952), with outer loops.

    Each outer loop minimises a quadratic approximation of the cost, using only products with its
    Hessian. In an analysis that is the Gauss-Newton Hessian, which makes this incremental 4D-Var
    (Courtier, Thépaut and Hollingsworth 1994). For any other function it is the full Hessian. The
    result's `iterations` counts the inner iterations.

    Args:
        preconditioner: A function that multiplies by a positive definite approximation of the
            inverse Hessian. It takes and returns a state or, in an analysis, a control vector.
        max_inner_iterations: The most iterations in one outer loop.
        tolerance: As for `vqc.LBFGS`.
        max_iterations: The most inner iterations in all.

    >>> import vqc
    >>> result = vqc.minimise(lambda x: (x - 2) ** 2, 0.0, minimiser=vqc.CG())
    >>> print(f"{result.state:.3f}")
    2.000
    """

    preconditioner: Callable[[PyTree], PyTree] | None = None
    max_inner_iterations: int | None = static(default=None)

    needs_units: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner is not None:
            assign(self, preconditioner=as_callable(self.preconditioner, "The preconditioner"))

    def needs_survey(self, objective: Objective) -> bool:
        return not (objective.whitened and (objective.quadratic or self.tolerance is not None))

    def start(self, objective: Objective, position: Array) -> Any:
        """The gradient that the last model forecast, and the norm of the one it began with."""
        return jnp.zeros_like(position), jnp.zeros((), position.dtype)

    def propose(
        self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        gradient, free = objective.slope(point), objective.free(point)
        size, curvature = norm(gradient), objective.curvature(point.position)
        # Eisenstat and Walker's rule: solve this model as closely as the last one was right.
        forcing = jnp.fmin(norm(gradient - memory[0]) / memory[1], _LOOSEST_FORCING)
        forcing = jnp.where(objective.quadratic & (memory[1] == 0), 0, forcing)
        target = jnp.minimum(jnp.maximum(forcing * size, goal.gradient_norm / 2), size / 2)
        precondition = self._precondition(objective) or (lambda r: goal.units * (goal.units * r))

        def note(log: Log, now: CGIterate) -> Log:
            return log.extended(point.cost + now.x @ (gradient - now.residual) / 2, now.residual)

        inner, after = conjugate_gradient(
            lambda vector: jnp.where(free, curvature(vector), 0),
            -gradient,
            target,
            jnp.minimum(goal.iterations, self.max_inner_iterations or self.max_iterations),
            lambda residual: jnp.where(free, precondition(residual), 0),
            note,
            log,
        )
        found = jnp.any(inner.x != 0)
        step = jnp.where(found, inner.x, steepest_step(point.cost, gradient, goal.units, 1))
        # With no gradient at all, this may be a maximum: a small step to one side will tell.
        step = jnp.where(size == 0, _NUDGE * jnp.cos(jnp.arange(step.size, dtype=step.dtype)), step)
        longest = jnp.where(size == 0, 0, jnp.where(inner.curvature > 0, 1, FAR))
        trial = Trial(point.position + step, longest)
        log = replace(after, iterations=jnp.maximum(after.iterations - 1, log.iterations))
        return trial, (-inner.residual, size), log

    def solve_tangent(
        self, objective: Objective, solution: Point, product: Product, rhs: Array, units: Array
    ) -> Array:
        if self.preconditioner is None:
            return super().solve_tangent(objective, solution, product, rhs, units)
        return solve_definite(product, rhs, self._precondition(objective))

    def _precondition(self, objective: Objective) -> Product | None:
        if (apply := self.preconditioner) is None:
            return None
        return lambda vector: ravel_pytree(apply(objective.unravel(vector)))[0]
