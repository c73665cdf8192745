"""Scaling a histogram by its variances, so that one criterion serves with weights and without.

A bin's sum of weights, times a scale of sum / variance, is nearly Poisson (Bohm and Zech 2014). A
bin's own ratio would bias the fit and does not exist if the bin is empty, so the scale comes from
the bins around it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import safe_divide
from vqc.histograms.inputs import Histogram
from vqc.minimisers.status import Status, first_status

_WINDOW = {1: 9, 2: 5}  # bins along each axis, by the number of axes
_TRUST = 3.0  # effective entries at which the neighbours count as much as the whole histogram
_SHIFT = 10.0  # sds


class Scaling(NamedTuple):
    """The criterion is taken of scale · (counts + shift). None stands for 1 and for 0."""

    scale: Array | None
    shift: Array | None
    uneven: Array | None  # whether the weights differ, if there are any
    total: Array  # of the scaled counts
    bins: Array  # that are used
    status: Array  # RUNNING if there are sound data to fit

    def of(self, counts: Array) -> Array:
        counts = counts if self.shift is None else counts + self.shift
        return counts if self.scale is None else counts * self.scale


def scaling_of(histogram: Histogram, takes_counts: bool) -> Scaling:
    """Scale one histogram for a criterion of counts, or else for least squares."""
    counts, variances, used = histogram.observed()
    scale = shift = uneven = None
    sound = jnp.isfinite(counts) & (variances >= 0) & (variances < jnp.inf)
    empty = ~(variances != 0).any()
    if not takes_counts:
        sound, empty = sound & ((variances > 0) | ~used), ~used.any()
        scale = jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)).ravel()
    elif histogram.variances is not None:
        sound &= (variances > 0) | (counts == 0)
        scale, shift = (x.ravel() for x in _scale_and_shift(counts, variances, used))
        uneven = _are_uneven(counts, variances)
    status = first_status((~sound.all(), Status.BAD_COUNTS), (empty, Status.EMPTY))
    scaling = Scaling(scale, shift, uneven, counts, used.sum(dtype=counts.dtype), status)
    return scaling._replace(total=jnp.abs(scaling.of(counts.ravel())).sum())


def around(values: Array, window: int) -> Array:
    """Sum over a window about each bin."""
    return jax.lax.reduce_window(
        values, 0.0, jax.lax.add, (window,) * values.ndim, (1,) * values.ndim, "SAME"
    )


def _are_uneven(counts: Array, variances: Array) -> Array:
    """False if one weight explains every bin, so that they are exactly scaled Poisson counts."""
    even = counts * (variances.sum() / counts.sum())
    return ~(jnp.abs(variances - even) <= 1e-4 * variances).all()


def _scale_and_shift(counts: Array, variances: Array, used: Array) -> tuple[Array, Array]:
    """Choose them so that scale · (counts + shift) has a variance equal to its mean.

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
