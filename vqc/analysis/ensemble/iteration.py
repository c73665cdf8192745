"""Safeguarded Gauss-Newton in an ensemble's space (Sakov, Oliver and Bertino 2012)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.derivatives.loops import repeat_while
from vqc._core.records import select
from vqc.analysis.ensemble.space import EnsembleSpace, Estimate, Linearised
from vqc.minimisers.many.small_systems import times

_REWEIGHTINGS = 50  # passes allowed after the members' last run
_RAMP = 4.0, 2.0  # on the innovations' variances, in the first passes of a penalty with plateaus
_SLACK = 1.0  # the cost is that of the members' mean, so it also moves with their spread
_MOST_RETREATS = 2
_WIDE_RUNS = 6
_MANY_RUNS = 10
_NARROWEST = 0.01


class Fallback(NamedTuple):
    """What local analyses go back to if they run away: they share no cost for steps to lower."""

    linear: Linearised  # from the first run
    ceiling: Array  # a total cost well above the background's
    taken: Array


class Iterate(NamedTuple):
    estimate: Estimate
    linear: Linearised
    accepted: Array  # the last control whose cost was low enough
    cost: Array  # there
    retreats: Array  # since then
    fallback: Fallback | None
    passes: Array
    settled: Array


class Found(NamedTuple):
    estimate: Estimate
    linear: Linearised
    runs: Array
    converged: Array
    first_slopes: Array  # if the analyses are local


def iterated(space: EnsembleSpace, runs: int, tolerance: Array | float) -> Found:
    """Step until a step is within `tolerance` posterior sds, with up to so many runs of members.

    With few runs, the penalties' weights are then settled on the last one's linearisation. With
    many, a search that has not settled is in trouble, and ends where it last found a low cost.
    """
    problem, start = space.problem, _start(space, runs)
    reweighted = not problem.is_gaussian or space.prior.certainty is not None
    many = runs >= _MANY_RUNS
    most, least = (
        runs + _REWEIGHTINGS * (reweighted and not many),
        1 if problem.is_convex else len(_RAMP) + 1,
    )
    fixed = space.sums(start.linear, space.shares) if runs == 1 and problem.is_gaussian else None

    def stepped(now: Iterate) -> Estimate:
        sums = space.sums(now.linear, _weights(space, now)) if fixed is None else fixed
        return space.solved(sums, space.precision(now.estimate.control))

    def advance(before: Iterate) -> Iterate:
        if runs == 1:
            now = before._replace(estimate=stepped(before))
        else:
            now, worse = _relinearised(space, before, before.passes < runs)
            now = _retreated_or(now, worse, stepped(now))
        step = times(now.estimate.inverse, now.estimate.control - before.estimate.control)
        moving = jnp.any((jnp.sum(step**2, axis=0) > tolerance**2) | (now.retreats > 0))
        # The first pass has the background's spread and inflation, and so proves nothing.
        return now._replace(passes=now.passes + 1, settled=~moving & (now.passes >= least))

    last = repeat_while(lambda now: ~now.settled & (now.passes < most), advance, start, most)
    estimate = last.estimate
    if many:
        estimate = estimate._replace(
            control=jnp.where(last.settled, estimate.control, last.accepted)
        )
    if not problem.is_gaussian:
        curvatures = space.curvatures(space.residual(last.linear, estimate.control))
        spread = space.solved(space.sums(last.linear, curvatures), estimate.precision)
        estimate = spread._replace(control=estimate.control)
    converged = last.settled & (last.passes <= runs) if runs > 1 else last.settled | (most == 1)
    first = last.linear
    if last.fallback is not None:
        converged, first = converged & ~last.fallback.taken, last.fallback.linear
    return Found(estimate, last.linear, jnp.minimum(last.passes, runs), converged, first.slopes)


def _start(space: EnsembleSpace, runs: int) -> Iterate:
    """Return the first iterate. Of several runs, even the first is left to the loop."""
    estimate, no, fallback = space.background(), jnp.array(False), None
    unknown = jnp.full_like(estimate.precision, jnp.inf)
    if runs == 1:
        linear = space.first_linearised()
    else:
        blank = jnp.zeros_like(space.shares)
        linear = Linearised(jnp.tile(blank, (len(estimate.control), 1)), blank)
        fallback = Fallback(linear, unknown[0], no) if space.domains.count > 1 else None
    none = jnp.zeros_like(unknown, jnp.int32)
    return Iterate(estimate, linear, estimate.control, unknown, none, fallback, none[0], no)


def _weights(space: EnsembleSpace, now: Iterate) -> Array:
    """Return W, ramped: a background that is far wrong would reject good observations."""
    residual = space.residual(now.linear, now.estimate.control)
    if space.problem.is_convex:
        return space.weights(residual)
    factor = jnp.asarray(_RAMP, residual.dtype)[jnp.minimum(now.passes, len(_RAMP) - 1)]
    expected = 1 + jnp.sum(now.linear.slopes**2, axis=0)
    return space.weights(residual, jnp.where(now.passes < len(_RAMP), factor * expected, 1))


def _relinearised(space: EnsembleSpace, now: Iterate, rerun: Array) -> tuple[Iterate, Array]:
    """Run the members again. Also return, for each domain, whether the last step was uphill."""
    rerun = rerun if now.fallback is None else rerun & ~now.fallback.taken
    # Where the model bends within their spread, the members can mistake that for a slope, and
    # never settle. Drawing them in makes the slopes a true derivative in the end.
    halvings = jnp.maximum(now.passes + 1 - _WIDE_RUNS, 0).astype(now.cost.dtype)
    narrowing = jnp.maximum(0.5**halvings, _NARROWEST)
    linear = jax.lax.cond(
        rerun, lambda: space.linearised(now.estimate, narrowing), lambda: now.linear
    )
    sound = jnp.isfinite(linear.slopes).all() & jnp.isfinite(linear.departures).all()
    linear = select(sound | (now.passes == 0), linear, now.linear)
    cost = space.cost(linear, now.estimate.control)
    higher = rerun & (cost > now.cost + _SLACK) & (now.retreats < _MOST_RETREATS)
    worse = (higher | ~sound) & jnp.isfinite(now.cost)
    now = now._replace(linear=linear, cost=jnp.where(worse, now.cost, cost))
    if now.fallback is None:
        return now, worse
    first = Fallback(linear, jnp.sum(cost + _SLACK + space.counts / 2), now.fallback.taken)
    fallback = select(now.passes == 0, first, now.fallback)
    away = rerun & (now.passes > _MOST_RETREATS) & ~(cost.sum() <= fallback.ceiling)
    afresh = now.estimate._replace(control=jnp.where(away, 0, now.estimate.control))
    now = now._replace(estimate=afresh, linear=select(away, fallback.linear, linear))
    return now._replace(fallback=fallback._replace(taken=fallback.taken | away)), worse & ~away


def _retreated_or(now: Iterate, worse: Array, ahead: Estimate) -> Iterate:
    """Go half way back where the step was `worse`, and `ahead` elsewhere."""

    def chosen(back: Array, on: Array) -> Array:
        return jnp.where(jnp.broadcast_to(worse, back.shape), back, on)

    control = now.estimate.control
    back = now.estimate._replace(control=(control + now.accepted) / 2)
    return now._replace(
        estimate=jax.tree.map(chosen, back, ahead),
        accepted=chosen(now.accepted, control),
        retreats=jnp.where(worse, now.retreats + 1, 0),
    )
