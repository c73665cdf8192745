"""Individual quality control: the sequential check of pairs (§3.2)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import non_negative, whole
from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.records import record
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance
from vqc.covariance.scattered import Scattered
from vqc.covariance.sparse import SparseScattered
from vqc.errors import InputError
from vqc.kernels.search import search_spaces
from vqc.quality.evidence import CheckInputs, Decisions
from vqc.spatial.neighbours import nearest

_LEAST_CORRELATION = 0.1  # of two departures, for each to count as the other's buddy


@record
class BuddyDecisions(Decisions):
    """The result of `buddy_check`.

    Attributes:
        p_gross: Each observation's probability of a gross error. NaN if it is missing.
        buddies: How many of each one's pairs have departures with a correlation of 0.1 or more. One
            that has none rests on the background alone.
    """

    buddies: Array = dims("observation")

    @property
    def no_buddies(self) -> Array:
        """Whether each observation had no other near enough to check it."""
        return ~jnp.isnan(self.p_gross) & (self.buddies == 0)

    @property
    def passed(self) -> Array:
        """Whether each observation was accepted, and had buddies to support it."""
        return self.accepted & (self.buddies > 0)


def buddy_check(
    departures: ArrayLike,
    hbht: Any,
    variances: ArrayLike,
    penalty: GrossError,
    *,
    neighbours: int = 8,
    damping: ArrayLike = 0.5,
) -> BuddyDecisions:
    """Check each observation against its neighbours, a pair at a time (Lorenc 1992, eqs. 34, 35).

    It starts from `background_check`, and takes the most correlated pairs first. It is exact for
    two observations.

    Args:
        departures: O−B, of shape (observations,). NaN means missing.
        hbht: H B Hᵀ, the background covariance in observation space: a matrix, or a covariance.
            With `vqc.Scattered`, no matrix is formed, and the neighbours are found on the host.
        variances: The variance of a good observation's error: one number, or one for each.
        penalty: A `vqc.GrossError`.
        neighbours: Each observation is paired with this many.
        damping: Buddies that agree share one background error, so they are not independent
            evidence. That of each pair is divided by the count of buddies to this power.

    >>> import jax.numpy as jnp, vqc
    >>> penalty, hbht = vqc.GrossError(0.04, 0.043), jnp.full((2, 2), 2.25)
    >>> print(vqc.quality.buddy_check([-6.0, -6.0], hbht, 1.0, penalty).accepted)  # they agree
    [ True  True]
    """
    evidence = CheckInputs.of(departures, hbht, variances, penalty)
    if evidence.departures.ndim != 1:
        raise InputError("buddy_check takes one row of departures. For several, use jax.vmap.")
    count = min(whole(neighbours, "neighbours"), len(evidence.departures) - 1)
    nearest = None
    if isinstance(hbht, Scattered | SparseScattered) and concrete(hbht.points) is not None:
        nearest = _nearest(hbht, concrete(evidence.present), count)
    return _check(evidence, nearest, count, non_negative(damping, "damping"))


def _nearest(hbht: Scattered | SparseScattered, present: np.ndarray | None, count: int) -> Any:
    """The nearest of the observations present. One's own index fills any place left over."""
    (space,) = search_spaces(hbht.kernel, hbht.points)
    own = np.arange(len(space))
    pool = own if present is None or not present.any() else own[present]
    found = nearest(space[pool], space, count + 1)[1]
    return np.where(found < len(pool), pool[found % len(pool)], own[:, None])


@compiled
def _check(
    evidence: CheckInputs, nearest: Array | None, count: int, damping: Array
) -> BuddyDecisions:
    sd, present = jnp.sqrt(evidence.total_variances()), evidence.present
    own, hbht = jnp.arange(len(sd))[:, None], evidence.hbht
    if nearest is None:
        matrix = hbht.dense() if isinstance(hbht, Covariance) else hbht
        closeness = jnp.where(present[None], jnp.abs(matrix) / sd[None], -1)
        nearest = jax.lax.top_k(jnp.where(own == own.T, jnp.inf, closeness), count + 1)[1]
        covariances = matrix[own, nearest]
    else:
        each = jax.vmap(jax.vmap(hbht.kernel, (None, 0)))
        covariances = each(hbht.points, hbht.points[nearest])
    # Two that choose each other are one pair.
    repeated = (nearest < own) & (nearest[nearest] == own[..., None]).any(axis=-1)
    paired = (nearest != own) & ~repeated & present[own] & present[nearest]
    correlation = jnp.where(paired, covariances / (sd[own] * sd[nearest]), 0).ravel()
    pairs = jnp.stack(jnp.broadcast_arrays(own, nearest), axis=-1).reshape(-1, 2)
    close = jnp.abs(correlation) >= _LEAST_CORRELATION
    buddies = jnp.zeros(len(sd), jnp.int32).at[pairs].add(close[:, None].astype(jnp.int32))
    a, b = (evidence.clipped() / sd)[pairs].T
    left = 1 - correlation**2
    # The density of the pair if both are good, over the product of their own.
    agreement = (b**2 - (b - correlation * a) ** 2 / left - jnp.log(left)) / 2
    share = (jnp.maximum(buddies, 1) ** -damping).astype(sd.dtype)

    def update(odds: Array, job: tuple[Array, Array]) -> tuple[Array, None]:
        pair, ratio = job
        other = jnp.clip(odds[pair][::-1], -1e20)
        support = jnp.logaddexp(other, ratio) - jax.nn.softplus(other)
        return odds.at[pair].add(-share[pair] * support), None

    order = jnp.argsort(-jnp.abs(correlation))
    odds, _ = jax.lax.scan(update, evidence.background_odds(), (pairs[order], agreement[order]))
    return BuddyDecisions(evidence.p_gross(odds), buddies)
