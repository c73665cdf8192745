"""The exact posterior, as a sum over every combination of good and bad (eqs. 36 and 37)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import masked
from vqc._core.checks import whole
from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.records import record
from vqc._core.results import BaseResult
from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.minimisers.many.rows import over_rows
from vqc.quality.evidence import CheckInputs, Decisions

MOST_EXACT = 24


@record
class Mixture(BaseResult):
    """The posterior as a mixture of Gaussians, from `Combinations.mixture`.

    Each field has a row for each combination, the most probable first.

    Attributes:
        accepted: Which observations the combination takes as good.
        probability: Its posterior probability.
        mean: The mean of the truth minus the background, at the observations.
        covariance: The covariance of that.
    """

    accepted: Array = dims("combination", "observation")
    probability: Array = dims("combination")
    mean: Array = dims("combination", "observation")
    covariance: Array = dims("combination", "observation", "other_observation")


@record
class Combinations(Decisions):
    """The result of `exact`: the posterior over every combination of good and bad observations.

    Attributes:
        p_gross: Each observation's probability of a gross error, given all of them. `accepted`
            judges each by this alone.
        most_probable: The most probable combination, with True for a good observation.
        log_evidence: The logarithm of p(y).
        coefficients: The posterior mean of the increment, anywhere, is B Hᵀ times these.
        mean: That mean at the observations.
    """

    most_probable: Array = dims("observation")
    log_evidence: Array = dims()
    coefficients: Array = dims("observation")
    mean: Array = dims("observation")
    evidence: CheckInputs

    def mixture(self, count: int | None = None) -> Mixture:
        """The `count` most probable combinations; by default all of them, up to 1,024."""
        *batch, size = self.p_gross.shape
        count = min(whole(1024 if count is None else count, "count"), 2**size)
        rows = over_rows(_mixture, count, self.evidence.in_rows(), 2**size + count * size**2)
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), rows)


def exact(
    departures: ArrayLike, hbht: Any, variances: ArrayLike, penalty: GrossError
) -> Combinations:
    """Exact probabilities of gross error, from all 2ⁿ combinations (Lorenc 1992, eqs. 36 and 37).

    Args:
        departures: O−B, for up to 24 observations. Leading axes are separate groups.
        hbht: H B Hᵀ, the background covariance in observation space: a matrix, or a covariance.
        variances: The variance of a good observation's error: one number, or one for each.
        penalty: A `vqc.GrossError`.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> penalty, hbht = vqc.GrossError(0.04, 0.043), jnp.full((3, 3), 2.25)
    >>> found = vqc.quality.exact([-9, -9, -6], hbht, 1.0, penalty)  # Lorenc's Figure 4
    >>> print(np.array(found.p_gross).round(3), found.most_probable)
    [0.632 0.632 0.407] [False False False]
    """
    evidence = CheckInputs.of(departures, hbht, variances, penalty)
    *batch, size = evidence.departures.shape
    if size > MOST_EXACT:
        raise InputError(
            f"{size} observations have too many combinations: the limit is {MOST_EXACT}. Use "
            "vqc.quality.simultaneous, or buddy_check."
        )
    rows = over_rows(_exact, None, evidence.in_rows(), 2**size)
    fields = (x.reshape((*batch, *x.shape[1:])) for x in rows)
    return Combinations(*fields, evidence=evidence)  # type: ignore[misc]


def _log_joint(evidence: CheckInputs, departures: Array, tilt: Array | float = 0.0) -> Array:
    """log p(y, C). Bit k of a combination's index is set if it accepts observation k.

    Each observation in turn doubles the combinations, and those that accept it condition the rest
    on it. So the work is a few operations for each combination, whatever n is.
    """
    good, gross = evidence.log_priors()
    good, gross = jnp.where(evidence.present, good, -jnp.inf), jnp.where(evidence.present, gross, 0)
    gross += tilt
    matrix, rest = evidence.total_matrix()[..., None], departures[:, None]
    logs = jnp.zeros(1, departures.dtype)
    for k in range(len(departures)):
        variance, column = matrix[0, 0], matrix[1:, 0]
        gain = column / variance[None]
        fit = good[k] - (jnp.log(variance) + rest[0] ** 2 / variance) / 2
        logs = jnp.concatenate([logs + gross[k], logs + fit])
        rest = jnp.concatenate([rest[1:], rest[1:] - gain * rest[:1]], axis=-1)
        matrix = matrix[1:, 1:]
        matrix = jnp.concatenate([matrix, matrix - gain[:, None] * column[None]], axis=-1)
        logs, rest, matrix = jax.lax.optimization_barrier((logs, rest, matrix))
    return logs


def _bits(index: Array, size: int) -> Array:
    return (index >> jnp.arange(size)) & 1 == 1


@compiled
def _exact(_: None, evidence: CheckInputs) -> tuple[Array, ...]:
    def log_evidence(departures: Array, tilt: Array) -> tuple[Array, Array]:
        logs = _log_joint(evidence, departures, tilt)
        return jax.nn.logsumexp(logs), jnp.argmax(logs)

    # Posterior means are slopes of log p(y): of the errors, and of being gross.
    departures = evidence.clipped()
    (total, best), (slope, p_gross) = jax.value_and_grad(log_evidence, (0, 1), has_aux=True)(
        departures, jnp.zeros_like(departures)
    )
    p_gross = jnp.where(evidence.present, jnp.minimum(p_gross, 1), jnp.nan)
    return p_gross, _bits(best, len(departures)), total, -slope, -evidence.hbht @ slope


@compiled
def _mixture(count: int, evidence: CheckInputs) -> Mixture:
    departures, hbht = evidence.clipped(), evidence.hbht
    logs, indices = jax.lax.top_k(jax.nn.log_softmax(_log_joint(evidence, departures)), count)

    def component(log: Array, index: Array) -> Mixture:
        accepted = _bits(index, len(departures))
        seen = jnp.where(accepted[:, None], hbht, 0)
        factor = jnp.linalg.cholesky(masked(evidence.total_matrix(), accepted))
        gain = jax.scipy.linalg.cho_solve((factor, True), seen).T
        return Mixture(accepted, jnp.exp(log), gain @ departures, hbht - gain @ seen)

    return jax.vmap(component)(logs, indices)
