"""The cost in observation space, for linear operators: x = x_b + B Gᵀ w.

Each step is a Gaussian analysis with the variances of Lorenc's eq. 33, found by preconditioned
CG from the last. B is only ever multiplied by, so it needs no square root.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.records import detached, record
from vqc.analysis.projection import Preconditioner, Projection
from vqc.analysis.ramp import Ramp, Stage
from vqc.analysis.result import Solved
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.linear import Product, conjugate_gradient
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.driver import Descent, descend
from vqc.minimisers.search.implicit import differentiable_solution
from vqc.minimisers.search.line_search import cost_rounding

_LOOSEST_FORCING = 0.1
_HARMLESS_RISE = 0.01  # in the cost, which is a log probability
_SLOWING = 3  # inner iterations, beyond those after the last factorisation, that call for another


class _Dual(Objective):
    """The cost as a function of w, with z = K w as its extra. Its gradient is with respect to z."""

    def __init__(self, projection: Projection, stage: Stage, inliers: Array) -> None:
        super().__init__(lambda w: (0, projection.multiply(w)), whitened=True, has_extra=True)
        self.projection, self.stage, self.inliers = projection, stage, inliers

    def at(self, position: Array) -> Point:
        z = self.projection.multiply(position)
        observed, slope = self.projection.penalty(
            self.projection.innovation - z, self.stage, self.inliers
        )
        return Point(position, position @ z / 2 + observed, position - slope, z)

    def blank_extra(self, position: Array) -> Array:
        return jnp.zeros_like(position)

    def optimality(self, position: Array, solution: Point) -> Array:
        return self.at(position).gradient

    def scale(self, z: Array) -> Array:
        residual = self.projection.innovation - z
        return jnp.sqrt(self.projection.weights(residual, self.stage, self.inliers))


class _ReweightingMemory(NamedTuple):
    z: Array  # where the last step began
    run: Array  # steps since momentum was last reset
    factors: Preconditioner
    stale: Array
    fresh_iterations: Array
    forcing: Array  # the share of its residual that the inner solve may leave


@record
class Reweighting(Minimiser):
    """Repeated Gaussian analyses, with Nesterov's momentum on where the weights are taken.

    An exact analysis without momentum cannot raise the cost. A step that does is taken again
    nearer to that ideal: otherwise its wrong weights would feed on themselves.
    """

    patience: ClassVar[int] = 10

    def needs_survey(self, objective: _Dual) -> bool:
        return False

    def start(self, objective: _Dual, position: Array) -> Any:
        blank = objective.projection.blank_preconditioner(position)
        loose = jnp.array(_LOOSEST_FORCING, position.dtype)
        return _ReweightingMemory(
            0 * position, jnp.int32(-1), blank, jnp.array(True), jnp.int32(0), loose
        )

    def propose(
        self, objective: _Dual, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        projection, z, begun = objective.projection, point.extra, memory.run >= 0
        move = z - memory.z
        run = jnp.where(begun & (point.gradient @ move < 0), memory.run + 1, 0)
        refused = begun & jnp.all(move == 0)
        forcing = jnp.minimum(memory.forcing * jnp.where(refused, 0.1, 2), _LOOSEST_FORCING)
        scale = objective.scale(z + (run / (run + 3)).astype(z.dtype) * move)
        factors = lax.cond(memory.stale, projection.preconditioner, lambda _: memory.factors, scale)

        def system(u: Array) -> Array:
            return u + scale * projection.multiply(scale * u)

        # With w = S u, the analysis is (I + S K S) u = S d. The bound is for weights that vanish.
        bound = 2 * scale * jnp.abs(projection.innovation - z) + 1
        guess = jnp.clip(safe_divide(point.position, scale), -bound, bound)
        rhs = scale * projection.innovation - system(guess)
        size = jnp.linalg.norm(rhs)
        target = forcing * size
        if projection.is_gaussian:
            target = jnp.minimum(goal.gradient_norm / 2, target)
        inner, _ = conjugate_gradient(
            system, rhs, target, goal.iterations, lambda r: projection.precondition(factors, r)
        )
        w = jnp.where(inner.curvature > 0, scale * (guess + inner.x), jnp.nan)
        slack = jnp.inf if projection.is_gaussian else _HARMLESS_RISE
        fresh = jnp.where(memory.stale, inner.iterations, memory.fresh_iterations)
        return (
            Trial(w, 0, slack + cost_rounding(point.cost)),
            _ReweightingMemory(
                z, run, factors, inner.iterations > fresh + _SLOWING, fresh, forcing
            ),
            log.waited(jnp.maximum(inner.iterations - 1, 0)),
        )

    def solve_tangent(
        self, objective: _Dual, solution: Point, product: Product, rhs: Array, units: Array
    ) -> Array:
        projection = detached(objective.projection)
        if projection.matrix is not None:
            return jnp.linalg.solve(jax.jacfwd(product)(solution.position), rhs)
        scale = jnp.maximum(detached(objective.scale(solution.extra)), 1e-2)
        factors = projection.preconditioner(scale)

        def solver(scale: Array) -> Any:
            def precondition(r: Array) -> Array:
                return scale * projection.precondition(factors, r / scale)

            return lambda product, rhs: _gmres(product, rhs, precondition)

        return lax.custom_linear_solve(product, rhs, solver(scale), solver(1 / scale))


def _gmres(product: Product, rhs: Array, precondition: Product) -> Array:
    eps = epsilon(rhs)
    x, _ = jax.scipy.sparse.linalg.gmres(
        product,
        rhs,
        tol=eps**0.7,
        restart=100,
        maxiter=20,
        M=precondition,
        solve_method="incremental",
    )
    solved = jnp.linalg.norm(product(x) - rhs) <= eps**0.4 * jnp.linalg.norm(rhs)
    return jnp.where(solved, x, jnp.nan)


def descend_in_observation_space(
    projection: Projection, minimiser: Reweighting, ramp: Ramp, history: bool, inliers: Any
) -> Descent:
    """Minimise over w. All but the `inliers` are left out of the first, Gaussian stage."""
    zero = jnp.zeros_like(projection.innovation)
    return descend(
        minimiser, lambda n: _Dual(projection, ramp.stage(n), inliers), zero, history, ramp.stages
    )


def solve_in_observation_space(
    projection: Projection, minimiser: Reweighting, ramp: Ramp, history: bool
) -> Solved:
    inliers = projection.problem.inliers(projection.innovation)
    descent = descend_in_observation_space(projection, minimiser, ramp, history, inliers)
    w = differentiable_solution(minimiser, _Dual(projection, Stage(), inliers), descent)
    increment = projection.increment(w)
    return Solved(increment, w @ projection.observe(increment) / 2, descent.status, descent.log)
