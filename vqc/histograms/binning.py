"""Histograms of raw values, each group with bins that suit it. On the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vqc._core.checks import unmasked
from vqc._core.records import record
from vqc.errors import InputError

_BINS_AN_SD = 5
_REACH = 16  # robust sds on each side of the median
_WIDE_REACH, _LEAST_SPANNING_BINS = 50, 100
_MOST_BINS = 100_000
_MOST_AUTOMATIC_BINS = 2000
_MOST_CELLS = 500_000_000
_NUDGE = 1e-3  # of a bin: puts a value that rounding left just under an edge back on it


@record
class Bins:
    """Evenly spaced bins for each group of values, chosen to suit their spread and rounding.

    Attributes:
        origin: Each group's first edge.
        width: The width of its bins.
        size: The number of its bins.
        quantum: The step that its values are rounded to, or 0.

    >>> import vqc
    >>> values = [0.5, 1.5, 1.7, 3.2]
    >>> bins = vqc.histograms.Bins.choose(values, width=1.0, limits=(0, 4))
    >>> print(bins.edges, bins.count(values))
    [[0. 1. 2. 3. 4.]] [[1. 2. 0. 1.]]
    """

    origin: np.ndarray
    width: np.ndarray
    size: np.ndarray
    quantum: np.ndarray

    @classmethod
    def choose(
        cls,
        values: Any,
        groups: Any = None,
        *,
        width: float | None = None,
        limits: tuple[float, float] | None = None,
    ) -> "Bins":
        """Bins for these values, or for data that they are a sample of.

        They span 16 robust sds on each side of the median, at five to the sd. For rounded data the
        width is a whole number of steps and the edges fall between steps, so there is no comb.

        Args:
            groups: Each value's group, numbered from 0.
            width: One width for all groups.
            limits: Count nothing outside these. With `width`, the bins run exactly between them.
        """
        check_binning(width, limits)
        values, groups = _paired(values, groups)
        low, high = limits or (-np.inf, np.inf)
        count = groups.max(initial=0) + 1
        inside = np.isfinite(values) & (values >= low) & (values <= high)
        median, sd, quantum, phase = _describe(values[inside], groups[inside], count)
        if width and limits:
            size = np.full(count, max(1, math.floor((high - low) / width + _NUDGE)))
            return cls(np.full(count, float(low)), np.full(count, width), size, quantum).checked()

        ideal = np.where(sd > 0, sd / _BINS_AN_SD, np.maximum(1e-6 * np.abs(median), 1e-6))
        step = np.where(quantum > 0, quantum, np.minimum(ideal, (high - low) / 20))
        widths = np.full(count, width) if width else step * np.maximum(np.round(ideal / step), 1)
        half = np.clip(np.ceil(_REACH * sd / widths), 20, _MOST_AUTOMATIC_BINS // 2)
        half = half if width else np.minimum(half, _REACH * _BINS_AN_SD)
        anchor = np.where(quantum > 0, phase + quantum / 2, 0)
        middle = np.round((median - anchor) / widths)
        first = np.maximum(middle - half, np.ceil((low - anchor) / widths))
        last = np.minimum(middle + half, np.floor((high - anchor) / widths))
        size = np.maximum(last - first, 1).astype(int)
        return cls(anchor + first * widths, widths, size, quantum).checked()

    @property
    def edges(self) -> np.ndarray:
        """The edges, of shape (groups, the largest size + 1)."""
        return self.origin[:, None] + self.width[:, None] * np.arange(self.size.max() + 1)

    @property
    def combed(self) -> np.ndarray:
        """The groups whose rounding leaves some bins with far more possible values than others."""
        steps = self.width / np.where(self.quantum > 0, self.quantum, self.width)
        return (np.abs(steps - np.round(steps)) > 0.01 * steps) & (steps < 10)

    def count(self, values: Any, groups: Any = None, weights: Any = None) -> np.ndarray:
        """Counts to match `edges`, with NaN past a group's own size. Those of several files add."""
        values, groups = _paired(values, groups)
        if groups.max(initial=0) >= len(self.size):
            raise InputError(f"There is a group {groups.max()}, but bins for {len(self.size)}.")
        with np.errstate(over="ignore"):
            index = np.floor((values - self.origin[groups]) / self.width[groups] + _NUDGE)
        inside, longest = (index >= 0) & (index < self.size[groups]), self.size.max()
        cells = groups[inside] * longest + index[inside].astype(int)
        weights = None if weights is None else np.ravel(weights)[inside]
        counts = np.bincount(cells, weights, len(self.size) * longest).reshape(-1, longest)
        return np.where(np.arange(longest) < self.size[:, None], counts, np.nan)

    def checked(self) -> "Bins":
        longest = int(self.size.max())
        if longest > _MOST_BINS or longest * len(self.size) > _MOST_CELLS:
            raise InputError(
                f"{len(self.size):,} histogram(s) of {longest:,} bins are too many. Use wider "
                "bins, a narrower range or fewer groups."
            )
        return self


def spanning_bins(
    values: Any, groups: Any, width: float | None, limits: tuple[float, float] | None
) -> Bins:
    """Choose bins for any shape: between the limits, or each group's extremes within 50 sds.

    The data may be cut off anywhere, so the bins stop just short of the extremes.
    """
    if width and limits:
        return Bins.choose(values, groups, width=width, limits=limits)
    values, groups = _paired(values, groups)
    low, high = limits or (-np.inf, np.inf)
    count, inside = (
        groups.max(initial=0) + 1,
        np.isfinite(values) & (values >= low) & (values <= high),
    )
    values, groups = values[inside], groups[inside]
    median, sd, quantum, phase = _describe(values, groups, count)
    ends = np.array([[low], [high]]) + 0 * median if limits else np.stack([median, median])
    if not limits:
        np.minimum.at(ends[0], groups, values)
        np.maximum.at(ends[1], groups, values)
        reach = np.where(sd > 0, _WIDE_REACH * sd, np.inf)
        ends = np.clip(ends, median - reach, median + reach)
        ends += np.array([[1e-4], [-1e-4]]) * (ends[1] - ends[0])
    span = ends[1] - ends[0]
    ideal = np.clip(sd / _BINS_AN_SD, span / _MOST_AUTOMATIC_BINS, span / _LEAST_SPANNING_BINS)
    ideal = np.where(
        span > 0, span / np.ceil(span / np.where(span > 0, ideal, 1) - _NUDGE).clip(1), 1
    )
    rounded, step = quantum > 0, np.where(quantum > 0, quantum, ideal)
    widths = np.full(count, width) if width else step * np.maximum(np.round(ideal / step), 1)
    # Rounded values lie in the middle of their steps.
    on_steps = phase + step * (np.ceil((ends[0] - phase) / step + 0.5 - _NUDGE) - 0.5)
    origin = np.where(rounded, on_steps, ends[0])
    size = np.maximum(np.floor((ends[1] - origin) / widths + _NUDGE), 1).astype(int)
    return Bins(origin, widths, size, quantum).checked()


def check_binning(width: float | None, limits: tuple[float, float] | None) -> None:
    if width is not None and not 0 < width < math.inf:
        raise InputError(f"The bin width must be positive and finite, not {width:g}.")
    if limits is not None and not -math.inf < limits[0] < limits[1] < math.inf:
        raise InputError(f"The range must be finite and rise, not {limits[0]:g} to {limits[1]:g}.")
    if width and limits and (limits[1] - limits[0]) / width > _MOST_BINS:
        raise InputError(f"That range and width make over {_MOST_BINS:,} bins. Use wider bins.")


def _paired(values: Any, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    values = unmasked(values)
    groups = np.zeros(values.shape, int) if groups is None else np.asarray(groups)
    if groups.shape != values.shape or groups.dtype.kind not in "iu" or (groups < 0).any():
        raise InputError("groups must number each value's group, from 0.")
    return values.ravel(), groups.ravel().astype(np.int64)


def _describe(values: np.ndarray, groups: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return each group's median, robust sd, step of rounding, and one of its rounded values."""
    order = np.lexsort((values, groups))
    values, groups = np.append(values[order], 0), groups[order]
    sizes = np.bincount(groups, minlength=count)
    starts = np.cumsum(sizes) - sizes

    def quantile(share: float) -> np.ndarray:
        index = starts + np.round(share * (sizes - 1)).astype(int)
        return values[np.where(sizes > 0, index, -1)]

    # The narrowest half, which a long tail on one side does not widen.
    halves = np.min([quantile(low + 0.5) - quantile(low) for low in np.linspace(0, 0.5, 6)], axis=0)
    sd = np.where(halves > 0, halves / 1.349, (quantile(0.95) - quantile(0.05)) / 3.29)
    # Differences of numbers stored in single precision tie only roughly.
    closeness = 1e-3 * sd
    tied = (np.diff(values[:-1]) <= closeness[groups[1:]]) & (groups[1:] == groups[:-1])
    quantum, phase = np.zeros(count), np.zeros(count)
    for group in np.flatnonzero(np.bincount(groups[1:], tied, count) >= np.maximum(sizes / 5, 4)):
        own = values[starts[group] : starts[group] + sizes[group]]
        quantum[group], phase[group] = _rounding(own, sd[group])
    return quantile(0.5), sd, quantum, phase


def _rounding(values: np.ndarray, sd: float) -> tuple[float, float]:
    """Find the coarsest step that much of the sorted data is rounded to, and a value on it."""
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-3 * sd)
    counts = np.diff(firsts, append=len(values))
    commonest = values[firsts + counts // 2][np.argsort(-counts, kind="stable")]
    centred = values - commonest[0]
    core = centred[np.abs(centred) <= 4 * sd] if sd else centred
    if len(commonest) < 2:
        return 0.0, 0.0
    for step in sorted({np.diff(np.sort(commonest[:k])).min() for k in (2, 4, 12, 50)})[::-1]:
        multiples = np.round(core / step)
        agreement = np.cos(2 * np.pi * core / step).mean()
        # Any peak much narrower than the step agrees with it, rounded or not.
        needed = 0.999 if step > 2 * sd else max(0.2, 2.5 / math.sqrt(len(core)))
        if agreement > needed:
            exact = (np.abs(core / step - multiples) < 0.05) & (multiples != 0)
            step = np.median(core[exact] / multiples[exact]) if exact.any() else step
            return float(f"{step:.4g}"), float(commonest[0])
    return 0.0, 0.0


def centred_within(edges: np.ndarray, limits: tuple[float, float] | None) -> np.ndarray:
    """Find the bins that a range keeps."""
    centres = (edges[..., 1:] + edges[..., :-1]) / 2
    low, high = limits or (-np.inf, np.inf)
    return (centres >= low) & (centres <= high)


def centred_outside(edges: np.ndarray, stretches: Sequence[tuple[float, float]]) -> np.ndarray:
    """Find the bins that have their centres in none of the stretches."""
    return ~np.any([centred_within(edges, each) for each in stretches], axis=0)
