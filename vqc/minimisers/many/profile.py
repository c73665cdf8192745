"""One end of a profile-likelihood interval, as MINUIT's MINOS finds it, for a block of problems.

One parameter is held while the others are fitted again. It is moved by Newton's rule on the square
root of the rise in cost, which is nearly straight, and by bisection where that fails.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc.minimisers.many.scoring import RUNNING, Measure, Search, advance, begin, chosen
from vqc.minimisers.status import Status, first_status

_ACCURACY = 0.01  # of the root, before a last step
_MOST_ROUNDS = 40
_ENDLESS = 1e6  # times the parabolic error: no end was found


class ProfileGoal(NamedTuple):
    """Which end is sought, and from what best fit. The problems are along the last axis."""

    best: Array
    cost: Array
    lower: Array
    upper: Array
    held: Array  # true for the one parameter
    reach: Array  # where a parabola would put the end, relative to the best position
    root: Array  # of twice the rise in cost at the end


class Profile(NamedTuple):
    status: Array
    goal: ProfileGoal
    search: Search
    rounds: Array
    inside: Array  # the farthest distance known to be within the interval
    outside: Array
    last: Array  # the position of the latest good fit
    end: Array


def profile_goal(
    best: Array,
    cost: Array,
    bounds: tuple[Array, Array],
    covariance: Array,
    inverse: Array,
    end: Array,
    sds: Any,
) -> tuple[ProfileGoal, Array]:
    """Return the goal for end number 2 × parameter + side, and whether it can be sought.

    `inverse` is the diagonal of the Hessian's inverse. With weights that is not the variance, and
    the rise in cost that marks the end is scaled by their ratio.
    """
    number, side = end // 2, (2 * (end % 2) - 1).astype(best.dtype)
    held = (jnp.arange(len(best)) == number)[:, None] & (best == best)
    column, variance = covariance[number], covariance[number, number]
    ratio = jnp.where(inverse[number] > 0, variance / inverse[number], 1)
    reach = side * sds * column / jnp.sqrt(variance)[None]
    goal = ProfileGoal(best, cost, *bounds, held, reach, sds * jnp.sqrt(ratio))
    return goal, (variance > 0) & jnp.isfinite(variance)


def _own(goal: ProfileGoal, values: Array) -> Array:
    return jnp.where(goal.held, values, 0).sum(0)


def _search_at(
    goal: ProfileGoal, distance: Array, near: Array, rounding: Array, status: Array
) -> Search:
    value = goal.best + jnp.sign(goal.reach) * distance[None]
    value = jnp.clip(value, goal.lower, goal.upper)
    start, lower, upper = (jnp.where(goal.held, value, x) for x in (near, goal.lower, goal.upper))
    return begin(start, lower, upper, rounding, status)


def begin_profile(goal: ProfileGoal, rounding: Array, wanted: Array) -> Profile:
    status = jnp.where(wanted, RUNNING, Status.STALLED.value).astype("int32")
    room = (0.8 * (bound - goal.best) for bound in (goal.lower, goal.upper))
    guess, distance = goal.best + jnp.clip(goal.reach, *room), jnp.abs(_own(goal, goal.reach))
    zero = jnp.zeros_like(goal.cost)
    search = _search_at(goal, distance, guess, rounding, status)
    return Profile(
        status, goal, search, 0 * status, zero, zero + jnp.inf, goal.best, zero + jnp.nan
    )


def advance_profile(
    profile: Profile, found: Measure, max_iterations: Any, sparing: bool = False
) -> Profile:
    """Take a step, given the measure of its search's trial. `end` is NaN if it failed."""
    goal = profile.goal
    search = advance(profile.search, found, 0.03, max_iterations, sparing, confirm=not sparing)
    side, centre, value = (_own(goal, x) for x in (jnp.sign(goal.reach), goal.best, search.lower))
    bound = jnp.where(side > 0, _own(goal, goal.upper), _own(goal, goal.lower))
    distance, rise = jnp.abs(value - centre), search.measure.cost - goal.cost
    root = jnp.sqrt(2 * jnp.maximum(rise, 0))
    # An unfinished fit gives only an upper limit on the rise.
    sound = (search.status == Status.CONVERGED.value) | (search.status == Status.UNDETERMINED.value)
    within = root < goal.root
    inside = jnp.where(within, distance, profile.inside)
    outside = jnp.where(within, profile.outside, distance)
    newton = distance + (goal.root - root) * root / (side * _own(goal, search.measure.gradient))
    fallback = jnp.where(jnp.isinf(outside), 4 * distance, (inside + outside) / 2)
    usable = sound & (newton >= inside) & (newton <= jnp.minimum(outside, 4 * distance))
    target = jnp.where(usable, newton, fallback)

    arrived = sound & (jnp.abs(root - goal.root) <= _ACCURACY * goal.root)
    bounded = within & (value == bound)
    endless = within & (distance > _ENDLESS * jnp.abs(_own(goal, goal.reach)))
    status = first_status(
        (rise < -0.05 - search.rounding, Status.NOT_A_MINIMUM),
        (arrived | bounded | endless, Status.CONVERGED),
        (profile.rounds >= _MOST_ROUNDS, Status.ITERATION_LIMIT),
    )
    end = centre + side * jnp.where(usable, newton, distance)
    end = jnp.where(bounded | endless | (side * (end - bound) > 0), bound, end)
    last = chosen(
        sound & (within | arrived | (root < 2 * goal.root)), search.position, profile.last
    )
    moved = Profile(
        *(status, goal, _search_at(goal, target, last, search.rounding, status)),
        *(profile.rounds + 1, inside, outside, last),
        jnp.where(status == Status.CONVERGED.value, end, jnp.nan),
    )
    return chosen(search.status == RUNNING, profile._replace(search=search), moved)
