"""Damped Gauss-Newton steps, for least squares."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon, masked
from vqc._core.records import PyTree, record
from vqc.minimisers.base import Goal, Log, Minimiser, Trial
from vqc.minimisers.many.small_systems import solve_if_definite
from vqc.minimisers.newton import require_few
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.line_search import cost_rounding

_FIRST_DAMPING = 1e-2
_FADING = 0.95


@record
class LevenbergMarquardt(Minimiser):
    """The minimiser for least squares: the function returns residuals r, and the cost is ½ Σ r².

        (JᵀJ + λ D) δ = −Jᵀ r

    gives each step δ, where J is the Jacobian of r. D follows the diagonal of JᵀJ, so units cancel
    (Moré 1978), and λ follows how well the last step was predicted (Nielsen 1999). The residuals
    may be any pytree. It suits up to a few thousand parameters. The arguments are those of
    `vqc.LBFGS`, but for `memory`.

    >>> import vqc
    >>> fit = vqc.minimise(lambda x: x**2 - 9, 1.0, minimiser=vqc.LevenbergMarquardt())
    >>> print(f"{fit.state:.3f}")
    3.000
    """

    lower: PyTree = None
    upper: PyTree = None

    patience: ClassVar[int] = 12  # refused steps raise the damping

    def start(self, objective: Objective, position: Array) -> Any:
        require_few(position, "LevenbergMarquardt")
        one = jnp.ones((), position.dtype)
        return _FIRST_DAMPING * one, 2 * one, jnp.zeros_like(position), 0 * one, jnp.nan * one

    def propose(
        self, objective: Objective, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        damping, growth, diagonal, last_cost, forecast = memory
        position, cost, gradient, _ = point
        ratio = jnp.where(forecast > cost_rounding(cost), (last_cost - cost) / forecast, 1)
        refused = (ratio <= 0) | (forecast <= 0)
        damping *= jnp.where(refused, growth, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3))
        damping = jnp.maximum(damping, epsilon(cost) ** 2)

        identity = jnp.eye(position.size, dtype=position.dtype)
        matrix = objective.gauss_newton_matrix(position)
        diagonal = jnp.maximum(_FADING * diagonal, jnp.abs(jnp.diag(matrix)))
        units = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        scaled = masked(units[:, None] * matrix * units[None, :], objective.free(point))
        step, definite = solve_if_definite(
            scaled + damping * identity, -units * objective.slope(point)
        )
        end = objective.clipped(position + jnp.where(definite, units * step, 0))
        step = end - position
        forecast = -step @ (gradient + matrix @ step / 2)
        memory = damping, jnp.where(refused, 2 * growth, 2), diagonal, cost, forecast
        return Trial(end, 0, cost_rounding(cost)), memory, log
