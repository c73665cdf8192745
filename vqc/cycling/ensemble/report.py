"""What one cycle of an ensemble reports, with its scores against any truth."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import safe_sqrt
from vqc._core.records import PyTree, flattened, replace
from vqc.analysis.ensemble.evidence import log_evidence_of
from vqc.analysis.ensemble.transform import Transformed
from vqc.costs.observations import Observations
from vqc.cycling.cycle import above_a_perfect_fit, departures, is_vast
from vqc.cycling.cycles import Cycles, Fault

_MOST_PAIRED = 64  # members, beyond which sorting them is quicker


def verdicts_of(
    result: Transformed, terms: list[Observations], new: int, evidence: bool
) -> dict[str, Any]:
    """The fields of `Cycles` that come from the analysis itself. The last `new` times are new."""
    space, (estimate, linear, runs, *_) = result.space, result.found
    residual, split = space.residual(linear, estimate.control), space.problem.split
    penalties = split(space.problem.each(Observations.penalties, residual))
    costs = {"background": space.background_cost(estimate)}
    costs |= {f"#{number}": own.sum() for number, own in enumerate(penalties)}
    chances = [
        jnp.where(term.present, own.reshape(term.values.shape), jnp.nan)[-new:]
        for term, own in zip(
            terms, split(space.problem.each(Observations.p_gross, residual)), strict=True
        )
    ]
    found = {
        "p_gross": jnp.hstack(chances),
        "terms": above_a_perfect_fit(costs, terms),
        "count": jnp.asarray(sum(jnp.sum(term.present) for term in terms)),
        "status": result.status,
        "iterations": runs,
        "inflation": jnp.sqrt(jnp.mean(1 / estimate.precision)),
        "_faults": ~result.placed,
    }
    if not evidence:
        return found
    value = log_evidence_of(space, result.found)
    return found | {"log_evidence": value, "_evidence_error": jnp.zeros_like(value)}


def report_of(
    verdicts: dict[str, Any],
    terms: list[Observations],
    forecast: Array,
    members: Array,
    like: PyTree,
    truth: PyTree,
    keep_members: bool,
) -> Cycles:
    """Report the window's new times.

    Args:
        forecast: This and the analysed `members` have the axes (members, new times, size).
        like: A state.
        truth: A state for each new time, or None.
    """
    states = jax.vmap(ravel_pytree(like)[1])
    omb, faults = jax.vmap(lambda member: departures(terms, states(member)))(forecast)
    ends = np.cumsum([term.values.shape[1] for term in terms])[:-1]
    apart = [term.unwrapped(own) for term, own in zip(terms, jnp.split(omb, ends, 2), strict=True)]
    middle = [term.wrapped(own.mean(axis=0)) for term, own in zip(terms, apart, strict=True)]
    variances = jnp.hstack([t.covariance.diagonal().reshape(t.values.shape) for t in terms])
    mean, variance = members.mean(axis=0), members.var(axis=0, ddof=1)
    failed = ~jnp.isfinite(mean).all(axis=1)
    vast = is_vast(forecast).any(axis=(0, 2)) & (failed | ~jnp.isfinite(variance).all(axis=1))
    causes = {
        Fault.MEMBER: jnp.any(faults == Fault.MODEL.value, axis=0) | vast,
        Fault.OPERATOR: faults.any(axis=0),
        Fault.PLACE: jnp.broadcast_to(verdicts["_faults"], len(mean)),
        Fault.MEMBERS_ANALYSED: failed,
    }
    fault = jnp.select([*causes.values()], [cause.value for cause in causes]).astype(jnp.int8)
    verdicts = verdicts | {"_faults": fault}
    report = Cycles(
        analysis=states(mean),
        forecast=states(forecast.mean(axis=0)),
        omb=jnp.hstack(middle),
        oma=departures(terms, states(mean))[0],
        omb_sd=jnp.sqrt(variances + jnp.nan_to_num(jnp.concatenate(apart, 2)).var(axis=0, ddof=1)),
        analysis_sd=states(safe_sqrt(variance)),
        spread=safe_sqrt(variance[-1].mean()),
        members=jax.vmap(states)(members.swapaxes(0, 1)) if keep_members else None,
        **verdicts,
    )
    if truth is None:
        return report
    own = jax.vmap(lambda member: flattened(_known_in(truth, states(member))))(members)
    truth = flattened(truth)
    return replace(report, crps=crps(own, truth).mean(axis=1), ranks=rank_counts(own, truth))


def _known_in(truth: PyTree, states: PyTree) -> PyTree:
    """Return the states without the parts for which the truth has None."""
    return jax.tree.map(
        lambda known, own: None if known is None else own,
        truth,
        states,
        is_leaf=lambda x: x is None,
    )


def crps(members: Array, truth: Array) -> Array:
    """The continuous ranked probability score of each entry: E|x − truth| − ½ E|x − x′|.

    The second mean is over distinct pairs, so that few members are not penalised (Ferro 2014).
    """
    count = len(members)
    if count <= _MOST_PAIRED:
        apart = jnp.abs(members[:, None] - members[None]).sum(axis=(0, 1)) / 2
    else:
        weights = 2 * jnp.arange(count, dtype=members.dtype) - (count - 1)
        apart = jnp.tensordot(weights, jnp.sort(members, axis=0), 1)
    return jnp.abs(members - truth[None]).mean(axis=0) - apart / (count * (count - 1))


def rank_counts(members: Array, truth: Array) -> Array:
    """Of the entries along the last axis, how many have 0, 1, … N members below the truth."""
    ranks = jnp.sum(members < truth[None], axis=0)
    return jnp.sum(ranks[..., None] == jnp.arange(len(members) + 1).reshape(1, 1, -1), axis=-2)
