"""Cutting histograms down to the bins in their range, so that the others cost nothing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from vqc._core.arrays import is_traced, namespace
from vqc._core.derivatives.sparsity import is_pointwise
from vqc._core.padding import bucket
from vqc._core.records import PyTree
from vqc.histograms.inputs import Inputs, pieces
from vqc.histograms.problem import Histogram, merged
from vqc.histograms.starts import Entry, is_entry
from vqc.minimisers.many.chunks import release_pages
from vqc.shapes.backgrounds import parts_with_origins
from vqc.shapes.base import shape_of

_SEARCHED_AT_ONCE = 2**22
_EVERYWHERE = -np.inf, np.inf


class _Span(NamedTuple):
    """Entries `first` to `last` of one axis, for each histogram or for all; the last repeats."""

    first: Any
    last: Any
    width: int

    def indices(self, rows: Any) -> Any:
        first, last = (x if len(x) == 1 else x[rows] for x in (self.first, self.last))
        return namespace(first).minimum(first[:, None] + np.arange(self.width)[None], last[:, None])


class _Cut:
    """An array with a row for each histogram, cut only as its rows are asked for."""

    def __init__(self, values: Any, spans: Sequence[_Span]) -> None:
        self.values, self.spans, self.dtype = values, spans, values.dtype
        self.shape = (len(values), *(span.width for span in spans))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Any:
        part = whole = self.values[rows]
        xp = namespace(part, self.spans)
        for axis, span in enumerate(self.spans, 1):
            others = tuple(k for k in range(1, part.ndim) if k != axis)
            part = xp.take_along_axis(part, xp.expand_dims(span.indices(rows), others), axis)
        release_pages(whole)
        return part


def within_range(inputs: Inputs, model: Any, entries: PyTree) -> Inputs:
    """With only the bins in the range, and then some of no width, so that ranges share a program.

    A shape that needs the whole axis, such as a convolution or a template, keeps all its bins.

    Args:
        entries: The structure of the model's parameters.
    """
    own, common, count = inputs.own, inputs.common, math.prod(inputs.batch)
    whole: Histogram = merged(own, common)
    if whole.limits is None or not count:
        return inputs
    numbers = jax.tree.map(lambda _: np.zeros((), inputs.dtype), entries, is_leaf=is_entry)
    if not is_pointwise(model, numbers, len(whole.edges), inputs.dtype):
        return inputs
    bins = [
        _bins_within(edges, limits, count, inputs.dtype)
        for edges, limits in zip(whole.edges, whole.limits, strict=True)
    ]

    def cut(values: Any, is_own: bool, spans: Sequence[_Span]) -> tuple[Any, Any]:
        """What each histogram has, and what all have."""
        if values is None:
            return None, None
        if not is_own and all(len(span.first) == 1 for span in spans):
            return None, _Cut(values[None], spans)[:][0]
        if not is_own:
            values = namespace(values).broadcast_to(values, (count, *values.shape))
        return _Cut(values, spans)[:] if is_traced((values, spans)) else _Cut(values, spans), None

    parts: dict[str, Any] = {
        name: cut(getattr(whole, name), getattr(own, name) is not None, bins)
        for name in ("counts", "variances", "mask")
    }
    edges = (
        cut(values, mine is not None, [_Span(first, last + 1, width + 1)])
        for values, mine, (first, last, width) in zip(whole.edges, own.edges, bins, strict=True)
    )
    parts["edges"] = list(zip(*edges, strict=True))
    return inputs._replace(
        own=own._replace(**{name: pair[0] for name, pair in parts.items()}),
        common=common._replace(**{name: pair[1] for name, pair in parts.items()}),
    )


def with_common_origins(inputs: Inputs, model: Any, shared: Sequence[str]) -> Inputs:
    """A shared height or coefficient of a ready background must refer to one point in them all.

    That is the point nearest to zero in the bins fitted, of all the histograms together.
    """
    own, common, shape = inputs.own, inputs.common, shape_of(model)
    if shape is None or not jax.tree.leaves((own.edges, own.limits, own.mask)) or 0 in inputs.batch:
        return inputs
    for _, labels in parts_with_origins(shape):
        *dependent, _, name = labels.values()  # a rate, or the last coefficient, needs no origin
        if name in common.given or not set(dependent) & set(shared):
            continue
        origin = _nearest_zero(inputs)
        xp = namespace(origin)
        origin, lower, upper = (xp.asarray(x, inputs.dtype) for x in (origin, *_EVERYWHERE))
        own = own._replace(given=own.given | {name: Entry(None, None, None, None, "fixed")})
        common = common._replace(
            given=common.given | {name: Entry(origin, lower, upper, None, "fixed")}
        )
    return inputs._replace(own=own, common=common)


def _nearest_zero(inputs: Inputs) -> Any:
    low, high = _EVERYWHERE[::-1]
    for rows in pieces(inputs.own.counts):
        used, (edges,) = inputs.used(rows)
        xp = namespace(used, edges, low)
        used = ~xp.isnan(edges[..., :-1] + edges[..., 1:]) & (True if used is None else used)
        low = xp.minimum(low, xp.where(used, edges[..., :-1], np.inf).min())
        high = xp.maximum(high, xp.where(used, edges[..., 1:], -np.inf).max())
    return xp.clip(0, low, high)


def _bins_within(edges: Any, limits: Any, count: int, dtype: Any) -> _Span:
    """Those whose centres lie within the limits. If there is none, it is any one bin."""
    size, traced = edges.shape[-1] - 1, is_traced((edges, limits))
    xp = namespace(edges, limits)

    def ends(rows: slice) -> Any:
        x = xp.asarray(edges[rows] if len(edges.shape) > 1 else edges[None], dtype)
        low, high = (xp.asarray(v[rows] if v.shape else v[None], dtype) for v in limits)
        centres = (x[:, 1:] + x[:, :-1]) / 2
        if len(edges.shape) == 1:
            return xp.searchsorted(centres[0], low), xp.searchsorted(centres[0], high, "right") - 1
        inside = (centres >= low[:, None]) & (centres <= high[:, None])
        return inside.argmax(1), xp.where(inside.any(1), size - 1 - inside[:, ::-1].argmax(1), 0)

    step = count if traced or len(edges.shape) == 1 else max(_SEARCHED_AT_ONCE // size, 1)
    pieces = [ends(slice(row, row + step)) for row in range(0, count, step)]
    first, last = xp.broadcast_arrays(*map(xp.concatenate, zip(*pieces, strict=True)))
    last = xp.clip(xp.maximum(first, last), 0, size - 1)
    width = size if traced else min(bucket(int((last - first).max()) + 1), size)
    return _Span(xp.minimum(first, last), last, width)
