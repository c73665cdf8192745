"""Checking what a fit is given, and sorting it into what each histogram has and what all share.

Both `fit` and `fit_histograms` begin here. Arrays are not copied, for they may be larger than the
memory.
"""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, is_traced, is_tracing
from vqc._core.checks import as_float, unmasked
from vqc._core.records import PyTree, name_of, rows_of
from vqc.errors import InputError
from vqc.histograms import uhi
from vqc.histograms.parameters import Entry, entries_of, is_entry
from vqc.minimisers.many.chunks import RowView, release_pages
from vqc.minimisers.parameters import bad_start

T = TypeVar("T")

_CHECKED_AT_ONCE = 2**18


class Histogram(NamedTuple):
    """One histogram, as given. A batch is two of these: what each has, and what all have."""

    counts: Any
    variances: Any
    mask: Any
    limits: Any  # the range, along each axis
    edges: Any  # along each axis
    given: PyTree = None  # the start

    def along(self, axis: int, values: T) -> T:
        """Reshape a value for each bin of one axis, so that it broadcasts against the counts."""
        index = (..., None, slice(None)) if axis else (..., None)
        return values if len(self.edges) == 1 else rows_of(values, index)

    def used(self) -> Any:
        """Return the bins that the range and the mask keep, or None for all. A batch will do."""
        chosen = [] if self.mask is None else [self.mask]
        for axis, (low, high) in enumerate(self.limits or ()):
            x = (self.edges[axis][..., :-1] + self.edges[axis][..., 1:]) / 2
            chosen.append(self.along(axis, (x >= low[..., None]) & (x <= high[..., None])))
        return functools.reduce(operator.and_, chosen) if chosen else None

    def observed(self) -> tuple[Array, Array, Array]:
        """Return the counts and the variances, with zeros where not used; and the bins used."""
        used = self.used()
        used = jnp.ones(self.counts.shape, bool) if used is None else used
        variances = self.counts if self.variances is None else self.variances
        return jnp.where(used, self.counts, 0), jnp.where(used, variances, 0), used


def merged(own: PyTree, common: PyTree) -> PyTree:
    """Join two trees of one structure, each with None where the other has a leaf."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, own, common, is_leaf=lambda x: x is None
    )


class Inputs(NamedTuple):
    """A batch of histograms, with its leading axes made one."""

    own: Histogram  # with a row for each histogram
    common: Histogram
    edges: tuple[Any, ...]  # as given, each with as many leading axes as the batch has
    batch: tuple[int, ...]
    holds_means: bool

    @property
    def size(self) -> int:
        """The number of histograms."""
        return math.prod(self.batch)

    @property
    def bins(self) -> tuple[int, ...]:
        return self.own.counts.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.own.counts.dtype

    @property
    def is_weighted(self) -> bool:
        return self.own.variances is not None or self.common.variances is not None

    @property
    def is_traced(self) -> bool:
        return is_tracing() or is_traced((self.own, self.common))

    def pieces(self) -> list[slice]:
        """Split the rows into runs that are small enough to check at once."""
        step = max(1, _CHECKED_AT_ONCE // math.prod(self.bins))
        return [slice(first, first + step) for first in range(0, self.size, step)]

    def extent(self, rows: slice) -> tuple[Histogram, Histogram]:
        """Return only the edges, ranges and masks: those of some histograms, and those of all."""
        own, common = (x._replace(counts=None, variances=None, given=None) for x in self[:2])
        return rows_of(own, rows), common

    def astype(self, dtype: np.dtype) -> "Inputs":
        """Convert the numbers. Those of each histogram are converted only as they are fetched."""

        def converted(x: Any) -> Any:
            if x.dtype == bool:
                return x
            return dataclasses.replace(x, dtype=dtype) if type(x) is RowView else x.astype(dtype)

        own, common = jax.tree.map(converted, self[:2])
        return self._replace(own=own, common=common)

    def in_rows(self, values: Any) -> Any:
        """Give a row to each histogram, from numbers that broadcast against the batch."""
        return _in_rows(broadcast(values.astype(self.dtype), self.batch), self.batch)

    def in_batch(self, results: T) -> T:
        """Give the batch's shape back to results that have a row for each histogram."""
        return jax.tree.map(lambda x: x[: self.size].reshape(self.batch + x.shape[1:]), results)


def numeric(values: Any, name: str, kinds: str = "fiu") -> Any:
    """Return real numbers, on the host unless they are traced, and neither copied nor rounded."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in kinds:
        return unmasked(values)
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


def broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast an array, without copying it or moving it from the host."""
    return jnp.broadcast_to(values, shape) if is_traced(values) else np.broadcast_to(values, shape)


def _in_rows(values: Any, batch: tuple[int, ...]) -> Any:
    tail = values.shape[len(batch) :]
    if 0 in batch:  # one row is fitted all the same, to find the shapes of the results
        return np.ones((1, *tail), values.dtype)
    return values.reshape(-1, *tail) if is_traced(values) else RowView.of(values, batch)


@dataclasses.dataclass
class _Sorted:
    own: Any
    common: Any


def gather_inputs(
    counts: Any,
    edges: Any,
    variances: Any = None,
    mask: Any = None,
    limits: Any = None,
    start: PyTree = None,
) -> Inputs:
    """Check the arguments that `fit` describes, and sort them."""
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
    axes = _axes(edges, counts.shape)
    batch, bins = counts.shape[: -len(axes)], counts.shape[-len(axes) :]

    def sort(values: Any, name: str, tail: tuple[int, ...] = (), always: bool = False) -> Any:
        if values is None:
            return None
        values = values if name == "mask" else numeric(values, name)
        if values.ndim <= len(tail) and not always:
            return _Sorted(None, _spread(values, tail, name))
        return _Sorted(_in_rows(_spread(values, batch + tail, name), batch), None)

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
        holds_means,
    )


def check_whole(inputs: Inputs) -> None:
    """Refuse counts that are further from whole than rounding explains, in any bin fitted."""
    if inputs.is_weighted or is_traced((inputs.own[:5], inputs.common[:5])):
        return
    for rows in inputs.pieces() if inputs.dtype.kind == "f" else ():
        part = inputs.own.counts[rows]
        if (odd := part > np.floor(part)).any():
            with np.errstate(invalid="ignore"):
                odd &= np.abs(part - np.rint(part)) > np.minimum(1e-6 * np.abs(part), 1e-3)
            used = merged(*inputs.extent(rows)).used() if odd.any() else None
            for count in part[odd if used is None else odd & used][:1]:
                raise InputError(
                    f"Some counts are not whole numbers, such as {count:.8g}, so their errors are "
                    "unknown. Fit the raw counts, and not a density or a rate; or fit a shape, "
                    "with their variances. If they are meant, as expected counts are, use "
                    "`fractional_counts`."
                )
        release_pages(part)


def _flags(mask: Any) -> Any:
    mask = mask if isinstance(mask, jax.core.Tracer) else numeric(mask, "mask", "fiub")
    if mask.dtype != bool and not is_traced(mask) and not np.isin(mask, (0, 1)).all():
        raise InputError("mask must be true for each bin that is to be fitted, and else false.")
    return mask if mask.dtype == bool else mask != 0


def _spread(values: Any, shape: tuple[int, ...], name: str) -> Any:
    try:
        return broadcast(values, shape)
    except ValueError:
        if name.startswith("The start") or name == "range":
            raise InputError(
                f"{name} has shape {values.shape}, but must be one number, or one for each "
                f"histogram: shape {shape}. A vector of parameters is a list."
            ) from None
        raise InputError(
            f"{name} has shape {values.shape}, which does not fit the counts: it needs {shape}."
        ) from None


def _axes(edges: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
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
            _check_edges(x)
    return axes


def _check_edges(edges: np.ndarray) -> None:
    """Refuse edges that do not rise. A histogram's own may be NaN, in bins that are masked."""
    if edges.ndim == 1 and not np.isfinite(edges).all():
        raise InputError("The edges must be finite. Leave out the underflow and overflow bins.")
    rows = edges.reshape(-1, edges.shape[-1])
    step = max(1, _CHECKED_AT_ONCE // rows.shape[1])
    for first in range(0, len(rows), step):
        gaps = np.diff(rows[first : first + step].astype(np.float64))
        for row, column in np.argwhere(gaps <= 0)[:1]:
            where = f" of histogram {first + row}" * (edges.ndim > 1)
            raise InputError(f"The edges must rise, and those of bin {column}{where} do not.")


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
    """Refuse a bad start that all histograms have. One's own gets a status instead."""
    numbers = [numeric(x, f"The start of {name}") for x in (entry.value, entry.lower, entry.upper)]
    if is_traced(numbers) or any(x.ndim for x in numbers):
        return
    value, lower, upper = numbers
    zero = entry.kind == "positive" and value <= 0
    if zero or not (lower <= value <= upper and (np.isfinite(value) or entry.kind == "fixed")):
        raise bad_start(name, value, lower, upper, entry.kind == "positive")
