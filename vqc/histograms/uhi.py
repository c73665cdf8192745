"""Histogram objects that follow the Unified Histogram Interface: boost-histogram, hist, uproot."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from vqc.errors import InputError

_TRUSTED = 30  # degrees of freedom, at which a bin's own variance needs no help
_NEIGHBOURS = 50  # at most, on each side


def is_histogram(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and is_histogram(value[0])
    return hasattr(value, "axes") and callable(getattr(value, "values", None))


class Arrays(NamedTuple):
    counts: np.ndarray
    edges: tuple[np.ndarray, ...]
    variances: np.ndarray | None  # unless the counts are plain
    holds_means: bool


def arrays_of(histogram: Any) -> Arrays:
    """Extract a histogram's arrays. Axes of categories become the batch's, and so does a list."""
    if isinstance(histogram, list | tuple):
        return _stacked([arrays_of(each) for each in histogram])
    if not is_histogram(histogram):
        raise InputError(f"A list of histograms holds a {type(histogram).__name__}.")
    edges = {
        number: np.array([axis[0][0], *(axis[i][1] for i in range(len(axis)))], float)
        for number, axis in enumerate(histogram.axes)
        if not axis.traits.discrete
    }
    if not edges:  # whole numbers, such as multiplicities, are then the thing to fit
        labels = np.array(list(histogram.axes[-1]))
        if labels.dtype.kind not in "iu" or (np.diff(labels) != 1).any():
            raise InputError("This histogram has only axes of categories, so none to fit along.")
        edges = {len(histogram.axes) - 1: np.append(labels, labels[-1] + 1) - 0.5}
    counts, variances = np.asarray(histogram.values()), histogram.variances()
    if variances is None:
        raise InputError(
            "This histogram was filled with weights or scaled, but keeps no variances. Give it "
            "Weight storage."
        )

    def arranged(values: Any) -> np.ndarray:
        return np.moveaxis(np.asarray(values), list(edges), range(-len(edges), 0))

    counts, variances, axes = arranged(counts), arranged(variances), tuple(edges.values())
    if histogram.kind == "COUNT":
        return Arrays(counts, axes, None if np.array_equal(variances, counts) else variances, False)
    entries = arranged(histogram.counts())
    variances = _steadied(variances, entries, len(axes))
    return Arrays(np.ma.array(counts, mask=~(entries > 0)), axes, variances, True)


def _steadied(variances: np.ndarray, entries: np.ndarray, axes: int) -> np.ndarray:
    """Return the variances of a profile's means, steadied by their neighbours'.

    One from a few entries may be far too small, and would then rule the fit. So it borrows the
    degrees of freedom that it lacks from the spread in the bins around it.
    """
    freedom = np.where(np.isfinite(variances), np.maximum(entries - 1, 0), 0)
    squares = np.where(freedom > 0, variances, 0) * entries * freedom
    pooled = np.full(squares.shape, np.nan)
    for reach in range(_NEIGHBOURS, 0, -1):
        size, along = 2 * reach + 1, range(-axes, 0)
        total, count = (
            scipy.ndimage.uniform_filter(x * 1.0, size, mode="constant", axes=along) * size**axes
            for x in (squares, freedom)
        )
        sufficient = (count >= _TRUSTED) | (np.isnan(pooled) & (count > 0.1))
        np.divide(total, count, out=pooled, where=sufficient)
    borrowed = np.maximum(_TRUSTED - freedom, 0)
    with np.errstate(all="ignore"):  # with 2 fewer, its reciprocal is the one that has no bias
        return (squares + borrowed * pooled) / (freedom + borrowed - 2) / entries


def _stacked(parts: list[Arrays]) -> Arrays:
    counts, edges, variances, kinds = zip(*parts, strict=True)
    if len(set(kinds)) > 1:
        raise InputError("Some of the histograms hold counts, and others means. Fit them apart.")
    if len(shapes := {(x.shape, len(axes)) for x, axes, *_ in parts}) > 1:
        raise InputError(f"The histograms differ in shape: {sorted(x for x, _ in shapes)}.")
    batch = (len(parts),) + (1,) * (counts[0].ndim - len(edges[0]))
    axes = (
        x[0] if (x == x[0]).all() else x.reshape(*batch, -1)
        for x in map(np.stack, zip(*edges, strict=True))
    )
    own = [x if v is None else v for x, v in zip(counts, variances, strict=True)]
    weighted = any(each is not None for each in variances)
    stack: Any = np.ma.stack if kinds[0] else np.stack
    return Arrays(stack(counts), tuple(axes), np.stack(own) if weighted else None, kinds[0])
