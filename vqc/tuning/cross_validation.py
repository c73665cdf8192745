"""Each departure against what the others predict for it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon, masked
from vqc._core.compiling.jit import compiled
from vqc.costs.gaussian import inverse_of
from vqc.costs.likelihood import Sample, among, over_blocks
from vqc.covariance.base import Covariance, require_covariance
from vqc.spatial.neighbours import principal_axes
from vqc.spatial.tiles import surrounded_tiles

_TILE, _AROUND = 24, 72
_IGNORED = 1e5  # times its own variance: what leaves an observation without influence


def leave_one_out(covariance: Covariance, departures: ArrayLike) -> tuple[Array, Array]:
    """Leave-one-out residuals and their sds, from one factorisation (Dubrule 1983).

        residualᵢ = (C⁻¹ d)ᵢ / (C⁻¹)ᵢᵢ, and sdᵢ² = 1 / (C⁻¹)ᵢᵢ

    A residual is a departure minus its prediction from all the others. Both results have the shape
    of the departures.

    Args:
        covariance: C = H B Hᵀ + R, the covariance of the departures.
        departures: d, of shape (points,), or (cases, points). NaN is a gap.

    >>> import numpy as np, vqc
    >>> C = vqc.Dense([[2.0, 1.0], [1.0, 2.0]])
    >>> residuals, sds = vqc.tuning.leave_one_out(C, [4.0, 6.0])
    >>> print(np.array(residuals).round(2), np.array(sds**2).round(2))
    [1. 4.] [1.5 1.5]
    """
    sample = Sample.of(departures, None)
    covariance = require_covariance(covariance, sample.size, "the departures")
    misses, sds = left_out(covariance, sample, sample.present, None)
    shape = jnp.shape(jnp.asarray(departures))
    return misses.reshape(shape), sds.reshape(shape)


def cross_validation(
    covariance: Covariance, departures: ArrayLike, generalised: bool = False
) -> Array:
    """The mean square of the leave-one-out residuals: a score for `tune_score` to minimise.

    It does not change when the whole covariance is scaled, so one variance must be held fixed.

    Args:
        covariance: H B Hᵀ + R, the covariance of the departures.
        departures: Of shape (points,), or (cases, points). NaN is a gap.
        generalised: Give every observation the mean influence (Golub, Heath and Wahba 1979).

    >>> import vqc
    >>> C = vqc.Dense([[2.0, 1.0], [1.0, 2.0]])
    >>> print(f"{vqc.tuning.cross_validation(C, [4.0, 4.0]):.2f}")  # each predicts half
    4.00
    """
    misses, sds = leave_one_out(covariance, departures)
    present = ~jnp.isnan(sds)
    misses, precision = jnp.where(present, misses, 0), present / jnp.where(present, sds, 1) ** 2
    if generalised:
        misses *= precision * present.sum() / precision.sum()
    return jnp.sum(misses**2) / present.sum()


def neighbourhoods(places: np.ndarray, used: np.ndarray) -> Array:
    """A row for each compact tile: the points around it, then its own; −1 is padding."""
    (space,) = principal_axes(places[used])
    members, around = surrounded_tiles(space, _TILE, _AROUND)
    return among(used, np.hstack([around, members]), -(-len(places) // _TILE))


@compiled
def left_out(
    covariance: Covariance, sample: Sample, trusted: Array, local: Array | None
) -> tuple[Array, Array]:
    """The misses and their sds, as (cases, points). Those not `trusted` predict nothing."""

    def judge(matrix: Array, indices: Array, group: Array) -> tuple[Array, Array]:
        present, values = (
            sample.present[group, indices] & (indices >= 0),
            sample.values[group, indices],
        )
        used = trusted[group, indices] & present
        extra = jnp.where(used | ~present, 0, _IGNORED * jnp.diagonal(matrix))
        root = inverse_of(jnp.linalg.cholesky(masked(matrix, present) + jnp.diag(extra)))
        known = jnp.where(used[:, None], values, 0)
        variance = 1 / jnp.sum(root**2, axis=0)
        misses = variance[:, None] * (root.T @ (root @ known)) + values - known
        # In float32 a very sure prediction's variance is lost in the rounding of the extra.
        sd = jnp.sqrt(jnp.maximum(variance - extra, epsilon(extra) * extra))
        sd = jnp.broadcast_to(sd[:, None], misses.shape)
        return jax.tree.map(lambda x: jnp.where(present[:, None], x, jnp.nan), (misses, sd))

    def one(group: Array) -> tuple[Array, Array]:
        if covariance.is_diagonal:  # the others predict nothing
            present, values = sample.present[group][:, None], sample.values[group]
            sd = jnp.sqrt(covariance.diagonal())[:, None] + 0 * values
            return jnp.where(present, values, jnp.nan), jnp.where(present, sd, jnp.nan)
        if local is None:
            return judge(covariance.dense(), jnp.arange(sample.size), group)
        blocks = over_blocks(lambda i: judge(covariance.submatrix(i), i, group), local)

        def spread(x: Array) -> Array:
            whole = jnp.full((sample.size + 1, x.shape[-1]), jnp.nan, x.dtype)
            return whole.at[local[:, -_TILE:]].set(x[:, -_TILE:])[:-1]

        return jax.tree.map(spread, blocks)

    return jax.tree.map(sample.by_case, jax.lax.map(one, jnp.arange(len(sample.present))))
