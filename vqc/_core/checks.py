"""Conversion and checking of numeric input. Traced values pass unchecked."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, is_traced, on_device
from vqc.errors import InputError, PrecisionWarning

_LARGEST_WHOLE = 2**24  # up to which float32 holds every whole number
LARGE = 2**16  # beyond which float32 has under three decimals
_FEWEST_ROWS = 8  # below which a column may be nearly constant by chance


@functools.cache
def _warn_of_truncation() -> None:
    warnings.warn(
        "float64 input will be computed in float32. To keep its precision, call "
        "jax.config.update('jax_enable_x64', True) first.",
        PrecisionWarning,
        stacklevel=4,
    )


def note_precision(value: Any) -> None:
    if getattr(value, "dtype", None) == np.float64 and jnp.result_type(float) != np.float64:
        _warn_of_truncation()


def as_float(value: Any, name: str) -> Array:
    """A floating-point array of the input's own precision. Masked entries become NaN."""
    note_precision(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        if isinstance(value, int):
            value = float(value)
        elif hasattr(value, "__array__") and not isinstance(value, jax.Array):
            value = np.asarray(value)
            value = value.astype(value.dtype.newbyteorder("="), copy=False)
        elif isinstance(value, list | tuple) and (
            all(type(each) in (int, float) for each in value)
            or all(isinstance(each, np.ndarray | np.generic) for each in value)
        ):
            value = np.asarray(value)
        if type(value) is float:
            return on_device(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            return on_device(value.astype(value.dtype if value.dtype.kind == "f" else float))
        with jax.ensure_compile_time_eval():  # constants stay checkable inside jit
            array = jnp.asarray(value)
            if jnp.iscomplexobj(array):
                raise TypeError
            return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (TypeError, ValueError) as error:
        given = f"a {type(value).__name__}" if dataclasses.is_dataclass(value) else f"{value!r:.60}"
        raise InputError(f"{name} must be real numbers, not {given}.") from error


def checked(value: Any, name: str, rule: str, holds: Callable[[np.ndarray], Any]) -> Array:
    """`as_float`, with an error that shows the first entry to break the rule."""
    array = as_float(value, name)
    values = concrete(array)
    if values is not None and not np.all(good := holds(values)):
        index = tuple(int(i) for i in np.argwhere(~np.atleast_1d(good))[0])
        place = f" at index {', '.join(map(str, index))}" if values.ndim else ""
        raise InputError(f"{name} must be {rule}, but is {np.atleast_1d(values)[index]:g}{place}.")
    return array


def finite(value: Any, name: str) -> Array:
    return checked(value, name, "finite", np.isfinite)


def finite_or_missing(value: Any, name: str) -> Array:
    return checked(value, name, "finite, or NaN", lambda x: ~np.isinf(x))


def unmasked(values: Any) -> np.ndarray:
    """The values in float64 on the host, with NaN for masked entries."""
    return np.asarray(np.ma.filled(np.asanyarray(values).astype(float, copy=False), np.nan))


def positive(value: Any, name: str) -> Array:
    return checked(value, name, "positive and finite", lambda x: np.isfinite(x) & (x > 0))


def non_negative(value: Any, name: str) -> Array:
    return checked(value, name, "finite and not negative", lambda x: np.isfinite(x) & (x >= 0))


def require_resolved(
    values: Any, scale: Any, name: str, of: str, *, share: float = 0.1, dtype: Any = None
) -> None:
    """Refuse values so large that rounding moves them by more than a `share` of their `scale`.

    Args:
        scale: The least difference that matters, such as an sd or a bin's width. It broadcasts
            against the values. Entries with a scale of zero, or with a NaN in either, pass.
        name: What the values are, such as "The edges".
        of: What the scale is, such as "a bin's width".
        dtype: The precision to be computed in. By default, the one that JAX would give the values.
    """
    if is_traced((values, scale)):
        return
    values = np.asarray(values)
    own = values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else float
    dtype = jax.dtypes.canonicalize_dtype(own if dtype is None else dtype)
    values, scale = np.broadcast_arrays(values, np.abs(np.asarray(scale)))
    rounding = np.abs(values, dtype=float) * (float(jnp.finfo(dtype).eps) / 2)
    if (lost := (rounding > share * scale) & (scale > 0) & np.isfinite(rounding)).any():
        i = lost.argmax()
        raise _unresolved(
            name, dtype, values.flat[i], rounding.flat[i], f"{of} is {scale.flat[i]:.2g}"
        )


def require_spread_resolved(data: Any, name: str) -> None:
    """Refuse data that are so far from zero that rounding to float32 would blur their differences.

    It is for any pytree of data with no known errors, such as times and positions. A table's
    columns are judged apart. What JAX or float32 holds already passes, as it will lose no more.
    """
    if jnp.result_type(float) == np.float64:
        return
    leaves = jax.tree.leaves(data, _holds_numbers)
    large = [x for x in leaves if isinstance(x, int | float) and abs(x) > _LARGEST_WHOLE]
    for leaf in [*leaves, large]:
        if _holds_numbers(leaf) or (hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)):
            _require_columns_resolved(np.asarray(leaf), name)


def _holds_numbers(node: Any) -> bool:
    """Whether it is a list of plain numbers, or of equally long lists of them."""
    if not isinstance(node, list) or not node:
        return False
    if isinstance(node[0], list):
        return all(_holds_numbers(row) and np.shape(row) == np.shape(node[0]) for row in node)
    return all(isinstance(each, int | float | np.number) for each in node)


def _require_columns_resolved(values: np.ndarray, name: str) -> None:
    if values.dtype.kind not in "fiu" or values.dtype == np.float32 or values.size < 2:
        return
    is_table = values.ndim > 1 and values.size >= _FEWEST_ROWS * values.shape[-1]
    columns = values.reshape(-1, values.shape[-1] if is_table else 1).astype(float, copy=False)
    low, high = np.fmin.reduce(columns), np.fmax.reduce(columns)
    with np.errstate(invalid="ignore"):
        size, spread = np.maximum(-low, high), high - low
        # A spread below 1e-13 of the size is only float64's own rounding of a constant.
        offset = (size > 10 * spread) & (size < 1e13 * spread)
    for i in np.flatnonzero(offset):
        column, rounding = columns[np.isfinite(columns[:, i]), i], size[i] / _LARGEST_WHOLE
        if size[i] <= _LARGEST_WHOLE and (column.astype(np.float32) == column).all():
            continue
        if rounding > spread[i] / 100:
            raise _unresolved(name, "float32", size[i], rounding, f"they span only {spread[i]:.2g}")
        if size[i] > _LARGEST_WHOLE:  # such as Unix times, of which each row may have several
            alike = np.unique(columns[np.abs(columns) > _LARGEST_WHOLE / 2])
            gap, share = np.quantile(np.diff(alike), 0.25), 0.01
        elif size[i] > LARGE and (np.diff(column) >= 0).all():  # a series of times
            gap, share = np.median(np.diff(np.unique(column))), 0.1
        else:
            continue
        if rounding > share * gap:
            raise _unresolved(name, "float32", size[i], rounding, f"they are {gap:.2g} apart")


def _unresolved(name: str, dtype: Any, value: float, rounding: float, beside: str) -> InputError:
    wider = (
        ", or compute in float64: call jax.config.update('jax_enable_x64', True) first, and give "
        "float64 arrays"
    )
    return InputError(
        f"{name} cannot be held in {dtype}: near {value:.3g} rounding is up to {rounding:.2g}, and "
        f"{beside}. Subtract a constant{'' if str(dtype) == 'float64' else wider}."
    )


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r:.60}.")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}.")


def key_for(key: Any) -> Array:
    """The random key given, or else a fixed one."""
    if key is not None and not (isinstance(key, jax.Array | np.ndarray) and key.dtype != int):
        raise InputError(f"key must be a JAX key, such as jax.random.key(3), not {key!r:.60}.")
    return jax.random.key(0) if key is None else cast(Array, key)
