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

from vqc._arrays import masked, namespace
from vqc._compiling.jit import compiled
from vqc._pytree import detached, record, replace
from vqc.costs.operators import Select, observed
from vqc.costs.terms import covariance_of
from vqc.costs.trajectory import model_for
from vqc.cycling.base import Start
from vqc.cycling.cycles import Cycles
from vqc.cycling.marks import assessing
from vqc.cycling.open_times import OpenTimes
from vqc.cycling.scheme import Cycling
from vqc.minimisers.parameters import Space

_STRETCHES = 40  # of a run, whose scatter gives the errors
# Shares of B, as the model's error from one observation time to the next. For a perfect chaotic
# model the likeliest is smaller still, but that filter is on the edge of losing track, and its
# estimates scatter more.
_FIRST_SHARE, _LEAST_SHARE = 0.04, 0.01
_LEVEL = 1e-6  # a curvature that says nothing, but lets a singular Hessian be inverted
_PROBES = 32  # steps at which the model is tried


@compiled
def of_the_model(evidence: Any, x: Array) -> Array:
    """Which coordinates the model or the operator of such cycles depends on."""
    probes = []

    def probe(scheme: Cycling, cycles: Cycles, start: Start, *_: Any) -> Array:
        assert cycles.times is not None and cycles.log_evidence is not None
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
class Propagated:
    """An evidence's surface with B propagated. The last coordinate is the log of Q's share of B.

    Its extra is the log-evidence of each stretch of the cycles.
    """

    evidence: Any
    space: Space

    @classmethod
    def of(cls, evidence: Any, x: Any, free: Any) -> "Propagated":
        """From the point `x`, at which all but the `free` coordinates stay."""
        space, xp = evidence.space, namespace(x, free, evidence.space)
        columns = {
            "start": (x, np.log(_FIRST_SHARE)),
            "lower": (xp.where(free, space.lower, x), np.log(_LEAST_SHARE)),
            "upper": (xp.where(free, space.upper, x), np.inf),
        }
        longer = {name: xp.append(*parts).astype(x.dtype) for name, parts in columns.items()}
        return cls(evidence, replace(space, logs=xp.append(space.logs, True), **longer))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        weights = jnp.ones(_STRETCHES, x.dtype)
        value, stretches = jax.value_and_grad(self.log_evidence, 1)(x, weights)
        return -value - self.evidence.space.log_prior(x[:-1]), stretches

    def parts(self) -> list[Any]:
        return [self]

    def log_evidence(self, x: Any, weights: Any = 1.0) -> Array:
        def weighted(*run: Any) -> Array:
            each = _propagated_evidence(jnp.exp(x[-1]), *run)
            stretch = np.arange(len(each)) * _STRETCHES // len(each)
            return each * jnp.broadcast_to(weights, _STRETCHES)[stretch].astype(each.dtype)

        with assessing(weighted):
            return self.evidence.log_evidence(x[:-1])

    def information(self, x: Any, hessian: Any, scores: Any) -> Any:
        """Of all but the last coordinate, from the Hessian and the slopes of the stretches.

        Q is not the true one either, so an error is the sandwich estimate (White 1982) wherever
        that is larger than the Hessian's own.
        """
        xp = namespace(x, hessian)
        free = (self.space.lower < x) & (x < self.space.upper)
        hessian = masked(hessian, free) + _LEVEL * xp.eye(len(x), dtype=x.dtype)
        inverse = xp.linalg.inv(hessian)
        sandwich = xp.sum((inverse @ xp.where(free[:, None], scores, 0)) ** 2, axis=1)
        shrink = xp.maximum(sandwich / inverse.diagonal(), 1) ** -0.5
        marginal = hessian - xp.outer(hessian[-1], hessian[-1]) / hessian[-1, -1]
        return (marginal * xp.outer(shrink, shrink))[:-1, :-1]


def _propagated_evidence(
    share: Array, scheme: Cycling, cycles: Cycles, start: Start, observations: Any, times: Any
) -> Array:
    """Of the observations in each of those cycles, by a filter that takes the times singly."""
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
    each = kalman._run(afresh, observations, times, True, None).log_evidence
    assert each is not None
    cycle = (np.arange(len(each)) + len(start.times.gaps) - scheme._lead) // scheme._shift
    return jax.ops.segment_sum(each, np.maximum(cycle, 0), len(cycles.status))
