"""Weighted counts as scaled Poisson counts (Bohm and Zech 2014).

A bin's sum of weights, times a scale of sum / variance, is nearly Poisson. A bin's own ratio would
bias the fit and does not exist if the bin is empty, so the scale comes from the bins around it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import safe_divide

_WINDOW = {1: 9, 2: 5}  # bins along each axis, by the number of axes
_TRUST = 3.0  # effective entries at which the neighbours count as much as the whole histogram
_SHIFT = 10.0  # sds


def around(values: Array, window: int) -> Array:
    """The sum over a window about each bin."""
    return jax.lax.reduce_window(
        values, 0.0, jax.lax.add, (window,) * values.ndim, (1,) * values.ndim, "SAME"
    )


def are_uneven(counts: Array, variances: Array) -> Array:
    """False if one weight explains every bin, so that they are exactly scaled Poisson counts."""
    even = counts * (variances.sum() / counts.sum())
    return ~(jnp.abs(variances - even) <= 1e-4 * variances).all()


def scale_and_shift(counts: Array, variances: Array, used: Array) -> tuple[Array, Array]:
    """For one histogram, so that scale · (counts + shift) has a variance equal to its mean.

    Bins that are not used must hold zeros. The shift is zero unless some bin is negative: it then
    stands for the counts that were subtracted.
    """

    def neighbours(values: Array) -> Array:
        return jnp.maximum(around(values, _WINDOW[values.ndim]) - values, 0)

    bins = used.astype(counts.dtype)
    spread, mean = neighbours(variances), variances.sum() / bins.sum()
    noise = jnp.sqrt((spread + 0.1 * mean) / (neighbours(bins) + 0.1))
    shift = jnp.where(used & (counts < 0).any(), jnp.maximum(_SHIFT * noise, -2 * counts), 0)
    near, overall = neighbours(counts + shift), (counts + shift).sum() / variances.sum()
    # Beside one large bin, the subtraction above leaves only rounding.
    known = (spread > 1e-4 * variances) & (near > 0)
    local = jnp.where(known, safe_divide(near, spread), overall)
    entries = jnp.where(known, near * local, 0)
    return overall * (local / overall) ** (entries / (entries + _TRUST)), shift
