"""Cutting histograms down to a window of bins about their range, so that the others cost nothing.

A window is a little wider than its range, so that similar ranges share a compiled program. Its
extra bins are outside the range, and are left out as any such bin is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.derivatives.sparsity import is_pointwise
from vqc._core.padding import bucket
from vqc._core.records import PyTree
from vqc.histograms.inputs import Histogram, Inputs, broadcast, merged
from vqc.histograms.parameters import is_entry
from vqc.minimisers.many.chunks import RowView, release_pages

_SEARCHED_AT_ONCE = 2**22


class _Window(NamedTuple):
    """Consecutive entries along one axis."""

    first: np.ndarray  # for each histogram, or one for all
    width: int


def cut_to_range(
    inputs: Inputs, model: Callable[..., Any], entries: PyTree, traced: bool
) -> Inputs:
    """Keep only a window of bins about the range.

    Every bin is kept if the range is traced, or if the model needs the whole axis, as a convolution
    or a template does.

    Args:
        entries: The structure of the model's parameters.
        traced: The fit is traced, so that a wider window would share no program.
    """
    own, common, count = inputs.own, inputs.common, inputs.size
    whole: Histogram = merged(own, common)
    if whole.limits is None or not count or is_traced((whole.edges, whole.limits)):
        return inputs
    bins = [
        _window(edges, limits, count, inputs.dtype, traced)
        for edges, limits in zip(whole.edges, whole.limits, strict=True)
    ]
    numbers = jax.tree.map(lambda _: np.zeros((), inputs.dtype), entries, is_leaf=is_entry)
    if tuple(x.width for x in bins) == inputs.bins or not is_pointwise(
        model, numbers, len(bins), inputs.dtype
    ):
        return inputs

    def cut(values: Any, is_own: bool, windows: Sequence[_Window]) -> tuple[Any, Any]:
        """Return what each histogram has, and what all have."""
        if values is None:
            return None, None
        if not is_own and all(len(x.first) == 1 for x in windows):
            return None, _cut_rows(values[None], windows, slice(None))[0]
        if not is_own:
            values = broadcast(values, (count, *values.shape))
        if is_traced(values):
            return _cut_rows(values, windows, slice(None)), None
        shape = count, *(x.width for x in windows)
        return RowView(lambda rows: _cut_rows(values, windows, rows), shape, values.dtype), None

    parts: dict[str, Any] = {
        name: cut(getattr(whole, name), getattr(own, name) is not None, bins)
        for name in ("counts", "variances", "mask")
    }
    edges = (
        cut(values, mine is not None, [_Window(first, width + 1)])
        for values, mine, (first, width) in zip(whole.edges, own.edges, bins, strict=True)
    )
    parts["edges"] = list(zip(*edges, strict=True))
    return inputs._replace(
        own=own._replace(**{name: pair[0] for name, pair in parts.items()}),
        common=common._replace(**{name: pair[1] for name, pair in parts.items()}),
    )


def _cut_rows(values: Any, windows: Sequence[_Window], rows: Any) -> Any:
    """Fetch some rows of an array, each cut to its own windows."""
    whole = values[rows]
    index = list(np.ix_(np.arange(len(whole)), *(np.arange(x.width) for x in windows)))
    for axis, (first, _) in enumerate(windows, 1):
        own = first if len(first) == 1 else first[rows]
        index[axis] = index[axis] + own.reshape(-1, *[1] * len(windows))
    part = whole[*index]
    release_pages(whole)
    return part


def _window(edges: Any, limits: Any, count: int, dtype: np.dtype, exact: bool) -> _Window:
    """Find a window that holds the bins whose centres lie within the limits."""
    size, is_common = edges.shape[-1] - 1, len(edges.shape) == 1

    def ends(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        x = np.asarray(edges[None] if is_common else edges[rows], dtype)
        low, high = (np.asarray(v[rows] if v.shape else v[None], dtype) for v in limits)
        centres = (x[:, 1:] + x[:, :-1]) / 2
        if is_common:
            return np.searchsorted(centres[0], low), np.searchsorted(centres[0], high, "right")
        inside = (centres >= low[:, None]) & (centres <= high[:, None])
        return inside.argmax(1), np.where(inside.any(1), size - inside[:, ::-1].argmax(1), 0)

    step = count if is_common else max(_SEARCHED_AT_ONCE // size, 1)
    pieces = [ends(slice(row, row + step)) for row in range(0, count, step)]
    first, stop = np.broadcast_arrays(*map(np.concatenate, zip(*pieces, strict=True)))
    width = max(int((stop - first).max()), 1)
    width = min(width if exact else bucket(width), size)
    return _Window(np.minimum(first, size - width), width)
