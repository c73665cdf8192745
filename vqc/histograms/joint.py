"""Fitting parameters that all histograms share.

At given shared values each histogram is fitted alone. Eliminating its own parameters from its
matrix then leaves its part of the shared ones' matrix, so a step costs one pass over the batch.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import on_host
from vqc._core.compiling.jit import compiled
from vqc._core.records import replace, rows_of, select
from vqc.histograms.adjustment import adjusted_share
from vqc.histograms.estimates import CONVERGED, INEXACT, ShapeEstimates, SharedTerms, at_minimum
from vqc.histograms.inputs import Histogram
from vqc.histograms.parameters import ParameterLayout, Starts, least_cost, prior_terms, with_priors
from vqc.histograms.passes import best_fits
from vqc.histograms.peaks import movable
from vqc.histograms.problem import ShapeProblem
from vqc.histograms.solving import Attempt, fit_rows, profile_rows, start_rows
from vqc.minimisers.many.profile import Profile, advance_profile, begin_profile, profile_goal
from vqc.minimisers.many.runners import Runner, where_rows
from vqc.minimisers.many.scoring import (
    RUNNING,
    Measure,
    Search,
    Uncertainty,
    advance,
    begin,
    uncertainty,
)
from vqc.minimisers.many.small_systems import diagonal
from vqc.minimisers.status import Status

S = TypeVar("S", Search, Profile)

_INNER_ERROR = 1e-6  # in each histogram's least cost
_SETTLED = 0.2  # standard errors between two rules, of which the finer is then far nearer
_UNSETTLED_SHARE = 0.01  # of the histograms, which is not worth a finer rule for all


class _Anchor(NamedTuple):
    """The adjustment is a gradient. It is integrated along the search, to adjust the cost too."""

    values: Array
    slope: Array
    height: Array


class _Position(NamedTuple):
    """What goes with the shared values that were last accepted."""

    near: Array  # each histogram's fit, or NaN
    included: Array  # the histograms that have a say
    anchor: _Anchor


class _JointProblem(NamedTuple):
    """The whole batch, as a function of the shared values."""

    runner: Runner
    problem: ShapeProblem
    own: Histogram
    starts: Starts

    @property
    def priors(self) -> list[Any]:
        return [rows_of(self.starts.priors[i], slice(1)) for i in self.problem.layout.columns]

    def fit_at(self, values: Array, near: Array, exact: Any) -> tuple[Any, Any]:
        """Fit each histogram; then take one more step, with the Hessian if `exact`."""
        held, attempt = replace(self.problem, held=values), Attempt(self.own, self.starts, near)
        fit = self.runner.map(fit_rows, held, attempt)
        once = replace(held, max_iterations=np.int32(1), hessian_first=exact)
        return fit, self.runner.map(fit_rows, once, attempt._replace(near=fit.position))

    def run(self, state: S, now: _Position) -> tuple[S, _Position]:
        """Run a search or a profile to its end. Those that fail at first are left out for good."""
        limits = self.problem.tolerance, self.problem.max_iterations

        def step(carry: tuple[S, _Position, Any]) -> tuple[S, _Position, Any]:
            state, now, is_first = carry
            search = _search_of(state)
            fit, last = self.fit_at(search.trial[:, 0], now.near, search.trial_exact[0])
            included = now.included & (~is_first | (abs(fit.cost) < np.inf))
            sums = jax.tree.map(lambda x: x.T.sum(-1, float, where=included).T, last.shared.terms)
            state, anchor, accepted = _advance(state, sums, now.anchor, self.priors, *limits)
            near = self.runner.select(accepted, fit.shared.near, now.near)
            return state, _Position(near, included, anchor), np.False_

        carry = state, now, np.bool_(isinstance(state, Search))
        return self.runner.loop(lambda carry: carry[0].status[0] == RUNNING, step, carry)[:2]

    def minimise(self, search: Search, near: Array, usable: Array) -> tuple[Search, _Position]:
        """Search afresh, from where this search stands."""
        search, anchor = _begin_again(search)
        return self.run(search, _Position(near, usable, anchor))

    def first_search(self, usable: Array, rounding: Array) -> tuple[Search, Array]:
        """Return a search for the shared values, and where each histogram is to begin."""
        problem, near = self.problem, self.starts.value * np.nan
        attempt, has_peaks = Attempt(self.own, self.starts, near), bool(movable(problem))
        if has_peaks:  # their fits are far better than their guesses
            near = best_fits(self.runner, [problem], attempt).shared.near
        values = (x[:, problem.layout.columns] for x in (*self.starts[:3], near))
        search = on_host(_begin_at_median(*values, usable, rounding))
        if has_peaks:
            held = replace(problem, held=search.position[:, 0])
            near = best_fits(self.runner, [held], attempt).shared.near
        return search, near


def fit_jointly(
    runner: Runner, rungs: Sequence[ShapeProblem], own: Histogram, sds: Any
) -> tuple[ShapeEstimates, Any]:
    """Return the estimates, and the intervals if `sds` gives their reach.

    An error of integration adds up over the batch. So all its histograms are fitted by one rule,
    and then by finer ones until that no longer moves the estimates.
    """
    layout, rules = rungs[0].layout, dict.fromkeys(x.finer for x in rungs)
    free = np.full(len(layout.columns), np.nan, own.counts.dtype)
    problem, *finer = (replace(rungs[0], rule=x, finer=x, held=free) for x in rules)
    starts, usable, rounding = runner.map(start_rows, problem, own)
    joint = _JointProblem(runner, problem, own, starts)
    search, now = joint.minimise(*joint.first_search(usable, rounding), usable)
    fit, last = joint.fit_at(search.position[:, 0], now.near, np.True_)
    moved = usable & False
    for problem in finer:  # a traced fit has none
        joint, iterations, coarse = joint._replace(problem=problem), search.iterations, fit
        search, now = joint.minimise(search, now.near, usable)
        search = search._replace(iterations=search.iterations + iterations)
        fit, last = joint.fit_at(search.position[:, 0], now.near, np.True_)
        variances = np.diagonal(fit.covariance, 0, 1, 2).copy()
        variances[:, layout.columns] = np.diagonal(_errors(search, joint.priors)[0].covariance)
        moved = ((fit.position - coarse.position) ** 2 > _SETTLED**2 * variances).any(1)
        moved &= fit.status == CONVERGED
        if moved.mean() <= _UNSETTLED_SHARE or search.status[0] != CONVERGED:
            break
    errors = _errors(search, joint.priors)
    estimates, covariance, inverse, carried = on_host(
        _combine(layout, search, *errors, fit, last.shared.response, now.included, moved)
    )
    if sds is None:
        return estimates, None

    def shared_end(end: Array) -> Array:
        return joint.run(_begin_profile(search, covariance, inverse, end, sds), now)[0].end[0]

    shared_ends = runner.stack(shared_end, 2 * len(layout.columns)).reshape(-1, 2)
    held = replace(joint.problem, held=search.position[:, 0], sds=sds)
    own_ends = runner.map(profile_rows, held, (own, fit))
    bounds, widening = (starts.lower, starts.upper), sds**2 * carried
    return estimates, on_host(
        _intervals(layout, estimates, shared_ends, own_ends, widening, bounds)
    )


def _search_of(state: Search | Profile) -> Search:
    return state if isinstance(state, Search) else state.search


def _running() -> Array:
    return jnp.full(1, RUNNING, "int32")


@compiled
def _begin_at_median(
    value: Array, lower: Array, upper: Array, fitted: Array, usable: Array, rounding: Array
) -> Search:
    """Begin at the median of the histograms' own values: those `fitted`, or else their starts."""
    sound = usable[:, None] & (value >= lower) & (value <= upper)
    value = jnp.where(jnp.isnan(fitted), value, fitted)
    ordered = jnp.sort(jnp.where(sound, value, jnp.inf), axis=0)
    median = jnp.take_along_axis(ordered, (sound.sum(0) // 2)[None], axis=0).T
    lower = lower.max(0, where=sound, initial=-jnp.inf)[:, None]
    upper = upper.min(0, where=sound, initial=jnp.inf)[:, None]
    rounding = (rounding + _INNER_ERROR).sum(where=usable)[None]
    return begin(jnp.clip(median, lower, upper), lower, upper, rounding, _running())


@compiled
def _begin_again(search: Search) -> tuple[Search, _Anchor]:
    values = search.position
    anchor = _Anchor(values, 0 * values, 0 * search.rounding)
    return begin(values, search.lower, search.upper, search.rounding, _running()), anchor


@compiled
def _begin_profile(
    search: Search, covariance: Array, inverse: Array, end: Any, sds: Any
) -> Profile:
    best, bounds = (search.position, search.measure.cost), (search.lower, search.upper)
    goal, wanted = profile_goal(
        *best, bounds, covariance[..., None], diagonal(inverse[..., None]), end, sds
    )
    return begin_profile(goal, search.rounding, wanted & (search.status == CONVERGED))


@compiled
def _advance(
    state: S, sums: SharedTerms, anchor: _Anchor, priors: Any, tolerance: Any, limit: Any
) -> tuple[S, _Anchor, Array]:
    """Take a step, given the sums of the histograms' terms; and say if its trial was accepted."""
    search = _search_of(state)
    found, moved = _measure(sums, search.trial, anchor)
    whole = with_priors(found, priors, list(search.trial), search.trial_exact)
    if isinstance(state, Search):
        state = advance(state, whole, tolerance, limit)
    else:
        state = advance_profile(state, whole, limit)
    accepted = (_search_of(state).refusals[0] == 0) & jnp.isfinite(found.cost[0])
    return state, select(accepted, moved, anchor), accepted


def _measure(sums: SharedTerms, values: Array, last: _Anchor) -> tuple[Measure, _Anchor]:
    """Return the adjusted profile likelihood's cost, gradient and matrix at the shared values."""
    sums = jax.tree.map(lambda x: x.astype(values.dtype)[..., None], sums)
    slope, lost = (adjusted_share(sums.histograms[0]) * x for x in sums.adjustment)
    matrix = sums.matrix + lost
    # If the others can make up for a shared parameter, only rounding is left of its curvature.
    real = jnp.abs(diagonal(matrix)) > float(jnp.finfo(matrix.dtype).eps) ** 0.6 * sums.curvature
    slope, matrix = jnp.where(real, slope, 0), matrix * (real[:, None] & real[None])
    height = last.height + ((values - last.values) * (slope + last.slope)).sum(0) / 2
    found = Measure(sums.cost + height, sums.gradient + slope, matrix, jnp.zeros_like(height))
    return found, _Anchor(values, slope, height)


@compiled
def _errors(search: Search, priors: Any) -> tuple[Uncertainty, Array, Array]:
    """Return the shared values' errors, their priors' deviance, and how many priors there are."""
    cost, _, curvature = prior_terms(priors, list(search.position))
    least = least_cost(priors, search.position, search.lower, search.upper)
    count = jnp.sum(curvature > 0, 0, dtype=cost.dtype)
    return uncertainty(search), 2 * (cost.sum(0) - least), count


@compiled
def _combine(
    layout: ParameterLayout,
    search: Search,
    errors: Uncertainty,
    penalty: Array,
    priors: Array,
    fit: ShapeEstimates,
    response: Array,
    included: Array,
    inexact: Array,
) -> tuple[ShapeEstimates, Array, Array, Array]:
    """Add the shared values' errors to each histogram's own.

        covariance = own + R C Rᵀ

    C is the shared values' covariance, and R is how each parameter responds to them. It returns
    the estimates, C, the inverse of the shared values' Hessian, and the diagonal of R C Rᵀ.
    """
    picks = np.eye(len(layout.names), dtype=response.dtype)[:, layout.columns]
    follows = ~(fit.at_bound | fit.undetermined | np.array(layout.shared)[None]) & included[:, None]
    response = jnp.where(follows[..., None], response, 0) + picks[None]
    shared = inverse = jnp.where(jnp.isinf(errors.covariance), 0, errors.covariance)[..., 0]
    if fit.shared.excess is not None:  # the sandwich estimate
        excess = where_rows(included, fit.shared.excess, 0)
        shared += inverse @ jnp.einsum("his,hij,hjt->st", response, excess, response) @ inverse
    carried = jnp.einsum("his,st,hjt->hij", response, shared, response)
    at_bound = (picks.astype(bool) & errors.at_bound.T).any(1)
    lost = ((jnp.abs(response) > 0) & errors.undetermined.T[None]).any(2)
    added = jnp.where(lost[..., None] & np.eye(len(picks), dtype=bool)[None], jnp.inf, carried)
    share = 1 / jnp.maximum(included.sum(dtype=picks.dtype), 1)
    freedom = (priors - len(layout.columns)) * share
    # One that could be fitted only later had no say in the shared values, so it is no success.
    status = jnp.where(included, jnp.where(inexact, INEXACT, search.status), Status.BAD_START.value)
    estimates = fit._replace(
        covariance=where_rows(at_minimum(search.status) & included, fit.covariance + added, np.nan),
        at_bound=fit.at_bound | at_bound[None],
        undetermined=fit.undetermined | lost,
        status=jnp.where(fit.status == CONVERGED, status, fit.status),
        iterations=jnp.zeros_like(fit.iterations) + search.iterations,
        deviance=fit.deviance + penalty * share,
        freedom=fit.freedom + freedom,
        goodness=fit.goodness.plus(penalty * share, freedom).where_defined(),
        shared=None,
    )
    return estimates, shared, inverse, jnp.diagonal(carried, 0, 1, 2)


@compiled
def _intervals(
    layout: ParameterLayout,
    fit: ShapeEstimates,
    shared_ends: Array,
    own_ends: Array,
    widening: Array,
    bounds: tuple[Array, Array],
) -> Array:
    """Join the intervals. A histogram's own were found with the shared values held, so widen."""
    centre = fit.position[..., None]
    reach = jnp.sqrt((own_ends - centre) ** 2 + widening[..., None])
    ends = centre + np.array([[[-1, 1]]], centre.dtype) * reach
    ends = jnp.clip(ends, *(x[..., None] for x in bounds))
    ends = ends.at[:, layout.columns].set(shared_ends[None])
    return where_rows(fit.status == CONVERGED, ends, np.nan)
