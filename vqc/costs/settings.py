"""Check the periods and the coordinates that are given for observations."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, on_device, on_host
from vqc._core.checks import checked, finite_or_missing
from vqc.errors import InputError

Shape = tuple[int, ...]

_MOST_AXES = 3  # of a place, where the shape alone cannot tell rows from numbers


def checked_period(period: ArrayLike | None, shape: Shape) -> Array | None:
    """An array that broadcasts to the values' shape, or None if nothing wraps."""
    if period is None:
        return None
    period = checked(period, "period", "positive, or np.inf for no wrapping", lambda x: x > 0)
    if (fitted := _fitted(period.shape, shape)) is None:
        raise InputError(
            f"period has shape {period.shape}, but the observations have shape {shape}. Give one "
            "number, or one for each, with np.inf for those that do not wrap."
        )
    known = concrete(period)
    return None if known is not None and np.isinf(known).all() else _reshaped(period, fitted)


def checked_coordinates(coordinates: ArrayLike | None, shape: Shape) -> Array | None:
    """An array that broadcasts to the values' shape, but for a last axis of its own."""
    if coordinates is None:
        return None
    coordinates = finite_or_missing(coordinates, "A coordinate")
    given = coordinates.shape
    as_numbers = _fitted(given, shape)
    as_rows = _fitted(given[:-1], shape) if len(given) > 1 or math.prod(shape) == 1 else None
    if given and as_rows is not None and (as_numbers is None or given[-1] <= _MOST_AXES):
        return _reshaped(coordinates, (*as_rows, given[-1]))
    if as_numbers is None:
        raise InputError(
            f"coordinates has shape {given}, but the observations have shape {shape}. Give a "
            "number or a row for each."
        )
    return _reshaped(coordinates, (*as_numbers, 1))


def _fitted(given: Shape, shape: Shape) -> Shape | None:
    """The shape in which an array broadcasts to the values. It may be flat, as R is."""
    if len(given) <= len(shape) and all(
        own in (1, n) for own, n in zip(given[::-1], shape[::-1], strict=False)
    ):
        return given
    tails = (shape[first:] for first in range(len(shape) + 1))
    return next((tail for tail in tails if given == (math.prod(tail),)), None)


def _reshaped(array: Array, shape: Shape) -> Array:
    """On the host if it can be, which compiles nothing."""
    array = on_host(array).reshape(shape)
    return on_device(array) if isinstance(array, np.ndarray) else array
