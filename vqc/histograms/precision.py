"""Choosing a fit's precision, so that rounding its edges and counts does not spoil it.

Where float32 is too coarse, a fit from the host computes in float64. One that must be in float32,
because it is traced or was asked to be, is refused instead.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vqc._core.arrays import is_traced
from vqc._core.checks import note_precision
from vqc._core.records import rows_of
from vqc.errors import InputError
from vqc.histograms.inputs import Histogram, Inputs, merged
from vqc.minimisers.many.chunks import release_pages

EPSILON = float(np.finfo(np.float32).eps)
MOST_PLACE_ERROR = 0.01  # of a bin

_MOST_BIN_ERROR = 0.1  # of a count's sd
_NEGLIGIBLE = 0.02  # standard errors in the place of a peak that is a bin wide
_MODEL_ERROR = 8 * EPSILON  # relative
_USUAL_SIGNAL = 50.0  # a count over its sd: the least that is allowed for
_USUAL_WIDTHS = 1e-6, 1e6  # beyond, the squares of derivatives may leave float32's range


class _Rounding(NamedTuple):
    """What float32 would do to the bins that are fitted. Each number is the worst of any bin."""

    place: float  # the error of a place, in bins
    width: float  # the relative error of a width
    signal: float  # a count over its sd
    has_odd_units: bool


def choose_dtype(
    inputs: Inputs,
    wanted: DTypeLike | None,
    traced: bool,
    *,
    pooled: bool = False,
    wide: bool = False,
    in_bins: bool = False,
) -> np.dtype:
    """Choose the type of a fit's arithmetic, or refuse a float32 that would spoil the answer.

    Args:
        wanted: The user's choice, if any.
        pooled: Some parameters rest on the whole batch, and so are known far better.
        wide: The parameters may span too wide a range for float32.
        in_bins: The fit measures lengths in bins, so that their widths are not rounded.
    """
    default = jnp.result_type(float)
    dtype = default if wanted is None else np.dtype(wanted)
    if dtype not in (np.float32, default if traced else np.float64):
        raise InputError(
            "dtype must be float32 or float64. A fit that is traced can have float64 only once "
            "jax_enable_x64 is set."
        )
    if dtype == np.float64:
        return dtype
    found = _rounding(inputs)
    fault = _fault(found._replace(width=0) if in_bins else found)
    if wanted is None and not traced:
        signal = found.signal * (inputs.size**0.5 if pooled else 1)
        if fault or wide or found.has_odd_units or found.place * signal > _NEGLIGIBLE:
            return np.dtype(np.float64)
    if fault:
        remedy = "leave `dtype` out" if wanted and not traced else "set jax_enable_x64"
        raise InputError(f"{fault} compute in float64: {remedy}.")
    if wanted is None:
        note_precision(inputs.own.counts)
    return dtype


def computing_in(dtype: DTypeLike) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which JAX has this type."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def is_unresolved(estimate: Array, standard_error: Array) -> Array:
    """Whether float32 cannot hold an estimate to its error. Traced inputs are checked only so."""
    return (EPSILON * jnp.abs(estimate) > standard_error / 2) & (estimate.dtype == np.float32)


def _fault(found: _Rounding) -> str | None:
    signal = max(found.signal, _USUAL_SIGNAL)
    if _MODEL_ERROR * signal > _MOST_BIN_ERROR:
        return (
            f"A bin holds {signal:.2g} times its own error, which float32 cannot resolve. To fit "
            "it,"
        )
    if found.place > MOST_PLACE_ERROR or found.width * signal > _MOST_BIN_ERROR:
        return (
            "The bins are too narrow, for their distance from zero, to be told apart in float32. "
            "Subtract an origin from the edges, or"
        )
    return None


def _rounding(inputs: Inputs) -> _Rounding:
    """Measure it from whatever is not traced, a few histograms at a time."""
    is_known = [not is_traced(field) for field in zip(inputs.own, inputs.common, strict=True)]
    own, common = (
        Histogram(*(x if known else None for x, known in zip(each[:5], is_known, strict=False)))
        for each in (inputs.own, inputs.common)
    )
    if inputs.is_weighted and own.variances is None and common.variances is None:
        own = own._replace(counts=None)  # they mean nothing without their variances
    worst = np.zeros(4)
    for rows in inputs.pieces():
        some = merged(rows_of(own, rows), common)
        used = (some if some.edges else some._replace(limits=None)).used()
        with np.errstate(all="ignore"):
            worst = np.maximum(worst, _of_bins(some, True if used is None else used))
        if some.counts is not None:
            release_pages(some.counts)
    place, width, signal, odd = worst.tolist()
    return _Rounding(place, width, signal, odd > 0)


def _of_bins(some: Histogram, used: Any) -> list[float]:
    def largest(values: np.ndarray) -> float:
        if used is True and np.isfinite(top := values.max()):  # which is several times quicker
            return max(float(top), 0)
        values, chosen = np.broadcast_arrays(values, used & np.isfinite(values))
        return float(np.max(values, where=chosen, initial=0))

    place = width = signal = odd = 0.0
    for axis, edges in enumerate(some.edges or ()):
        exact = edges.astype(np.float64)
        widths, rounded = np.diff(exact), np.diff(exact.astype(np.float32))
        each = (
            EPSILON * np.maximum(abs(exact[..., :-1]), abs(exact[..., 1:])) / widths,
            abs(rounded / widths - 1),
            (widths < _USUAL_WIDTHS[0]) | (widths > _USUAL_WIDTHS[1]),
        )
        found = [largest(some.along(axis, x)) for x in each]
        place, width, odd = np.maximum([place, width, odd], found)
    if some.counts is not None and some.variances is not None:
        signal = largest(abs(some.counts * 1.0) / np.sqrt(some.variances))
    elif some.counts is not None:
        signal = largest(some.counts) ** 0.5
    return [place, width, signal, odd]
