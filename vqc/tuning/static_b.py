"""A model's parameters from cycles with a static B.

Such cycles have no true likelihood. Their analyses are not the posterior's means, and their
innovations are neither white nor of the size that B foretells, so the maximum of their evidence is
biased. The same observations are therefore cycled again with B propagated. That needs a model
error, for which a multiple of B is tuned as well.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import on_host
from vqc._core.compiling.jit import compiled
from vqc._core.records import detached, record, replace
from vqc.costs.operators import Select, observed
from vqc.costs.terms import covariance_of
from vqc.costs.trajectory import model_for
from vqc.cycling.base import Start
from vqc.cycling.cycles import Cycles
from vqc.cycling.marks import assessing
from vqc.cycling.open_times import OpenTimes
from vqc.cycling.schedule import Pairs
from vqc.cycling.scheme import Cycling
from vqc.tuning.evidence_surface import EvidenceSurface

# Shares of B, as the model's error from one observation time to the next. For a perfect chaotic
# model the likeliest is smaller still, but that filter is on the edge of losing track, and its
# estimates scatter more.
_FIRST_SHARE, _LEAST_SHARE = 0.04, 0.01
_PROBES = 32  # steps at which the model is tried


@compiled
def of_the_model(evidence: EvidenceSurface, x: Array) -> Array:
    """Which coordinates the model or the operator of such cycles depends on."""
    probes = []

    def probe(scheme: Cycling, cycles: Cycles, start: Start, *_: Any) -> Array:
        assert cycles.times is not None and cycles.log_evidence is not None
        if scheme.propagate:
            return jnp.zeros_like(cycles.log_evidence)
        # Off the first guess, which may be zero, and so hide a factor.
        flat, unravel = ravel_pytree(start.state)
        noise = covariance_of(start.state, scheme.background_covariance, "").sample(start.key)
        state = detached(unravel(flat + noise.astype(flat.dtype) / 10))
        steps = jnp.linspace(start.times.step, cycles.times[-1] - 1, _PROBES).astype(jnp.int32)
        outputs = [jax.vmap(model_for(scheme.step, state), (None, 0))(state, steps)]
        if not isinstance(scheme.operator, Select):
            outputs.append(observed(scheme.operator, state))
        values = ravel_pytree(outputs)[0]
        probes.append(scheme)
        return jnp.full_like(cycles.log_evidence, values @ jnp.cos(jnp.arange(values.size)))

    with assessing(probe):
        slopes = jax.grad(evidence.log_evidence)(x)
    return (slopes != 0) & bool(probes)  # a function that was compiled already runs no Python


@record
class Propagated(EvidenceSurface):
    """The evidence with B propagated. One more coordinate is the log of Q's share of B."""

    @classmethod
    def of(cls, evidence: EvidenceSurface, x: Any, free: Any) -> "Propagated":
        """Start from the point `x`, at which all but the `free` coordinates stay."""
        space = evidence.space
        columns = _with_the_share(x, free, space.lower, space.upper, space.scale, space.logs)
        space = replace(space, **on_host(columns))
        return cls(evidence.function, space, evidence.args, inexact=True)

    def of_each_cycle(self, x: Array, scheme: Any, cycles: Cycles, *given: Any) -> Any:
        if scheme.propagate:
            return cycles.log_evidence
        return _propagated_evidence(jnp.exp(x[-1]), scheme, cycles, *given)


@compiled
def _with_the_share(
    x: Array, free: Array, lower: Array, upper: Array, scale: Array, logs: Array
) -> dict[str, Array]:
    """A space's arrays, with the share as one more coordinate."""
    columns = {
        "start": (x, np.log(_FIRST_SHARE)),
        "lower": (jnp.where(free, lower, x), np.log(_LEAST_SHARE)),
        "upper": (jnp.where(free, upper, x), np.inf),
        "scale": (scale, 1),
        "logs": (logs, True),
    }
    return {name: jnp.append(own, more).astype(own.dtype) for name, (own, more) in columns.items()}


@compiled
def merged_position(own: Array, static: Array, propagated: Array) -> Array:
    """The model's `own` coordinates from the propagated cycles, and the others from the static."""
    return jnp.where(own, propagated[:-1], static)


@compiled
def merged_information(own: Array, static: Array, propagated: Array, share_is_free: Array) -> Array:
    """Merge the two informations likewise. That of the model allows for the share's error."""
    last = propagated[-1]
    free = share_is_free & (last[-1] > 0)
    model = (propagated - free * jnp.outer(last, last) / jnp.where(free, last[-1], 1))[:-1, :-1]
    return jnp.where(jnp.outer(own, own), model, jnp.where(jnp.outer(~own, ~own), static, 0))


def _propagated_evidence(
    share: Array, scheme: Cycling, cycles: Cycles, start: Start, pairs: Pairs
) -> Array:
    """The evidence of each cycle's observations, by a filter that takes the times singly."""
    assert cycles.times is not None
    steps = jnp.maximum((cycles.times[-1] - start.times.step) / len(cycles.times), 1)
    noise = (share / steps).astype(share.dtype) * covariance_of(
        start.state, scheme.background_covariance, ""
    )
    if scheme.model_error is not None:
        noise += covariance_of(start.state, scheme.model_error, "")
    own = {"method": "4dvar", "window": 1, "shift": None, "hybrid": None, "error_interval": 1}
    kalman = replace(scheme, propagate=True, model_error=noise, **own)
    afresh = Start(start.state, start.key, replace(OpenTimes.blank(0), step=start.times.step))
    each = kalman._run(afresh, pairs, True, None).log_evidence
    assert each is not None
    cycle = (np.arange(len(each)) + len(start.times.gaps) - scheme.window) // scheme._shift + 1
    return jax.ops.segment_sum(each, np.maximum(cycle, 0), len(cycles.status))
