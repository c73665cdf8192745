"""Parameters that all histograms share.

At given shared values each histogram is fitted alone. Eliminating its own parameters from its
matrix then leaves its part of the shared ones' matrix, so a step costs one pass over the batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.compiling.jit import compiled
from vqc._core.records import replace, rows_of
from vqc.histograms.adjustment import adjusted_share
from vqc.histograms.estimates import CONVERGED, INEXACT, Estimates, at_minimum
from vqc.histograms.passes import best_fits
from vqc.histograms.peaks import movable
from vqc.histograms.priors import least_cost, prior_terms, with_priors
from vqc.histograms.problem import Histogram, Problem
from vqc.histograms.runners import Runner, where_rows
from vqc.histograms.solving import Given, first_starts, fit_rows, profile_goal, profile_rows
from vqc.histograms.starts import Starts
from vqc.minimisers.many.profile import advance_profile, begin_profile
from vqc.minimisers.many.scoring import RUNNING, Measure, Search, advance, begin, uncertainty
from vqc.minimisers.status import Status

_INNER_ERROR = 1e-6  # in each histogram's least cost
_SETTLED = 0.2  # standard errors between two rules, of which the finer is then far nearer
_UNSETTLED_SHARE = 0.01  # of the histograms, which is not worth a finer rule for all


class _Anchor(NamedTuple):
    """The adjustment is a gradient. It is integrated along the search, to adjust the cost too."""

    values: Any
    slope: Any
    height: Any


class _Progress(NamedTuple):
    near: Any  # each histogram's latest fit, or NaN
    included: Any
    anchor: _Anchor


class _Batch(NamedTuple):
    """The whole batch, as a function of the shared values."""

    runner: Runner
    problem: Problem
    own: Histogram
    starts: Starts
    columns: np.ndarray

    @property
    def priors(self) -> list[Any]:
        return [rows_of(self.starts.priors[i], slice(1)) for i in self.columns]

    def holding(self, values: Any, near: Any) -> Given:
        shared = np.array(self.problem.layout.shared)
        held = values[np.cumsum(shared) - 1][None]
        ends = (self.runner.xp.where(shared[None], held, x) for x in self.starts[:3])
        return Given(self.own, Starts(*ends, *self.starts[3:]), near)  # type: ignore[call-arg]

    def fitted(self, values: Any, near: Any, exact: Any) -> tuple[Estimates, Estimates]:
        """Each one's fit; and one more step of it, with the kind of matrix that is wanted."""
        run, given = self.runner.run, self.holding(values, near)
        fit = run(fit_rows, self.problem, (np.False_, True), given)
        once = replace(self.problem, max_iterations=np.int32(1))
        return fit, run(fit_rows, once, (exact, True), given._replace(near=fit.position))

    def measure(self, step: Estimates, values: Any, now: _Progress) -> tuple[Measure, _Anchor]:
        xp, detail, columns = self.runner.xp, step.detail, self.columns

        def total(rows: Any) -> Any:
            return where_rows(now.included, rows, 0, xp).sum(0)[..., None]

        share = adjusted_share(now.included.sum(dtype=values.dtype), xp)
        slope, lost = (share * total(x) for x in detail.adjustment)
        matrix = total(detail.swept[:, columns][:, :, columns]) + lost
        # If the others can make up for a shared parameter, only rounding is left of its curvature.
        left, whole = abs(xp.diagonal(matrix).T), total(abs(detail.curvature[:, columns]))
        real = left > float(np.finfo(matrix.dtype).eps) ** 0.6 * whole
        slope, last = xp.where(real, slope, 0), now.anchor
        height = last.height + ((values - last.values) * (slope + last.slope)).sum(0) / 2
        cost, gradient = total(detail.cost) + height, total(detail.gradient[:, columns]) + slope
        found = Measure(cost, gradient, matrix * (real[:, None] & real[None]), xp.zeros_like(cost))
        return found, _Anchor(values, slope, height)

    def drive(self, machine: Any, step: Callable[..., Any], now: _Progress) -> tuple[Any, Any]:
        """Run a search or a profile to its end. Those that fail at first are left out for good."""
        xp, limits = self.runner.xp, (self.problem.tolerance, self.problem.max_iterations)

        def turn(carry: Any) -> Any:
            machine, now, first = carry
            search = getattr(machine, "search", machine)
            fit, last = self.fitted(search.trial[:, 0], now.near, search.trial_exact[0])
            now = now._replace(included=now.included & (~first | xp.isfinite(fit.detail.cost)))
            found, anchor = self.measure(last, search.trial, now)
            after = step(machine, found, self.priors, *limits)
            taken = (getattr(after, "search", after).refusals[0] == 0) & xp.isfinite(found.cost[0])
            new = _Progress(_warm(fit, xp), now.included, anchor)
            return after, jax.tree.map(lambda a, b: xp.where(taken, a, b), new, now), np.False_

        carry = machine, now, np.bool_(isinstance(machine, Search))
        return self.runner.loop(lambda carry: carry[0].status[0] == RUNNING, turn, carry)[:2]

    def solved(self, search: Search, near: Any, usable: Any) -> tuple[Search, _Progress]:
        """From where a search stands."""
        values, running = search.position, np.array([RUNNING], np.int32)
        begun = _begin(values, search.lower, search.upper, search.rounding, running)
        anchor = _Anchor(values, 0 * values, 0 * search.rounding)
        return self.drive(begun, _search_step, _Progress(near, usable, anchor))

    def first_search(self, usable: Any, rounding: Any) -> tuple[Search, Any]:
        """It starts at the median of the histograms' own starts; and they start at their fits."""
        xp, starts, near = self.runner.xp, self.starts, self.starts.value * np.nan
        value, lower, upper = (x[:, self.columns] for x in starts[:3])
        sound = usable[:, None] & (value >= lower) & (value <= upper)
        if has_peaks := bool(movable(self.problem)):  # their fits are far better than their guesses
            alone = best_fits(self.runner, [self.problem], Given(self.own, starts, near), True)
            value = where_rows(
                alone.status == CONVERGED, alone.position[:, self.columns], value, xp
            )
        ordered = xp.sort(xp.where(sound, value, np.inf), axis=0)
        median = xp.take_along_axis(ordered, (sound.sum(0) // 2)[None], axis=0)
        lower, upper = xp.where(sound, lower, -np.inf).max(0), xp.where(sound, upper, np.inf).min(0)
        first = xp.clip(median[0], lower, upper)
        if has_peaks:
            near = _warm(
                best_fits(self.runner, [self.problem], self.holding(first, near), True), xp
            )
        rounding = xp.where(usable, rounding + _INNER_ERROR, 0).sum()[None]
        running = np.array([RUNNING], np.int32)
        return _begin(first[:, None], lower[:, None], upper[:, None], rounding, running), near


def _warm(fit: Estimates, xp: Any) -> Any:
    return where_rows(fit.status == CONVERGED, fit.position, np.nan, xp)


@compiled
def _search_step(search: Search, found: Measure, priors: Any, tolerance: Any, limit: Any) -> Search:
    found = with_priors(found, priors, list(search.trial), search.trial_exact)
    return advance(search, found, tolerance, limit)


@compiled
def _profile_step(profile: Any, found: Measure, priors: Any, _: Any, limit: Any) -> Any:
    found = with_priors(found, priors, list(profile.search.trial), profile.search.trial_exact)
    return advance_profile(profile, found, limit)


@compiled
def _begun_profile(search: Search, covariance: Any, inverse: Any, end: Any, sds: Any) -> Any:
    bounds = search.lower, search.upper
    goal, wanted = profile_goal(
        search.position, search.measure.cost, bounds, covariance, inverse, end, sds
    )
    return begin_profile(goal, search.rounding, wanted & (search.status == CONVERGED))


@compiled
def _prior_deviance(priors: Any, search: Search) -> tuple[Any, Any]:
    """That of the shared parameters' priors, and how many measurements they count as."""
    cost, _, curvature = prior_terms(priors, list(search.position))
    least = least_cost(priors, search.position, search.lower, search.upper)
    return 2 * (cost.sum(0) - least), jnp.sum(curvature > 0, 0, dtype=cost.dtype)


def _solved(runner: Runner, rungs: Sequence[Problem], own: Histogram) -> tuple[Any, ...]:
    """The batch, its search and progress, the last fits, and which of them are inexact.

    An error of integration adds up over the batch. So all its histograms are fitted by one rule,
    and then by finer ones until that no longer moves the estimates.
    """
    xp, columns = runner.xp, np.flatnonzero(rungs[0].layout.shared)
    problem, *finer = (
        replace(rungs[0], rule=x, finer=x) for x in dict.fromkeys(x.finer for x in rungs)
    )
    starts, usable, rounding = runner.run(first_starts, problem, None, own)
    batch = _Batch(runner, problem, own, starts, columns)
    search, now = batch.solved(*batch.first_search(usable, rounding), usable)
    fit, last = batch.fitted(search.position[:, 0], now.near, np.True_)
    moved = xp.zeros_like(usable)
    for problem in finer:
        batch, old, rough = batch._replace(problem=problem), search, fit
        search, now = batch.solved(search, now.near, usable)
        search = search._replace(iterations=search.iterations + old.iterations)
        fit, last = batch.fitted(search.position[:, 0], now.near, np.True_)
        with np.errstate(all="ignore"):
            variances = np.diagonal(fit.covariance, 0, 1, 2).copy()
            variances[:, columns] = np.diagonal(_uncertainty(search).covariance)
            moved = ((fit.position - rough.position) ** 2 > _SETTLED**2 * variances).any(1)
        moved &= fit.status == CONVERGED
        if moved.mean() <= _UNSETTLED_SHARE or search.status[0] != CONVERGED:
            break
    return batch, search, now, fit, last, moved


def fit_jointly(
    runner: Runner, rungs: Sequence[Problem], own: Histogram, sds: Any
) -> tuple[Any, Any]:
    """The estimates, and the intervals if `sds` gives their reach."""
    batch, search, now, fit, last, inexact = _solved(runner, rungs, own)
    xp, included, (_, problem, _, starts, columns) = runner.xp, now.included, batch
    small = _uncertainty(search), search.status[0], _prior_deviance(batch.priors, search)
    found, status, (penalty, priors) = jax.device_get(small) if xp is np else small

    # How each parameter follows the shared ones carries their errors over to it.
    picks = np.eye(len(problem.layout.names), dtype=starts.value.dtype)[:, columns]
    follows = ~(fit.at_bound | fit.undetermined | np.array(problem.layout.shared)[None])
    follows = (follows & included[:, None])[..., None]
    response = xp.where(follows, -last.detail.swept[:, :, columns], 0) + picks[None]
    shared = inverse = xp.where(xp.isinf(found.covariance), 0, found.covariance)[..., 0]
    if fit.detail.excess is not None:
        excess = xp.where(included[:, None, None], fit.detail.excess, 0)
        excess = (response.transpose(0, 2, 1) @ excess @ response).sum(0)
        shared = inverse + inverse @ excess @ inverse
    carried = response @ shared[None] @ response.transpose(0, 2, 1)
    at_bound, lost = (picks @ x[:, 0].astype(picks.dtype) > 0 for x in found[1:3])
    lost = lost[None] | ((abs(response) @ found.undetermined.astype(picks.dtype)[None])[..., 0] > 0)
    covariance = xp.where(lost[..., None] & np.eye(len(picks), dtype=bool)[None], np.inf, carried)
    share = 1 / xp.maximum(included.sum(dtype=picks.dtype), 1)
    freedom = (priors - len(columns)) * share
    estimates = fit._replace(
        covariance=where_rows(
            at_minimum(status) & included, fit.covariance + covariance, np.nan, xp
        ),
        at_bound=fit.at_bound | at_bound[None],
        undetermined=fit.undetermined | lost,
        status=_statuses(fit.status, xp.where(inexact, INEXACT, status), included, xp),
        iterations=xp.zeros_like(fit.iterations) + xp.asarray(search.iterations),
        deviance=fit.deviance + penalty * share,
        freedom=fit.freedom + freedom,
        goodness=fit.goodness.plus(penalty * share, freedom),
        detail=None,
    )
    if sds is None:
        return estimates, None

    def shared_end(end: Any) -> Any:
        profile = _begun_profile(search, shared[..., None], inverse[..., None], end, sds)
        return batch.drive(profile, _profile_step, now)[0].end[0]

    every = np.arange(2 * len(columns), dtype=np.int32)
    ends = np.array(list(map(shared_end, every))) if xp is np else jax.lax.map(shared_end, every)
    ends = ends.reshape(-1, 2)[np.cumsum(problem.layout.shared) - 1]
    # A histogram's own are profiled with the shared ones held, whose errors are then added.
    reach = runner.run(profile_rows, problem, sds, (own, fit)) - fit.position[..., None]
    wider = xp.sqrt(reach**2 + sds**2 * xp.diagonal(carried, 0, 1, 2)[..., None])
    own_ends = fit.position[..., None] + np.array([[[-1, 1]]], picks.dtype) * wider
    own_ends = xp.clip(own_ends, starts.lower[..., None], starts.upper[..., None])
    ends = xp.where(np.array(problem.layout.shared)[None, :, None], ends[None], own_ends)
    return estimates, xp.where((estimates.status == CONVERGED)[:, None, None], ends, np.nan)


def _statuses(own: Any, shared: Any, included: Any, xp: Any) -> Any:
    """One that could be fitted only later had no say in the shared values, so it is no success."""
    late = xp.where(included, shared, Status.BAD_START.value)
    return xp.where(own == CONVERGED, late, own).astype(own.dtype)


_begin: Any = compiled(begin)
_uncertainty = compiled(uncertainty)
