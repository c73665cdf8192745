"""The one line search: Wolfe's conditions, along a path that bends at the bounds."""

from typing import Any, NamedTuple

from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.backend import while_loop, xp
from vqc._core.records import select
from vqc.minimisers.base import Trial
from vqc.minimisers.objective import Objective, Point

_SUFFICIENT, _FLATTER = 1e-4, 0.9
_DEGENERATE = 0.2  # on x**n, for any n over 2, Newton's step leaves more of the slope than this
_MOST_TRIALS = 40
FAR = 1e20  # as a multiple of a step, no limit


def cost_rounding(cost: Array) -> Array:
    """What rounding may add to a cost that is a long sum."""
    return epsilon(cost) ** (2 / 3) * xp.abs(cost)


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
        one = xp.ones_like(point.cost)
        return cls(point, trial.end, one, 0 * one, xp.inf * one, xp.int32(0), xp.array(False))

    def narrowed(self, point: Point, trial: Trial, found: Point) -> "LineSearch":
        """The state once the cost has been `found` at `position`."""
        move = found.position - point.position
        moving = xp.where(found.position == self.position, move, 0)
        first, last, rise = point.gradient @ move, found.gradient @ moving, found.cost - point.cost
        # Near a minimum rounding hides the fall in cost, but not the change of slope.
        level = (rise <= cost_rounding(point.cost)) & (last <= -_FLATTER * first)
        lower = (rise < _SUFFICIENT * xp.minimum(first, 0)) | level
        taken = xp.where(trial.longest > 0, lower, rise <= trial.allowance)
        taken &= xp.isfinite(found.cost) & xp.isfinite(found.gradient @ move)
        taken &= (self.short == 0) | (found.cost <= self.best.cost + cost_rounding(point.cost))
        flatter = xp.where(trial.thorough, _DEGENERATE * (self.short == 0), _FLATTER)
        steep = (last <= flatter * first) & (self.length < trial.longest)
        short, long = select(taken, (self.length, self.long), (self.short, self.length))

        parabola = xp.nan_to_num(first / (first - rise) / 2)  # its minimum, as a share of the step
        back = xp.where(short > 0, (short + long) / 2, long * xp.clip(parabola, 0.1, 0.5))
        back = xp.where((short == 0) & (first == 0), long / 2, back)
        length = xp.where(xp.isinf(long), xp.minimum(4 * short, trial.longest), back)
        position, trials = point.position + length * (trial.end - point.position), self.trials + 1
        ended = (taken & ~steep) | (trial.longest == 0) | xp.all(move == 0)
        ended |= trials >= _MOST_TRIALS
        best = select(taken, found, self.best)
        return LineSearch(best, position, length, short, long, trials, ended)


def search(objective: Objective, point: Point, trial: Trial) -> Point:
    """A lower point on the way to `trial.end` or beyond, or else `point` itself."""

    def attempt(now: LineSearch) -> LineSearch:
        return now.narrowed(point, trial, objective.at(objective.clipped(now.position)))

    return while_loop(lambda now: ~now.ended, attempt, LineSearch.begun(point, trial)).best


def steepest_step(cost: Array, gradient: Array, units: Any, longest: Any = xp.inf) -> Array:
    """Down the gradient in the given units, as far as would bring a parabola to a cost of 0."""
    scaled = units * gradient
    length = 2 * xp.where(cost == 0, 1, xp.abs(cost)) / (scaled @ scaled)
    return -xp.nan_to_num(xp.minimum(length, longest)) * scaled * units
