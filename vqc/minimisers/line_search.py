"""Backtracking, to safeguard a step whose full length is usually right."""

import jax
import jax.numpy as jnp
from jax import Array

from vqc._arrays import epsilon
from vqc._pytree import select
from vqc.minimisers.base import Objective, Point

_SUFFICIENT = 1e-4
_MOST_TRIALS = 40


def backtrack(objective: Objective, point: Point, end: Array) -> Point:
    """The first point to lower the cost on the way back from `end`, or else `point` itself."""
    direction = end - point.position
    slope = point.gradient @ direction
    noise = epsilon(end) ** (2 / 3) * jnp.abs(point.cost)

    def attempt(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        _, length, trials, _ = carry
        trial = objective.at(jnp.where(trials == 0, end, point.position + length * direction))
        trial_slope = trial.gradient @ direction
        fell = trial.cost <= point.cost + _SUFFICIENT * length * slope
        # Near a minimum rounding hides the fall in cost, but not the change of slope.
        level = (trial.cost <= point.cost + noise) & (trial_slope <= -0.9 * slope)
        accepted = (fell | level) & jnp.isfinite(trial_slope)
        return trial, length * 0.4, trials + 1, accepted

    trial, _, _, accepted = jax.lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _MOST_TRIALS),
        attempt,
        (point, jnp.ones((), end.dtype), jnp.int32(0), jnp.array(False)),
    )
    return select(accepted, trial, point)


def steepest_step(point: Point, curvature: Array) -> Array:
    """A step down the gradient, given the curvature along its unit vector, free of units."""
    size = jnp.linalg.norm(point.gradient)
    length = size / jnp.abs(curvature)
    fallback = jnp.where(point.cost == 0, 1, jnp.abs(point.cost) / size)
    length = jnp.where(jnp.isfinite(length) & (length > 0), length, fallback)
    return -length * unit(point.gradient)


def unit(vector: Array) -> Array:
    size = jnp.linalg.norm(vector)
    return vector / jnp.where(size == 0, 1, size)
