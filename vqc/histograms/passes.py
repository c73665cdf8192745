"""The passes that take each histogram to its best fit: finer integration, and other starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vqc._core.records import replace
from vqc.histograms.estimates import INEXACT, ShapeEstimates, at_minimum
from vqc.histograms.inputs import Histogram
from vqc.histograms.problem import ShapeProblem
from vqc.histograms.restarts import Moves, better_rows, restart_rows
from vqc.histograms.solving import Attempt, fit_rows, profile_rows
from vqc.minimisers.many.runners import Runner

_MOST_POINTS_FOR_FAILURES = 4
_MOST_ROUNDS = 3  # of all the moves


def fit_by_rules(runner: Runner, rungs: Sequence[ShapeProblem], attempt: Attempt) -> ShapeEstimates:
    """Fit by the first rule of integration, and go on by each finer one where a fit needs it."""
    found = runner.map(fit_rows, rungs[0], attempt)
    for problem in rungs[1:]:  # a traced fit has only one

        def again(runner: Runner, attempt: Attempt, old: Any, problem: Any = problem) -> Any:
            # Where a search failed, a finer rule is given the same start.
            near = np.where((old.status == INEXACT)[:, None], old.position, attempt.near[:])
            problem = replace(problem, hessian_first=np.True_)
            new = runner.map(fit_rows, problem, attempt._replace(near=near))
            return new._replace(iterations=new.iterations + old.iterations)

        hopeful = (found.status == INEXACT) | (problem.rule.points <= _MOST_POINTS_FOR_FAILURES)
        found = runner.update(found.coarse & hopeful, again, attempt, found)
    return found


def best_fits(runner: Runner, rungs: Sequence[ShapeProblem], attempt: Attempt) -> ShapeEstimates:
    """Fit, and then fit again from other starts wherever moving a ready peak might do better."""
    found, problem = fit_by_rules(runner, rungs, attempt), rungs[0]
    if not (moves := Moves.of(problem)).parts:
        return found

    def try_move(runner: Runner, attempt: Attempt, old: ShapeEstimates) -> ShapeEstimates:
        near = runner.map(restart_rows, replace(problem, rule=problem.finer), (attempt.own, old))
        new = fit_by_rules(runner, rungs, attempt._replace(near=near))
        return runner.map(better_rows, problem, (old, new))

    def try_moves(runner: Runner, attempt: Attempt, found: ShapeEstimates) -> ShapeEstimates:
        def going(carry: tuple[ShapeEstimates, Any]) -> Any:
            return carry[0].retry.any() & (carry[1] < _MOST_ROUNDS * moves.total)

        def step(carry: tuple[ShapeEstimates, Any]) -> tuple[ShapeEstimates, Any]:
            return runner.update(carry[0].retry, try_move, attempt, carry[0]), carry[1] + 1

        return runner.loop(going, step, (found, np.int32(0)))[0]

    return runner.update(found.retry, try_moves, attempt, found)


def profile_intervals(
    runner: Runner, rungs: Sequence[ShapeProblem], own: Histogram, found: ShapeEstimates, sds: Any
) -> Any:
    """Find each fit's intervals, out to so many sds, by the rule that the fit ended with."""
    ends = (np.nan * found.position)[..., None].repeat(2, axis=-1)
    for rule, problem in {problem.finer: problem for problem in rungs}.items():

        def by_rule(runner: Runner, rows: Any, _: Any, problem: Any = problem) -> Any:
            return runner.map(profile_rows, replace(problem, rule=problem.finer, sds=sds), rows)

        wanted = (found.points == rule.points) & at_minimum(found.status)
        ends = runner.update(wanted, by_rule, (own, found), ends)
    return ends
