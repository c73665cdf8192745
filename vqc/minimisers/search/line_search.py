"""The one line search: Wolfe's conditions, along a path that bends at the bounds."""

from typing import Any, NamedTuple

from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.backend import while_loop, xp
from vqc._core.records import select
from vqc.minimisers.base import Trial
from vqc.minimisers.objective import Point

_SUFFICIENT, _FLATTER = 1e-4, 0.9
_DEGENERATE = 0.2  # on x**n, for any n over 2, Newton's step leaves more of the slope than this
_MOST_TRIALS = 40
FAR = 1e20  # as a multiple of a step, no limit


class _Search(NamedTuple):
    best: Point
    length: Array  # the next to try
    short: Array  # the longest known to fall short, and the shortest known to overshoot
    long: Array
    trials: Array
    ended: Array


def cost_rounding(cost: Array) -> Array:
    """What rounding may add to a cost that is a long sum."""
    return epsilon(cost) ** (2 / 3) * xp.abs(cost)


def search(objective: Any, point: Point, trial: Trial) -> Point:
    """A lower point on the way to `trial.end` or beyond, or else `point` itself."""
    direction = trial.end - point.position

    def attempt(now: _Search) -> _Search:
        position = xp.where(now.length == 1, trial.end, point.position + now.length * direction)
        found = objective.at(objective.clipped(position))
        move = found.position - point.position
        moving = xp.where(found.position == position, move, 0)
        first, last, rise = point.gradient @ move, found.gradient @ moving, found.cost - point.cost
        # Near a minimum rounding hides the fall in cost, but not the change of slope.
        level = (rise <= cost_rounding(point.cost)) & (last <= -_FLATTER * first)
        lower = (rise < _SUFFICIENT * xp.minimum(first, 0)) | level
        taken = xp.where(trial.longest > 0, lower, rise <= trial.allowance)
        taken &= xp.isfinite(found.cost) & xp.isfinite(found.gradient @ move)
        taken &= (now.short == 0) | (found.cost <= now.best.cost + cost_rounding(point.cost))
        flatter = xp.where(trial.thorough, _DEGENERATE * (now.short == 0), _FLATTER)
        steep = (last <= flatter * first) & (now.length < trial.longest)
        short, long = (
            xp.where(taken, now.length, now.short),
            xp.where(taken, now.long, now.length),
        )

        parabola = xp.nan_to_num(first / (first - rise) / 2)  # its minimum, as a share of the step
        back = xp.where(short > 0, (short + long) / 2, long * xp.clip(parabola, 0.1, 0.5))
        back = xp.where((short == 0) & (first == 0), long / 2, back)
        length = xp.where(xp.isinf(long), xp.minimum(4 * short, trial.longest), back)
        ended = (taken & ~steep) | (trial.longest == 0) | xp.all(move == 0)
        return _Search(select(taken, found, now.best), length, short, long, now.trials + 1, ended)

    one = xp.ones_like(point.cost)
    start = _Search(point, one, 0 * one, xp.inf * one, xp.int32(0), xp.array(False))
    return while_loop(lambda now: ~now.ended & (now.trials < _MOST_TRIALS), attempt, start).best


def steepest_step(cost: Array, gradient: Array, units: Any, longest: Any = xp.inf) -> Array:
    """Down the gradient in the given units, as far as would bring a parabola to a cost of 0."""
    scaled = units * gradient
    length = 2 * xp.where(cost == 0, 1, xp.abs(cost)) / (scaled @ scaled)
    return -xp.nan_to_num(xp.minimum(length, longest)) * scaled * units
