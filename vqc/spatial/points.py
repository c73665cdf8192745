"""Points as arrays. In float32, large coordinates are taken from a nearby origin, or refused."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from vqc._core.arrays import is_traced, on_device
from vqc._core.checks import finite, require_resolved
from vqc.errors import InputError
from vqc.spatial.neighbours import nearest

# For a count of axes, the shortest length scale along each: infinite if nothing depends on that
# axis, zero for labels, and NaN while traced. None if the origin matters.
Lengths = Callable[[int], np.ndarray | None]

OF_A_LENGTH, _OF_THE_SPACING = 0.005, 0.01  # the most rounding allowed
_FAR = 1000.0  # length scales from the origin, within which moving it gains nothing
_NAME = "A point's coordinate"


def checked_points(points: Any) -> Array:
    """An array of shape (count, coordinates), whatever that loses to rounding."""
    points = finite(points, _NAME)
    if points.ndim not in (1, 2):
        raise InputError(f"Points must have shape (count, coordinates), not {points.shape}.")
    if points.ndim == 2:
        return points
    # Indexing a constant under jit would make it a traced value, which cannot be centred.
    return points[:, None] if is_traced(points) else on_device(np.asarray(points)[:, None])


def as_points(points: Any) -> Array:
    """An array of shape (count, coordinates). Points that rounding would blur are refused."""
    return centred(None, points)[1]


def centred(lengths: Lengths | None, *sets: Any) -> tuple[Any, ...]:
    """An origin, or None if none was needed, and then each set of points measured from it.

    In float32 the origin is the middle of the first set, and is subtracted in float64. Points are
    refused if rounding still moves them by much of a length scale or, with no `lengths`, of their
    spacing.
    """
    arrays = [checked_points(points) for points in sets]
    first, width = arrays[0], arrays[0].shape[1]
    if first.dtype == np.float64 or not first.size or any(x.shape[1] != width for x in arrays):
        return None, *arrays
    known = [(given, x) for given, x in zip(sets, arrays, strict=True) if not is_traced(x)]
    exact = [np.asarray(given, float).reshape(x.shape) for given, x in known]
    if not exact:
        return None, *arrays
    scales = lengths(width) if lengths and len(exact) == len(sets) else None
    if scales is None:
        require_spacing(np.vstack(exact), len(exact[0]), first.dtype)
        return None, *arrays
    low, high = exact[0].min(axis=0), exact[0].max(axis=0)
    middle = ((low + high) / 2).astype(first.dtype)
    far = (np.abs(middle) > high - low) & ~(np.abs(middle) <= _FAR * scales) & (scales != 0)
    origin = np.where(far, middle, 0)
    exact = [points - origin[None] for points in exact]
    _require_lengths(np.vstack(exact), scales, first.dtype)
    if not far.any():
        return None, *arrays
    return origin, *(on_device(x.astype(a.dtype)) for x, a in zip(exact, arrays, strict=True))


def _require_lengths(points: np.ndarray, lengths: np.ndarray, dtype: np.dtype) -> None:
    for axis in np.flatnonzero(_rounding(points, dtype) > OF_A_LENGTH * lengths):
        # Below the least step between two coordinates, a shorter length changes nothing.
        step = np.diff(np.unique(points[:, axis])).min(initial=np.inf)
        length, of = max((lengths[axis], "the length scale"), (step, "the least step"))
        require_resolved(points[:, axis], length, _NAME, of, share=OF_A_LENGTH, dtype=dtype)


def require_spacing(points: np.ndarray, count: int, dtype: np.dtype) -> None:
    """Refuse points far from their origin, if rounding is much of the first `count`'s gaps."""
    if not (rounded := _rounding(points, dtype) > 0).any():
        return
    ranges = _ranges(points)
    if not (suspect := rounded & (np.abs(points).min(axis=0) > 4 * ranges) & (ranges > 0)).any():
        return
    # The typical gap to the nearest neighbour, as a share of the ranges.
    own, gap = np.unique(points[:count] / np.where(ranges > 0, ranges, np.inf), axis=0), 1.0
    if len(own) > 1:
        gap = np.median(nearest(own, own[:: len(own) // 1000 + 1], 2)[0][:, 1])
    spacing = suspect * ranges * gap
    require_resolved(points, spacing, _NAME, "the spacing", share=_OF_THE_SPACING, dtype=dtype)


def _rounding(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The most that any value in each column is moved by."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fmax.reduce(np.abs(values - values.astype(dtype)), axis=0, initial=0)


def _ranges(values: np.ndarray) -> np.ndarray:
    """The range of each column, or zero if that is only float64's own rounding."""
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    ranges = np.where(high - low > 1e-13 * np.abs(high), high - low, 0)
    # A patch of the sphere may be flat along one axis, and that axis then matters little.
    if values.shape[1] >= 3:
        radii = np.linalg.norm(values[:, :3], axis=1)
        if np.ptp(radii) <= 1e-12 * radii[0]:
            ranges[:3] = ranges[:3].max()
    return ranges
