"""Checking what `fit` is given, and sorting it into what each histogram has and what all share.

Arrays are not copied, for they may be larger than the memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import concrete, is_traced
from vqc._core.checks import as_float, note_precision
from vqc._core.records import PyTree, name_of, rows_of
from vqc.errors import InputError
from vqc.histograms import uhi
from vqc.histograms.problem import Histogram, merged
from vqc.histograms.starts import Entry, entries_of, is_entry
from vqc.minimisers.many.chunks import release_pages
from vqc.minimisers.parameters import bad_start

_CHECKED_AT_ONCE = 2**17


def numeric(values: Any, name: str, kinds: str = "fiu") -> Any:
    """On the host if possible, and not copied."""
    if not isinstance(values, np.ma.MaskedArray):
        try:
            known = concrete(values)
        except ValueError:
            raise InputError(f"The rows of {name} differ in length.") from None
        if known is not None and known.dtype.kind in kinds:
            return known
        if known is not None and known.dtype.kind in "US":
            raise InputError(f"{name} must be real numbers, not text.")
    values = as_float(values, name)
    return values if (known := concrete(values)) is None else known


class _Flattened:
    """An array's leading axes as one, where reshaping would copy it."""

    def __init__(self, values: np.ndarray, batch: tuple[int, ...]) -> None:
        self.values, self.batch, self.dtype = values, batch, values.dtype
        self.shape = (math.prod(batch), *values.shape[len(batch) :])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        return self.values[np.unravel_index(index, self.batch)]


class Inputs(NamedTuple):
    own: Histogram
    common: Histogram
    edges: tuple[Any, ...]  # each with as many leading axes as the batch has
    batch: tuple[int, ...]
    dtype: Any
    holds_means: bool

    @property
    def is_weighted(self) -> bool:
        return self.own.variances is not None or self.common.variances is not None

    def used(self, rows: slice) -> tuple[Any, Any]:
        """The bins fitted in some of the histograms, or None for all; and their edges."""
        own, common = (x._replace(counts=None, variances=None, given=None) for x in self[:2])
        some = merged(rows_of(own, rows), common)
        return some.used(), some.edges


def pieces(counts: Any) -> list[slice]:
    """A few rows at a time, for they may not all fit the memory."""
    step = max(1, _CHECKED_AT_ONCE // math.prod(counts.shape[1:]))
    return [slice(first, first + step) for first in range(0, len(counts), step)]


class _Sorted:
    def __init__(self, own: Any, common: Any) -> None:
        self.own, self.common = own, common


def gathered(
    start: PyTree, counts: Any, edges: Any, variances: Any, mask: Any, limits: Any, dtype: Any
) -> Inputs:
    holds_means = False
    if uhi.is_histogram(counts):
        if edges is not None:
            raise InputError("A histogram object has its own edges, so leave `edges` out.")
        counts, edges, own_variances, holds_means = uhi.arrays_of(counts)
        variances = own_variances if variances is None else variances
    elif edges is None:
        raise InputError("An array of counts needs its `edges`.")
    mask = None if mask is None else _flags(mask)
    if isinstance(counts, np.ma.MaskedArray):
        counts, present = counts.data, ~np.ma.getmaskarray(counts)
        mask = present if mask is None else _spread(mask, counts.shape, "mask") & present
    counts = numeric(counts, "counts")
    dtype = precision(counts, dtype)
    axes = _axes(edges, counts.shape, dtype)
    batch, bins = counts.shape[: -len(axes)], counts.shape[-len(axes) :]

    def sort(values: Any, name: str, tail: tuple[int, ...] = (), always: bool = False) -> Any:
        if values is None:
            return None
        values = values if name == "mask" else numeric(values, name)
        kind = bool if name == "mask" else dtype
        if values.ndim <= len(tail) and not always:
            return _Sorted(None, _spread(values, tail, name).astype(kind))
        values = _spread(values, batch + tail, name)
        in_order = is_traced(values) or len(batch) < 2 or values.flags.c_contiguous
        return _Sorted(values.reshape(-1, *tail) if in_order else _Flattened(values, batch), None)

    def sort_entry(path: Any, entry: Entry) -> Entry:
        _check_start(name_of(path), entry)
        return jax.tree.map(lambda x: sort(x, f"The start of {name_of(path)}"), entry)

    pairs = None if limits is None else _limits(limits, len(axes))
    whole = Histogram(
        sort(counts, "counts", bins, always=True),
        sort(variances, "variances", bins),
        sort(mask, "mask", bins),
        pairs and tuple(tuple(sort(end, "range") for end in pair) for pair in pairs),
        tuple(sort(x, "edges", x.shape[-1:]) for x in axes),
        jax.tree.map_with_path(sort_entry, entries_of(start), is_leaf=is_entry),
    )
    return Inputs(
        jax.tree.map(lambda x: x.own, whole),
        jax.tree.map(lambda x: x.common, whole),
        tuple(x.reshape((1,) * (len(batch) + 1 - x.ndim) + x.shape) for x in axes),
        batch,
        dtype,
        holds_means,
    )


def check_whole(counts: Any, used: Callable[[slice], Any] = lambda _: None) -> None:
    """Refuse counts that are further from whole than rounding explains, in any bin `used`."""
    for rows in pieces(counts) if counts.dtype.kind not in "iu" else ():
        part = counts[rows]
        if (odd := part > np.floor(part)).any():
            with np.errstate(invalid="ignore"):
                odd &= np.abs(part - np.rint(part)) > np.minimum(1e-6 * np.abs(part), 1e-3)
            for count in part[odd if (kept := used(rows)) is None else odd & kept][:1]:
                raise InputError(
                    f"Some counts are not whole numbers, such as {count:.8g}, so their errors are "
                    "unknown. Fit the raw counts, and not a density or a rate; or fit a shape, "
                    "with their variances. If they are meant, as expected counts are, use "
                    "`fractional_counts`."
                )
        release_pages(part)


def precision(counts: Any, wanted: Any) -> Any:
    if wanted is None:
        note_precision(counts)
        return jnp.result_type(float)
    if np.dtype(wanted) not in (np.float32, jnp.result_type(float)):
        raise InputError("dtype must be float32 or, once jax_enable_x64 is set, float64.")
    return np.dtype(wanted)


def _flags(mask: Any) -> Any:
    mask = mask if isinstance(mask, jax.core.Tracer) else numeric(mask, "mask", "fiub")
    if mask.dtype != bool and not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise InputError("mask must be true for each bin that is to be fitted, and else false.")
    return mask if mask.dtype == bool else mask != 0


def _spread(values: Any, shape: tuple[int, ...], name: str) -> Any:
    try:
        return (jnp if is_traced(values) else np).broadcast_to(values, shape)
    except ValueError:
        if name.startswith("The start") or name == "range":
            raise InputError(
                f"{name} has shape {values.shape}, but must be one number, or one for each "
                f"histogram: shape {shape}. A vector of parameters is a list."
            ) from None
        raise InputError(
            f"{name} has shape {values.shape}, which does not fit the counts: it needs {shape}."
        ) from None


def _axes(edges: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Any, ...]:
    nested = isinstance(edges, list | tuple) and edges and all(np.ndim(x) for x in edges)
    # A list may be a row of edges for each histogram, and a tuple is always one for each axis.
    is_rows = nested and isinstance(edges, list) and shape[-2:] == (len(edges), len(edges[0]) - 1)
    axes = tuple(numeric(x, "edges") for x in (edges if nested and not is_rows else [edges]))
    if len(axes) > 2:
        raise InputError(
            f"Histograms may have one or two axes, but there are {len(axes)} of edges."
        )
    bins = tuple(x.shape[-1] - 1 if x.ndim else 0 for x in axes)
    if shape[-len(axes) :] != bins or 0 in bins:
        raise InputError(
            f"counts has shape {shape}, and edges {' and '.join(str(x.shape) for x in axes)}. "
            "There must be one more edge than there are bins, along the counts' last axes."
        )
    for x in axes:
        if not is_traced(x):
            _check_edges(x, dtype)
    return axes


def _check_edges(edges: np.ndarray, dtype: Any) -> None:
    """A histogram's own edges may be NaN, in bins that are masked."""
    if edges.ndim == 1 and not np.isfinite(edges).all():
        raise InputError("The edges must be finite. Leave out the underflow and overflow bins.")
    rows = edges.reshape(-1, edges.shape[-1])
    step = max(1, _CHECKED_AT_ONCE // rows.shape[1])
    for first in range(0, len(rows), step):
        given = rows[first : first + step].astype(np.float64)
        gaps, rounded = np.diff(given), np.diff(given.astype(dtype))
        for row, column in np.argwhere(gaps <= 0)[:1]:
            where = f" of histogram {first + row}" * (edges.ndim > 1)
            raise InputError(f"The edges must rise, and those of bin {column}{where} do not.")
        if (np.abs(rounded - gaps) > 2e-3 * gaps).any():
            raise InputError(
                "The bins are too narrow, for their distance from zero, to be told apart in "
                "float32. Subtract an origin from the edges, or compute in float64."
            )


def _limits(limits: Any, axes: int) -> tuple[Any, ...]:
    try:
        pairs = tuple((low, high) for low, high in ([limits] if axes == 1 else limits))
    except (TypeError, ValueError):
        pairs = ()
    if len(pairs) != axes or any(isinstance(end, tuple) for pair in pairs for end in pair):
        raise InputError(
            "`range` must be (low, high), or one such pair for each of two axes. To fit several "
            "stretches of one axis, give a `mask`."
        )
    pairs = tuple((-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs)
    for low, high in pairs:
        if not is_traced((low, high)) and np.ndim(low) == np.ndim(high) == 0 and not low < high:
            raise InputError(f"`range` must rise, but is {low:g} to {high:g}.")
    return pairs


def _check_start(name: str, entry: Entry) -> None:
    """One for all histograms is wrong for all. Each one's own gets a status instead."""
    numbers = [numeric(x, f"The start of {name}") for x in (entry.value, entry.lower, entry.upper)]
    if is_traced(numbers) or any(x.ndim for x in numbers):
        return
    value, lower, upper = numbers
    zero = entry.kind == "positive" and value <= 0
    if zero or not (lower <= value <= upper and (np.isfinite(value) or entry.kind == "fixed")):
        raise bad_start(name, value, lower, upper, entry.kind == "positive")
