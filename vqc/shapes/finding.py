"""Finding the most significant peak: in the data for a first guess, or in a fit's residuals."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc.costs.counts import poisson

_REFINEMENTS = 3
_CERTAIN = 6.0  # sds
_LUCK = 0.6  # sds, for each factor of e in a box's width
_NARROW = 2  # bins


def _boxes(bins: int) -> np.ndarray:
    """Boxes of 1, 2, 4, … bins that overlap by half, each between two more: four edges for each."""
    widths = [2**k for k in range(max(1, (bins // 2).bit_length()))]
    ends = [
        np.arange(-(w // 4), bins - w // 2, max(1, w // 2))[None] + w * np.arange(-1, 3)[:, None]
        for w in widths
    ]
    return np.clip(np.hstack(ends), 0, bins)


def find_peak(edges: Array, density: Array, weight: Array) -> tuple[Array, Array]:
    """Find a peak's mean and sd: from the box that most exceeds its neighbours, then by moments."""
    used, ends = weight > 0, _boxes(len(density))
    x, widths = (jnp.where(used, v, 0) for v in ((edges[1:] + edges[:-1]) / 2, jnp.diff(edges)))
    variances = jnp.where(used, widths**2 / jnp.where(used, weight, 1), 0)
    totals = jnp.cumsum(jnp.stack([density * widths, variances, widths], axis=1), axis=0)
    sums = jnp.diff(jnp.pad(totals, ((1, 0), (0, 0)))[ends], axis=0)
    inner, beside = sums[1:2], sums[::2]
    share = inner[..., 2] / jnp.maximum(beside[..., 2], inner[..., 2] / 2)
    excess = inner[..., 0] - share * beside[..., 0]
    score = jnp.min(excess / jnp.sqrt(inner[..., 1] + share**2 * beside[..., 1]), axis=0)
    # At an end, a background's slope looks like a peak.
    score *= jnp.minimum(0.3 + beside[..., 2].min(0) / inner[0, :, 2], 1)
    score = jnp.where(jnp.isfinite(score), score, -jnp.inf)
    # A wide box may hold two peaks, so a narrower one is preferred if it too is beyond doubt.
    certain = score > jnp.maximum(_CERTAIN, 0.5 * score.max())
    narrowness = jnp.asarray(1 / (ends[2] - ends[1]), score.dtype)
    # Among doubtful ones the wide are preferred: of the many narrow ones, some stand out by luck.
    doubtful = jnp.where(certain.any(), -jnp.inf, score - _LUCK * jnp.log(narrowness))
    best = jnp.argmax(jnp.where(certain, score * narrowness, doubtful))
    low, high = edges[jnp.asarray(ends[1:3])[:, best]]
    narrowest = 0.4 * (high - low) * narrowness[best]

    def refine(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        """Seen through a Gaussian window, a Gaussian's precision is the sum of the two."""
        mean, sd = now
        z = (x - mean) / sd
        seen = density * widths * jnp.exp(-(z**2) / 2)
        area, first, second = jnp.stack([seen, seen * z, seen * z**2]) @ jnp.ones_like(z)
        variance = jnp.clip(second / area - (first / area) ** 2, 0.3, 0.7)
        shift, factor = jnp.clip(first / area / (1 - variance), -1, 1), variance / (1 - variance)
        better = mean + sd * shift, jnp.maximum(sd * jnp.sqrt(factor), narrowest)
        return jnp.where(area > 0, better[0], mean), jnp.where(area > 0, better[1], sd)

    first = (low + high) / 2, jnp.maximum(0.4 * (high - low), 1.5 * narrowest)
    return jax.lax.fori_loop(0, _REFINEMENTS, refine, first)


def find_bumps(
    edges: Sequence[Array], residuals: Array, variances: Array, amounts: Array, are_counts: bool
) -> Array:
    """Find the most significant narrow box of residuals and wide one, with the greater first.

    Each is a row of its sum of `amounts`, its mean along each axis, and its sd along each.

    Args:
        are_counts: The variances are expected counts, so few that the skew may matter.
    """
    spans, totals = [_boxes(size)[1:3] for size in residuals.shape], [residuals, variances, amounts]
    sums = jnp.stack(totals)
    for axis, (low, high) in enumerate(spans, 1):
        before = [(int(k == axis), 0) for k in range(sums.ndim)]
        running = jnp.pad(jnp.cumsum(sums, axis), before)
        sums = jnp.take(running, high, axis) - jnp.take(running, low, axis)
    excess, variance, amount = sums.reshape(3, -1)
    variance = jnp.maximum(variance, 1e-6 + jnp.finfo(excess.dtype).eps * variances.sum())
    excess = jnp.maximum(excess, 0)
    squares = 2 * poisson(variance, variance + excess) if are_counts else excess**2 / variance
    widths = functools.reduce(np.maximum.outer, [high - low for low, high in spans]).ravel()
    kinds = jnp.where(np.stack([widths <= _NARROW, widths > _NARROW]), squares[None], 0)
    best = jnp.argmax(kinds, axis=1)[jnp.argsort(-kinds.max(1))]
    each = zip(edges, spans, jnp.unravel_index(best, sums.shape[1:]), strict=True)
    ends = jnp.stack([x[jnp.asarray(span)[:, number]] for x, span, number in each], axis=1)
    return jnp.concatenate([amount[best][None], ends.mean(0), 0.35 * (ends[1] - ends[0])]).T
