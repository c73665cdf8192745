"""From the end of a block's searches to its estimates, their errors and the goodness of fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc._core.records import replace
from vqc.histograms.adjustment import Adjustment, adjustment
from vqc.histograms.goodness import Goodness, goodness
from vqc.histograms.measure import Jacobian, if_needed, sums
from vqc.histograms.peaks import in_order, judged
from vqc.histograms.priors import least_cost, plus_diagonal, prior_terms
from vqc.histograms.problem import Curve, Problem, Rows
from vqc.histograms.starts import Starts
from vqc.minimisers.many.blocks import transposed
from vqc.minimisers.many.scoring import Measure, Search, chosen, free_to_move, uncertainty
from vqc.minimisers.many.small_systems import diagonal, sweep, times
from vqc.minimisers.status import Status, first_status

CONVERGED, UNDETERMINED = Status.CONVERGED.value, Status.UNDETERMINED.value
INEXACT = Status.INEXACT_INTEGRAL.value

_CLOSE = 0.01, 0.02  # the least and the most that two close rules' variances are taken to differ by
_ALIKE = 0.4  # up to that difference, the step at least gives a finer rule a better start
_SLIGHT = 0.1  # a change of cost


class Detail(NamedTuple):
    """What a further pass needs to know of a fit."""

    starts: Starts
    rounding: Array
    cost: Array
    gradient: Array
    swept: Array  # the matrix, with the free parameters eliminated
    curvature: Array  # its diagonal before that
    excess: Array | None  # of the gradient's covariance over the matrix, for weighted counts
    adjustment: Adjustment | None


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
    goodness: Goodness
    points: Array  # of the rule of integration
    coarse: Array  # whether the search needs a finer rule
    significance: Array  # of each ready peak that may be moved
    detail: Any


def at_minimum(status: Any) -> Any:
    return (status == CONVERGED) | (status == UNDETERMINED)


def concluded(problem: Problem, rows: Rows, search: Search) -> Estimates:
    search = in_order(problem, search)
    curve = replace(problem, rule=problem.finer).curve(rows, search.position)
    started, coarse = jnp.isfinite(search.measure.cost), jnp.zeros(search.status.shape, bool)
    fine = search.measure
    if problem.finer != problem.rule:
        search, coarse = _refined(search, fine := curve.measure(~coarse), problem.tolerance)
        converged = search.status == CONVERGED
        coarse = if_needed(~coarse.all(), lambda x: x | (_is_ragged(curve) & converged), coarse)
    position, measure, jacobian = search.position, search.measure, curve.jacobian()
    priors = problem.layout.own_priors(rows.starts)
    curvature = jnp.maximum(prior_terms(priors, list(position))[2], 0)
    matrix = _without_penalty(curve, jacobian, measure.matrix)
    found = uncertainty(search._replace(measure=measure._replace(matrix=matrix)))
    covariance, free, excess = found.covariance, found.swept.swept, None
    if (uneven := rows.scaling.uneven) is not None:  # the sandwich estimate
        spread = jacobian.gram(curve.variances() * curve.information() ** 2)
        excess = jnp.where(uneven[None, None], plus_diagonal(spread, curvature) - matrix, 0)
        inverse = found.swept.inverse()
        covariance += jnp.einsum("ijh,jkh,klh->ilh", inverse, excess, inverse)

    least = least_cost(priors, position, search.lower, search.upper)
    good, bins = if_needed(  # fits that go on to a finer rule are judged there
        ~coarse.all(),
        lambda _: goodness(curve, jacobian, free, 2 * (fine.cost - least)),
        (Goodness(*[jnp.zeros_like(least)] * 3), rows.scaling.bins),
    )
    movable = search.lower < search.upper
    freedom = bins + (curvature > 0).sum(0, dtype=bins.dtype) - movable.sum(0, dtype=bins.dtype)
    variances = diagonal(covariance)
    unknown = ~(variances > 0) | (bins + (curvature > 0).sum(0) < free.sum(0))[None]
    lost = found.undetermined | (free & unknown) | jnp.isnan(variances)
    significance, run_off = judged(problem, rows, position, jnp.where(lost, jnp.inf, variances))
    lost = (lost | run_off) & at_minimum(search.status)[None]
    alone = jnp.eye(len(lost), dtype=bool)[..., None]
    covariance = jnp.where(lost[:, None] | lost[None], jnp.where(alone, jnp.inf, 0), covariance)
    converged = search.status == CONVERGED
    status = first_status(
        (converged & lost.any(0), UNDETERMINED),
        (converged & coarse, INEXACT),
        (True, search.status),
    )
    detail = (measure.cost, measure.gradient, found.swept.matrix, diagonal(matrix), excess)
    adjusted = adjustment(curve, found.at_bound) if any(problem.layout.shared) else None

    def if_started(values: Array) -> Array:
        return jnp.where(started, values, jnp.nan)

    return Estimates(
        jnp.where(started[None], position, jnp.nan).T,
        rows.starts.fixed,
        transposed(jnp.where(at_minimum(status)[None, None], covariance, jnp.nan), -1, 0),
        (found.at_bound & started[None]).T,
        lost.T,
        status,
        search.iterations,
        if_started(2 * jnp.maximum(measure.cost - least, 0)),
        if_started(freedom),
        Goodness(*map(if_started, good)),
        jnp.full(status.shape, problem.finer.points, "int32"),
        coarse,
        significance,
        Detail(rows.starts, search.rounding, *transposed((*detail, adjusted), -1, 0)),
    )


def _refined(search: Search, fine: Measure, tolerance: Any) -> tuple[Search, Array]:
    """Take one of Newton's steps by the finer rule; and say if the search's rule was too coarse.

    The step leaves an error of its own length, in standard errors, times the share by which the
    two rules' variances differ.
    """
    position, rough = search.position, search.measure
    free = free_to_move(position, fine.gradient, search.lower, search.upper)
    found = sweep(fine.matrix, free)
    step = -times(found.inverse(), fine.gradient)
    end = jnp.clip(position + step, search.lower, search.upper)
    gain = jnp.abs((step * fine.gradient).sum(0)) / 2
    differ = jnp.abs(diagonal(sweep(rough.matrix, free).matrix) / diagonal(found.matrix) - 1)
    differ = jnp.max(differ, 0, where=free, initial=_CLOSE[0])
    close = (differ <= _CLOSE[1]) & (end == position + step).all(0)
    error = jnp.sqrt(2 * jnp.maximum(gain - search.noise(free), 0)) * jnp.where(close, differ, 0.5)
    sound = jnp.isfinite(fine.cost + gain) & (found.swept == free).all(0) & (fine.void == 0)
    sound &= (search.status == CONVERGED) & ~found.negative.any(0)
    change = times(fine.matrix, end - position)
    cost = fine.cost + ((end - position) * (fine.gradient + change / 2)).sum(0)
    moved = search._replace(
        position=end, measure=fine._replace(cost=cost, gradient=fine.gradient + change)
    )
    # A search that failed may have been misled, if the rules disagree where it stopped.
    misled = jnp.isfinite(rough.cost) & ~(
        jnp.abs(fine.cost - rough.cost) < _SLIGHT + search.rounding
    )
    # So may one that did not settle, if a kink of the model met one of its rule's points.
    misled |= (search.status == Status.ITERATION_LIMIT.value) | (
        search.status == Status.STALLED.value
    )
    coarse = jnp.where(search.status == CONVERGED, ~(sound & (error <= tolerance)), misled)
    return chosen(sound & (~coarse | (differ < _ALIKE)), moved, search), coarse


def _is_ragged(curve: Curve) -> Array:
    """Whether even the finer rule is in doubt, as it is if the model jumps within a bin."""
    probe = replace(curve.problem, rule=curve.problem.rule.probe())
    change = probe.curve(curve.rows, jnp.stack(curve.position)).value - curve.value
    variance = jnp.maximum(curve.value, 1) if probe.takes_counts else 1
    return sums([change**2 / variance], curve.used, costly=True)[
        0
    ] > _SLIGHT + curve.problem.rounding(curve.rows.scaling)


def _without_penalty(curve: Curve, jacobian: Jacobian, matrix: Array) -> Array:
    """A shape held at zero is not known to be zero there. Its error is one-sided, as at a bound."""
    below, stiffness = curve.shortfall()
    push = -below * stiffness
    total = sums([push], curve.used, costly=True)[0]

    def relaxed(matrix: Array) -> Array:
        return matrix - jacobian.gram(jnp.maximum(stiffness - push * total[:, None], 0))

    return if_needed((total > 0).any(), relaxed, matrix)
