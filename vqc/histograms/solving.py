"""Fitting a chunk of histograms, each on its own, and finding its profile intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import record
from vqc.histograms.estimates import Estimates, concluded
from vqc.histograms.problem import Histogram, Problem, Rows
from vqc.histograms.starts import Starts
from vqc.minimisers.many.blocks import Batch, blockwise, one_by_one, solve, taken, transposed
from vqc.minimisers.many.profile import Goal, advance_profile, begin_profile
from vqc.minimisers.many.scoring import RUNNING, Measure, advance, begin
from vqc.minimisers.status import Status
from vqc.shapes.base import shape_of


class Given(NamedTuple):
    """The histograms to fit, with a row for each."""

    own: Histogram
    starts: Starts | None  # if they are known already
    near: Array  # where to begin instead, in each parameter that is not NaN


@record
class _Fits(Batch):
    problem: Problem
    near: Array
    exact: Any  # whether the first measure takes the Hessian, if `near` is known

    @property
    def block(self) -> int:  # type: ignore[override]
        return self.problem.block

    def start(self, data: Rows, count: Array) -> Any:
        value, lower, upper, fixed = (x.T for x in data.starts[:4])
        sound = ((value >= lower) & (value <= upper) & jnp.isfinite(value)).all(0)
        sound &= ~jnp.isnan(fixed).any(0)
        status = data.scaling.status
        status = jnp.where((status == RUNNING) & ~sound, Status.BAD_START.value, status)
        unknown = jnp.isnan(self.near.T)
        value = jnp.where(unknown, value, jnp.clip(self.near.T, lower, upper))
        search = begin(value, lower, upper, self.problem.rounding(data.scaling), status)
        return search._replace(trial_exact=self.exact & ~unknown.any(0))

    def stepper(self, data: Rows, rows: Array) -> Callable[[Any], Any]:
        problem, own = self.problem, taken(data, rows)
        repeated = jnp.append(False, rows[1:] == rows[:-1])

        def measure(own: Rows, trial: Array, exact: Array) -> Measure:
            return problem.curve(own, trial.T).measure(exact)

        def step(state: Any) -> Any:
            search = getattr(state, "search", state)
            given = own, search.trial.T, search.trial_exact
            if not problem.singly:
                return self.advanced(state, measure(*given))
            wanted = (state.status == RUNNING) & ~repeated
            return self.advanced(state, one_by_one(measure, given, wanted, search.measure))

        return step

    def advanced(self, state: Any, found: Measure) -> Any:
        problem = self.problem
        return advance(state, found, problem.tolerance, problem.max_iterations, problem.singly)


def prepared(problem: Problem, own: Histogram, starts: Starts | None, count: Array) -> Rows:
    def guess(rows: Array) -> Starts:
        return problem.each(problem.starts, taken(own, rows))

    if starts is None:
        total = len(own.counts)
        starts = blockwise(guess, total, count, problem.block if shape_of(problem.model) else total)
    return Rows(own, starts, problem.each(problem.scaling, own))


def first_starts(
    job: tuple[Problem, None], own: Histogram, count: Array
) -> tuple[Starts, Array, Array]:
    """And which histograms have data to fit, and the rounding of their costs."""
    rows = prepared(job[0], own, None, count)
    return rows.starts, rows.scaling.status == RUNNING, job[0].rounding(rows.scaling)


def fit_rows(job: tuple[Problem, tuple[Any, bool]], given: Given, count: Array) -> Estimates:
    """The job's settings are whether to begin with the Hessian, and whether to keep the detail."""
    problem, (exact, detailed) = job
    data = prepared(problem, given.own, given.starts, count)
    searches = transposed(solve(_Fits(problem, given.near, exact), data, count), -1, 0)

    def of_block(rows: Array) -> Estimates:
        found = concluded(problem, taken(data, rows), transposed(taken(searches, rows), 0, -1))
        return found if detailed else found._replace(detail=None)

    return blockwise(of_block, len(searches.status), count, problem.block)


def profile_goal(
    best: Array, cost: Array, bounds: Any, covariance: Array, inverse: Array, end: Array, sds: Any
) -> tuple[Goal, Array]:
    """For end number 2 × parameter + side; and whether it can be sought. Problems come last.

    `inverse` is that of the Hessian. With weights it is not the covariance, and the rise in cost
    that marks the end is scaled by their ratio.
    """
    number, side = end // 2, (2 * (end % 2) - 1).astype(best.dtype)
    held = (jnp.arange(len(best)) == number)[:, None] & (best == best)
    column, variance = covariance[number], covariance[number, number]
    ratio = jnp.where(inverse[number, number] > 0, variance / inverse[number, number], 1)
    reach = side * sds * column / jnp.sqrt(variance)[None]
    goal = Goal(best, cost, bounds[0], bounds[1], held, reach, sds * jnp.sqrt(ratio))
    return goal, (variance > 0) & jnp.isfinite(variance)


@record
class _Profiles(_Fits):
    estimates: Estimates
    end: Array
    sds: Any

    def start(self, data: Rows, count: Array) -> Any:
        found = transposed(self.estimates, 0, -1)
        detail = found.detail
        bounds = detail.starts.lower, detail.starts.upper
        goal, wanted = profile_goal(
            found.position, detail.cost, bounds, found.covariance, -detail.swept, self.end, self.sds
        )
        return begin_profile(goal, detail.rounding, wanted)

    def advanced(self, state: Any, found: Measure) -> Any:
        return advance_profile(state, found, self.problem.max_iterations, self.problem.singly)


def profile_rows(
    job: tuple[Problem, Any], given: tuple[Histogram, Estimates], count: Array
) -> Array:
    """Each parameter's interval, of shape (rows, parameters, 2). `job` has its reach in sds."""
    (problem, sds), (own, estimates) = job, given
    data, size = prepared(problem, own, estimates.detail.starts, count), len(problem.layout.names)

    def ends(end: Array) -> Array:
        return solve(
            _Profiles(problem, estimates.position, False, estimates, end, sds), data, count
        ).end

    return jax.lax.map(ends, jnp.arange(2 * size)).T.reshape(-1, size, 2)
