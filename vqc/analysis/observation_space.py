"""The cost in observation space, for linear operators: x = x_b + B Gᵀ w.

Each step is a Gaussian analysis with the variances of Lorenc's eq. 33, found by preconditioned
CG from the last. B is only ever multiplied by, so it needs no square root.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._arrays import epsilon, safe_divide
from vqc._pytree import detached, record, select
from vqc.analysis.projection import Preconditioner, Projection
from vqc.analysis.ramp import Ramp, Stage
from vqc.analysis.result import Solved
from vqc.minimisers.base import Goal, Log, Minimiser, Point, Step
from vqc.minimisers.driver import descend
from vqc.minimisers.implicit import differentiable_solution
from vqc.minimisers.linear import Product, conjugate_gradient

_INNER_TOLERANCE = 0.1
_HARMLESS_RISE = 0.01  # in the cost, which is a log probability
_SLOWING = 3  # inner iterations, beyond those after the last factorisation, that call for another


@dataclass(frozen=True)
class _Dual:
    """The cost as a function of w, given z = K w. Its gradient is taken with respect to z."""

    projection: Projection
    stage: Stage
    tame: Array

    def at(self, w: Array, z: Array) -> Point:
        observed, slope = jax.value_and_grad(self.projection.problem.penalty)(
            self.projection.innovation - z, self.stage, self.tame
        )
        return Point(w, w @ z / 2 + observed, w - slope)

    def scale(self, z: Array) -> Array:
        residual = self.projection.innovation - z
        return jnp.sqrt(self.projection.problem.weights(residual, self.stage, self.tame))


class _Memory(NamedTuple):
    z: Array
    last_move: Array
    run: Array  # steps since momentum was last reset
    factors: Preconditioner
    stale: Array
    fresh_iterations: Array
    inner_tolerance: Array


@record
class Reweighting(Minimiser):
    """Repeated Gaussian analyses, with Nesterov's momentum on where the weights are taken.

    An exact analysis without momentum cannot raise the cost. A step that does is taken again
    nearer to that ideal: otherwise its wrong weights would feed on themselves.
    """

    patience: ClassVar[int] = 10

    def start(self, objective: _Dual, position: Array) -> tuple[Point, Any]:
        z = objective.projection.multiply(position)
        shapes = jax.eval_shape(objective.projection.preconditioner, z)
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        zero = jnp.int32(0)
        loose = jnp.array(_INNER_TOLERANCE, z.dtype)
        memory = _Memory(z, 0 * z, zero, blank, jnp.array(True), zero, loose)
        return objective.at(position, z), memory

    def step(self, objective: _Dual, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        projection = objective.projection
        momentum = (memory.run / (memory.run + 3)).astype(memory.z.dtype)
        scale = objective.scale(memory.z + momentum * memory.last_move)
        factors = jax.lax.cond(
            memory.stale, lambda: projection.preconditioner(scale), lambda: memory.factors
        )

        def system(u: Array) -> Array:
            return u + scale * projection.multiply(scale * u)

        # With w = S u, the analysis is (I + S K S) u = S d. The bound is for weights that vanish.
        bound = 2 * scale * jnp.abs(projection.innovation - memory.z) + 1
        guess = jnp.clip(safe_divide(point.position, scale), -bound, bound)
        rhs = scale * projection.innovation - system(guess)
        size = jnp.linalg.norm(rhs)
        target = memory.inner_tolerance * size
        if projection.problem.is_gaussian:
            target = jnp.minimum(goal.gradient_norm / 2, target)
        inner = conjugate_gradient(
            system, rhs, target, goal.iterations, lambda r: projection.precondition(factors, r)
        )
        w = jnp.where(inner.curvature > 0, scale * (guess + inner.x), jnp.nan)
        z = projection.multiply(w)
        after = objective.at(w, z)

        slack = _HARMLESS_RISE + epsilon(z) ** (2 / 3) * jnp.abs(point.cost)
        rose = (after.cost > point.cost + slack) & (not projection.problem.is_gaussian)
        after, z = select(rose, (point, memory.z), (after, z))

        move = z - memory.z
        fresh = jnp.where(memory.stale, inner.iterations, memory.fresh_iterations)
        run = jnp.where(after.gradient @ move < 0, memory.run + 1, 0)
        stale = inner.iterations > fresh + _SLOWING
        tolerance = jnp.minimum(memory.inner_tolerance * jnp.where(rose, 0.1, 2), _INNER_TOLERANCE)
        return Step(
            after,
            _Memory(z, move, run, factors, stale, fresh, tolerance),
            log.waited(jnp.maximum(inner.iterations - 1, 0)).extended(after.cost, after.gradient),
            after.gradient @ after.gradient,
            jnp.array(jnp.inf, z.dtype),
        )

    def optimality(self, objective: _Dual, position: Array) -> Array:
        return objective.at(position, objective.projection.multiply(position)).gradient

    def solve_tangent(
        self, objective: _Dual, solution: Array, product: Product, rhs: Array
    ) -> Array:
        projection = detached(objective.projection)
        if projection.matrix is not None:
            return jnp.linalg.solve(jax.jacfwd(product)(solution), rhs)
        scale = jnp.maximum(detached(objective.scale(projection.multiply(solution))), 1e-2)
        factors = projection.preconditioner(scale)

        def solver(scale: Array) -> Any:
            def precondition(r: Array) -> Array:
                return scale * projection.precondition(factors, r / scale)

            return lambda product, rhs: _gmres(product, rhs, precondition)

        return jax.lax.custom_linear_solve(product, rhs, solver(scale), solver(1 / scale))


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


def solve_in_observation_space(
    projection: Projection, minimiser: Reweighting, ramp: Ramp, history: bool
) -> tuple[Solved, Array]:
    """The solution, and its coefficients w."""
    tame = projection.problem.tame(projection.innovation)
    descent = descend(
        minimiser,
        lambda number: _Dual(projection, ramp.stage(number), tame),
        jnp.zeros_like(projection.innovation),
        history,
        ramp.stages,
    )
    w = differentiable_solution(minimiser, _Dual(projection, Stage(), tame), descent)
    increment = projection.increment(w)
    return Solved(increment, w @ projection.observe(increment) / 2, descent.status, descent.log), w
