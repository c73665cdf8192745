"""Fitting a chunk of histograms, each on its own, and finding its profile intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._pytree import record
from vqc.histograms.problem import Histogram, Problem, Rows, prior_terms
from vqc.histograms.starts import Starts
from vqc.minimisers.many.blocks import Batch, blockwise, one_by_one, solve, taken, transposed
from vqc.minimisers.many.profile import Goal, advance_profile, begin_profile
from vqc.minimisers.many.scoring import RUNNING, Measure, Search, advance, begin, uncertainty
from vqc.minimisers.many.small_systems import diagonal
from vqc.minimisers.status import Ending
from vqc.shapes.base import shape_of


class Detail(NamedTuple):
    """What a further pass needs to know of a fit."""

    starts: Starts
    rounding: Array
    cost: Array
    gradient: Array
    swept: Array  # the matrix, with the free parameters eliminated
    curvature: Array  # its diagonal before that
    excess: Array | None  # of the gradient's covariance over the matrix, for weighted counts


class Estimates(NamedTuple):
    """With a row for each histogram."""

    position: Array
    fixed: Array
    covariance: Array
    at_bound: Array
    undetermined: Array
    status: Array
    iterations: Array
    deviance: Array
    freedom: Array
    detail: Any


@record
class _Fits(Batch):
    problem: Problem
    exact: Any  # whether the first measure takes the Hessian

    @property
    def block(self) -> int:  # type: ignore[override]
        return self.problem.block

    def start(self, data: Rows, count: Array) -> Any:
        value, lower, upper, fixed = (x.T for x in data.starts[:4])
        sound = ((value >= lower) & (value <= upper) & jnp.isfinite(value)).all(0)
        sound &= ~jnp.isnan(fixed).any(0)
        status = data.scaling.status
        status = jnp.where((status == RUNNING) & ~sound, Ending.BAD_START.value, status)
        search = begin(value, lower, upper, self.problem.rounding(data.scaling), status)
        return search._replace(trial_exact=search.trial_exact | self.exact)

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


def first_starts(problem: Problem, own: Histogram, count: Array) -> tuple[Starts, Array, Array]:
    """And which histograms have data to fit, and the rounding of their costs."""
    rows = prepared(problem, own, None, count)
    return rows.starts, rows.scaling.status == RUNNING, problem.rounding(rows.scaling)


def fit_rows(
    job: tuple[Problem, Any, bool], given: tuple[Histogram, Starts | None], count: Array
) -> Estimates:
    """`job` is the problem, whether to begin with the Hessian, and whether to keep the detail."""
    problem, exact, detailed = job
    data = prepared(problem, *given, count)
    search = solve(_Fits(problem, exact), data, count)

    def concluded(data: Rows, search: Search, count: Array) -> Estimates:
        found = _concluded(problem, data, search, count)
        return found if detailed else found._replace(detail=None)

    def of_block(rows: Array) -> Estimates:
        own = transposed(taken(transposed(search, -1, 0), rows), 0, -1)
        return concluded(taken(data, rows), own, jnp.int32(len(rows)))

    if problem.singly:  # its matrices are too large to invert for the rows that only pad a chunk
        return blockwise(of_block, len(search.status), count, problem.block)
    return concluded(data, search, count)


def _concluded(problem: Problem, rows: Rows, search: Search, count: Array) -> Estimates:
    found, measure = uncertainty(search), search.measure
    covariance, excess, cost = found.covariance, None, measure.cost
    freedom = rows.scaling.bins - (search.lower < search.upper).sum(0, dtype=cost.dtype)
    inverse = jnp.where(
        found.swept.swept[:, None] & found.swept.swept[None], -found.swept.matrix, 0
    )
    priors = problem.layout.own_priors(rows.starts)
    if any(prior is not None for prior in priors):
        penalty, _, curvature = prior_terms(priors, list(search.position))
        # What a prior determines uses up none of the data's freedom.
        cost, freedom = cost - penalty.sum(0), freedom + (diagonal(inverse) * curvature).sum(0)
    if rows.scaling.shift is not None:

        def excess_of(some: Array) -> Array:
            return problem.curve(taken(rows, some), search.position[:, some]).excess_variance()

        excess = blockwise(excess_of, len(cost), count, problem.block, axis=-1)
        covariance += jnp.einsum("ijh,jkh,klh->ilh", inverse, excess, inverse)
    started = jnp.isfinite(measure.cost)
    at_minimum = (search.status == Ending.CONVERGED.value) | (
        search.status == Ending.UNDETERMINED.value
    )
    detail = (measure.cost, measure.gradient, found.swept.matrix, diagonal(measure.matrix), excess)
    return Estimates(
        jnp.where(started[None], search.position, jnp.nan).T,
        rows.starts.fixed,
        transposed(jnp.where(at_minimum[None, None], covariance, jnp.nan), -1, 0),
        (found.at_bound & started[None]).T,
        (found.undetermined & at_minimum[None]).T,
        search.status,
        search.iterations,
        jnp.where(started, 2 * jnp.maximum(cost, 0), jnp.nan),
        jnp.where(started, freedom, jnp.nan),
        Detail(rows.starts, search.rounding, *transposed(detail, -1, 0)),
    )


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
        return solve(_Profiles(problem, False, estimates, end, sds), data, count).end

    return jax.lax.map(ends, jnp.arange(2 * size)).T.reshape(-1, size, 2)
