"""The passes that take each histogram to its best fit: finer integration, and other starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vqc._core.records import replace
from vqc.histograms.estimates import CONVERGED, INEXACT, Estimates, at_minimum
from vqc.histograms.problem import Problem
from vqc.histograms.restarts import Attempt, Moves, restart_rows
from vqc.histograms.runners import Runner, where_rows
from vqc.histograms.solving import Given, fit_rows, profile_rows
from vqc.minimisers.status import Status

_MOST_POINTS_FOR_FAILURES = 4
_DOUBTFUL = 6.0  # sds, under which a peak may be false even in a good fit
_BETTER, _MUCH_BETTER = 0.002, 0.1  # in deviance
_BAD_INPUT = np.array([Status.EMPTY, Status.BAD_COUNTS, Status.BAD_START], np.int32)
_MOST_ROUNDS = 3  # of all the moves


def integrated(runner: Runner, rungs: Sequence[Problem], given: Given, detailed: bool) -> Estimates:
    """Fit by the first rule, and go on by each finer one with the fits that need it."""
    xp, found = runner.xp, runner.run(fit_rows, rungs[0], (np.False_, detailed), given)
    for problem in rungs[1:]:

        def again(runner: Runner, given: Given, old: Estimates, problem: Any = problem) -> Any:
            # Where a search failed, a finer rule is given the same start.
            near = where_rows(old.status == INEXACT, old.position, given.near[:], xp)
            new = runner.run(fit_rows, problem, (np.True_, detailed), given._replace(near=near))
            return new._replace(iterations=new.iterations + old.iterations)

        hopeful = (found.status == INEXACT) | (problem.rule.points <= _MOST_POINTS_FOR_FAILURES)
        found = runner.among(found.coarse & hopeful, again, given, found)
    return found


def best_fits(runner: Runner, rungs: Sequence[Problem], given: Given, detailed: bool) -> Estimates:
    """`integrated`, and again from other starts wherever moving a ready peak might do better."""
    xp, found = runner.xp, integrated(runner, rungs, given, detailed)
    if not (moves := Moves.of(rungs[0])).parts:
        return found

    def first(found: Estimates) -> Any:
        return moves.first(rungs[0].layout.tree(found.position.T, found.fixed.T), xp)

    def is_worth_trying(found: Estimates, number: Any) -> Any:
        """Taking a peak away costs its significance squared, which the misfit must outweigh."""
        scores = found.significance
        loss = scores[xp.arange(len(scores)), moves.moved(scores, number)] ** 2
        hopeful = loss < _DOUBTFUL**2 + xp.fmax(found.goodness.excess, 0)
        hopeful |= ~at_minimum(found.status)
        hopeful |= number < moves.single
        return hopeful & ~xp.isin(found.status, _BAD_INPUT) & (number < moves.total)

    def try_move(runner: Runner, given: Given, state: Any) -> Any:
        old, number = state
        attempts = Attempt(given.own, old.position, old.fixed, old.significance, number)
        near = runner.run(restart_rows, replace(rungs[0], rule=rungs[0].finer), None, attempts)
        new = integrated(runner, rungs, given._replace(near=near), detailed)
        gain = _merit(old, xp) - _merit(new, xp)
        best = where_rows(gain > _BETTER, new, old, xp)
        return best, xp.where(gain > _MUCH_BETTER, first(best), number + 1)

    def try_all(runner: Runner, given: Given, found: Estimates) -> Estimates:
        def going(carry: Any) -> Any:
            return is_worth_trying(*carry[0]).any() & (carry[1] < _MOST_ROUNDS * moves.total)

        def step(carry: Any) -> Any:
            return runner.among(is_worth_trying(*carry[0]), try_move, given, carry[0]), carry[1] + 1

        return runner.loop(going, step, ((found, first(found)), np.int32(0)))[0][0]

    with np.errstate(all="ignore"):
        return runner.among(is_worth_trying(found, first(found)), try_all, given, found)


def _merit(found: Estimates, xp: Any) -> Any:
    """The deviance, with ties going to a fit that converged."""
    deviance = xp.where(xp.isnan(found.deviance), np.inf, found.deviance)
    return (
        deviance
        - 2 * _BETTER * at_minimum(found.status)
        - 2 * _BETTER * (found.status == CONVERGED)
    )


def profiled(runner: Runner, rungs: Sequence[Problem], own: Any, found: Estimates, sds: Any) -> Any:
    """Each fit's profile intervals, by the rule that it ended with."""
    ends = runner.xp.full((*found.position.shape, 2), np.nan, found.position.dtype)
    for rule, problem in {problem.finer: problem for problem in rungs}.items():

        def by_rule(runner: Runner, rows: Any, _: Any, problem: Any = problem) -> Any:
            return runner.run(profile_rows, replace(problem, rule=problem.finer), sds, rows)

        wanted = (found.points == rule.points) & at_minimum(found.status)
        ends = runner.among(wanted, by_rule, (own, found), ends)
    return ends
