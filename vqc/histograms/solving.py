"""Fitting each of some histograms on its own, and finding its profile intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import record
from vqc.histograms.estimates import ShapeEstimates, conclude
from vqc.histograms.inputs import Histogram
from vqc.histograms.parameters import Starts
from vqc.histograms.problem import Rows, ShapeProblem
from vqc.histograms.restarts import with_first_move
from vqc.minimisers.many.blocks import Blocks, Iteration, one_by_one, taken, transposed
from vqc.minimisers.many.profile import advance_profile, begin_profile, profile_goal
from vqc.minimisers.many.scoring import RUNNING, Measure, Search, advance, begin
from vqc.minimisers.status import Status
from vqc.shapes.base import shape_of


class Attempt(NamedTuple):
    """Some histograms, and where their searches begin. Each array has a row for each."""

    own: Histogram
    starts: Starts | None  # if they are known already
    near: Any  # where to begin instead, in each parameter that is not NaN


@record
class _Scoring(Iteration):
    """The search for each histogram's minimum."""

    problem: ShapeProblem

    def stepper(self, data: Rows, rows: Array) -> Callable[[Any], Any]:
        problem, own = self.problem, taken(data, rows)
        repeated = jnp.append(False, rows[1:] == rows[:-1])

        def measure(own: Rows, trial: Array, exact: Array) -> Measure:
            return problem.curve(own, trial.T).measure(exact)

        def step(state: Any) -> Any:
            search = getattr(state, "search", state)
            given = own, search.trial.T, search.trial_exact
            if not problem.is_heavy:
                return self.advance(state, measure(*given))
            wanted = (state.status == RUNNING) & ~repeated
            return self.advance(state, one_by_one(measure, given, wanted, search.measure))

        return step

    def advance(self, state: Any, found: Measure) -> Any:
        problem = self.problem
        return advance(state, found, problem.tolerance, problem.max_iterations, problem.is_heavy)


@record
class _Profiling(_Scoring):
    """The search for one end of each histogram's interval."""

    def advance(self, state: Any, found: Measure) -> Any:
        return advance_profile(state, found, self.problem.max_iterations, self.problem.is_heavy)


def fit_rows(blocks: Blocks, problem: ShapeProblem, attempt: Attempt) -> ShapeEstimates:
    """Search for each histogram's minimum, and find its errors and its goodness of fit there."""
    own, starts, near = attempt
    data = problem.rows(own, starts or _guess(blocks, problem, own))
    searches = blocks.solve(_Scoring(problem), data, _begin(problem, data, near.T))

    def of_block(data: Rows, searches: Search) -> ShapeEstimates:
        return with_first_move(problem, conclude(problem, data, transposed(searches, 0, -1)))

    return blocks.map(of_block, data, transposed(searches, -1, 0))


def start_rows(
    blocks: Blocks, problem: ShapeProblem, own: Histogram
) -> tuple[Starts, Array, Array]:
    """Return each histogram's starts, whether it has data to fit, and the rounding of its cost."""
    rows = problem.rows(own, _guess(blocks, problem, own))
    return rows.starts, rows.scaling.status == RUNNING, problem.rounding(rows.scaling)


def profile_rows(
    blocks: Blocks, problem: ShapeProblem, rows: tuple[Histogram, ShapeEstimates]
) -> Array:
    """Find each parameter's interval, of shape (rows, parameters, 2)."""
    (own, found), size = rows, len(problem.layout.names)
    starts = problem.each(problem.starts, own)._replace(value=found.position, fixed=found.fixed)
    data = problem.rows(own, starts)
    bounds, found = transposed(((data.starts.lower, data.starts.upper), found), 0, -1)

    def ends(end: Array) -> Array:
        goal, wanted = profile_goal(
            found.position, found.cost, bounds, found.covariance, found.inverse, end, problem.sds
        )
        first = begin_profile(goal, problem.rounding(data.scaling), wanted)
        return blocks.solve(_Profiling(problem), data, first).end

    return jax.lax.map(ends, jnp.arange(2 * size)).T.reshape(-1, size, 2)


def _guess(blocks: Blocks, problem: ShapeProblem, own: Histogram) -> Starts:
    def guess(own: Histogram) -> Starts:
        return problem.each(problem.starts, own)

    return blocks.map(guess, own) if shape_of(problem.model) else guess(own)


def _begin(problem: ShapeProblem, data: Rows, near: Array) -> Search:
    value, lower, upper, fixed = (x.T for x in data.starts[:4])
    sound = ((value >= lower) & (value <= upper) & jnp.isfinite(value)).all(0)
    sound &= ~jnp.isnan(fixed).any(0)
    status = data.scaling.status
    status = jnp.where((status == RUNNING) & ~sound, Status.BAD_START.value, status)
    unknown = jnp.isnan(near)
    value = jnp.where(unknown, value, jnp.clip(near, lower, upper))
    search = begin(value, lower, upper, problem.rounding(data.scaling), status)
    return search._replace(trial_exact=problem.hessian_first & ~unknown.any(0))
