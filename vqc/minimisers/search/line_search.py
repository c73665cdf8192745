"""The one line search: Wolfe's conditions, along a path that bends at the bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vqc._core.arrays import epsilon
from vqc._core.records import select
from vqc.minimisers.base import Trial
from vqc.minimisers.objective import Objective, Point

_SUFFICIENT, _FLATTER = 1e-4, 0.9
_DEGENERATE = 0.2  # on x**n, for any n over 2, Newton's step leaves more of the slope than this
_MOST_TRIALS = 40
FAR = 1e20  # as a multiple of a step, no limit


def cost_rounding(cost: Array) -> Array:
    """What rounding may add to a cost that is a long sum."""
    return epsilon(cost) ** (2 / 3) * jnp.abs(cost)


class LineSearch(NamedTuple):
    """The state of a search from a point towards a trial's end."""

    best: Point
    position: Array  # the next to try, before it is clipped to the bounds
    length: Array  # of the step to there, as a multiple of the trial's
    short: Array  # the longest known to fall short, and the shortest known to overshoot
    long: Array
    trials: Array
    ended: Array

    @classmethod
    def begun(cls, point: Point, trial: Trial) -> "LineSearch":
        one = jnp.ones_like(point.cost)
        return cls(point, trial.end, one, 0 * one, jnp.inf * one, jnp.int32(0), jnp.array(False))

    def narrowed(self, point: Point, trial: Trial, found: Point) -> "LineSearch":
        """The state once the cost has been `found` at `position`."""
        move = found.position - point.position
        moving = jnp.where(found.position == self.position, move, 0)
        first, last, rise = point.gradient @ move, found.gradient @ moving, found.cost - point.cost
        # Near a minimum rounding hides the fall in cost, but not the change of slope.
        level = (rise <= cost_rounding(point.cost)) & (last <= -_FLATTER * first)
        lower = (rise < _SUFFICIENT * jnp.minimum(first, 0)) | level
        taken = jnp.where(trial.longest > 0, lower, rise <= trial.allowance)
        taken &= jnp.isfinite(found.cost) & jnp.isfinite(found.gradient @ move)
        taken &= (self.short == 0) | (found.cost <= self.best.cost + cost_rounding(point.cost))
        flatter = jnp.where(trial.thorough, _DEGENERATE * (self.short == 0), _FLATTER)
        steep = (last <= flatter * first) & (self.length < trial.longest)
        short, long = select(taken, (self.length, self.long), (self.short, self.length))

        parabola = jnp.nan_to_num(first / (first - rise) / 2)  # its minimum, as a share of the step
        back = jnp.where(short > 0, (short + long) / 2, long * jnp.clip(parabola, 0.1, 0.5))
        back = jnp.where((short == 0) & (first == 0), long / 2, back)
        length = jnp.where(jnp.isinf(long), jnp.minimum(4 * short, trial.longest), back)
        position, trials = point.position + length * (trial.end - point.position), self.trials + 1
        ended = (taken & ~steep) | (trial.longest == 0) | jnp.all(move == 0)
        ended |= trials >= _MOST_TRIALS
        best = select(taken, found, self.best)
        return LineSearch(best, position, length, short, long, trials, ended)


def search(objective: Objective, point: Point, trial: Trial) -> Point:
    """A lower point on the way to `trial.end` or beyond, or else `point` itself."""

    def attempt(now: LineSearch) -> LineSearch:
        return now.narrowed(point, trial, objective.at(objective.clipped(now.position)))

    return lax.while_loop(lambda now: ~now.ended, attempt, LineSearch.begun(point, trial)).best


def steepest_step(cost: Array, gradient: Array, units: Any, longest: Any = jnp.inf) -> Array:
    """A step down the gradient in these units, as far as would bring a parabola to a cost of 0."""
    scaled = units * gradient
    length = 2 * jnp.where(cost == 0, 1, jnp.abs(cost)) / (scaled @ scaled)
    return -jnp.nan_to_num(jnp.minimum(length, longest)) * scaled * units
