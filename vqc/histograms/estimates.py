"""From the end of a block's searches to its estimates, their errors and the goodness of fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc._core.records import replace
from vqc.histograms.adjustment import Adjustment, adjustment
from vqc.histograms.goodness import Goodness, goodness
from vqc.histograms.measure import Jacobian, if_needed, sums
from vqc.histograms.parameters import least_cost, prior_terms
from vqc.histograms.peaks import assess_peaks, in_order
from vqc.histograms.precision import is_unresolved
from vqc.histograms.problem import Curve, Rows, ShapeProblem
from vqc.minimisers.many.blocks import transposed
from vqc.minimisers.many.scoring import Measure, Search, chosen, free_to_move, uncertainty
from vqc.minimisers.many.small_systems import diagonal, plus_diagonal, sweep, times
from vqc.minimisers.status import Status, first_status

CONVERGED, UNDETERMINED = Status.CONVERGED.value, Status.UNDETERMINED.value
INEXACT = Status.INEXACT_INTEGRAL.value

_CLOSE = 0.01, 0.02  # the least and the most that two close rules' variances are taken to differ by
_ALIKE = 0.4  # up to that difference, the step at least gives a finer rule a better start
_SLIGHT = 0.1  # a change of cost


class SharedTerms(NamedTuple):
    """What a histogram adds to the shared parameters' cost and its derivatives."""

    histograms: Array  # 1, so that the sum counts them
    cost: Array
    gradient: Array
    matrix: Array  # with the histogram's own parameters eliminated
    curvature: Array  # the size of its diagonal before that
    adjustment: Adjustment


class SharedDetail(NamedTuple):
    """What the search for shared parameters needs to know of a fit."""

    terms: SharedTerms
    near: Array  # the position if the fit converged, and otherwise NaN
    response: Array  # of each parameter to each shared one
    excess: Array | None  # of the gradient's covariance over the matrix, for weighted counts


class ShapeEstimates(NamedTuple):
    """The outcome of some fits, with a row for each histogram."""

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
    cost: Array
    inverse: Array  # the diagonal of the Hessian's inverse
    points: Array  # of the rule of integration
    coarse: Array  # whether the search needs a finer rule
    shared: Any  # a `SharedDetail`, if any parameter is shared
    significance: Array  # of each ready peak that may be moved
    move: Any = None  # the number of the next of the other starts, if there are such peaks
    retry: Any = None  # whether that is worth trying


def at_minimum(status: Any) -> Any:
    return (status == CONVERGED) | (status == UNDETERMINED)


def conclude(problem: ShapeProblem, rows: Rows, search: Search) -> ShapeEstimates:
    """Check ended searches by the finer rule, and find their errors and goodness of fit."""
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
    good, bins = if_needed(  # fits that go on to a finer rule are tested there
        ~coarse.all(),
        lambda _: goodness(curve, jacobian, free, 2 * (fine.cost - least)),
        (Goodness(*[jnp.zeros_like(least)] * 3), rows.scaling.bins),
    )
    movable = search.lower < search.upper
    freedom = bins + (curvature > 0).sum(0, dtype=bins.dtype) - movable.sum(0, dtype=bins.dtype)
    variances = diagonal(covariance)
    unknown = ~(variances > 0) | (bins + (curvature > 0).sum(0) < free.sum(0))[None]
    lost = found.undetermined | (free & unknown) | jnp.isnan(variances)
    significance, run_off = assess_peaks(
        problem, rows, position, jnp.where(lost, jnp.inf, variances)
    )
    lost = (lost | run_off) & at_minimum(search.status)[None]
    alone = jnp.eye(len(lost), dtype=bool)[..., None]
    covariance = jnp.where(lost[:, None] | lost[None], jnp.where(alone, jnp.inf, 0), covariance)
    converged = search.status == CONVERGED
    status = first_status(
        (converged & lost.any(0), UNDETERMINED),
        (converged & coarse, INEXACT),
        (converged & (free & is_unresolved(position, jnp.sqrt(variances))).any(0), Status.STALLED),
        (True, search.status),
    )
    shared = None
    if (columns := problem.layout.columns).size:
        swept = found.swept.matrix[:, columns]
        terms = SharedTerms(
            *(jnp.ones_like(least), measure.cost, measure.gradient[columns], swept[columns]),
            *(jnp.abs(diagonal(matrix))[columns], adjustment(curve, found.at_bound)),
        )
        near = jnp.where((status == CONVERGED)[None], position, jnp.nan)
        shared = transposed(SharedDetail(terms, near, -swept, excess), -1, 0)
    else:
        good = good.where_defined()

    def if_started(values: Array) -> Array:
        return jnp.where(started, values, jnp.nan)

    return ShapeEstimates(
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
        measure.cost,
        -diagonal(found.swept.matrix).T,
        jnp.full(status.shape, problem.finer.points, "int32"),
        coarse,
        shared,
        significance,
    )


def _refined(search: Search, fine: Measure, tolerance: Any) -> tuple[Search, Array]:
    """Take one of Newton's steps by the finer rule; and say if the search's rule was too coarse.

    The step leaves an error of its own length, in standard errors, times the share by which the
    two rules' variances differ.
    """
    position, first = search.position, search.measure
    free = free_to_move(position, fine.gradient, search.lower, search.upper)
    found = sweep(fine.matrix, free)
    step = -times(found.inverse(), fine.gradient)
    end = jnp.clip(position + step, search.lower, search.upper)
    gain = jnp.abs((step * fine.gradient).sum(0)) / 2
    differ = jnp.abs(diagonal(sweep(first.matrix, free).matrix) / diagonal(found.matrix) - 1)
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
    misled = jnp.isfinite(first.cost) & ~(
        jnp.abs(fine.cost - first.cost) < _SLIGHT + search.rounding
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
    misfit = sums([change**2 / variance], curve.used, costly=True)[0]
    return misfit > _SLIGHT + curve.problem.rounding(curve.rows.scaling)


def _without_penalty(curve: Curve, jacobian: Jacobian, matrix: Array) -> Array:
    """Take the penalty on negative counts out of the matrix.

    A shape held at zero is not known to be zero there. Its error is one-sided, as at a bound.
    """
    below, stiffness = curve.shortfall()
    push = -below * stiffness
    total = sums([push], curve.used, costly=True)[0]

    def relaxed(matrix: Array) -> Array:
        return matrix - jacobian.gram(jnp.maximum(stiffness - push * total[:, None], 0))

    return if_needed((total > 0).any(), relaxed, matrix)
