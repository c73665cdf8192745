"""Conversion and checking of numeric input. Traced values pass unchecked."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._backend import xp
from vqc._parallel.devices import platform
from vqc.errors import InputError, PrecisionWarning

P = ParamSpec("P")
T = TypeVar("T")


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None while it is being traced."""
    return None if is_traced(value) else np.asarray(value)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether this is within `jit`, where even constants are traced."""
    return is_traced(jax.device_put(np.float32(0)))


def on_host(tree: Any) -> Any:
    """In NumPy arrays, unless some of it is being traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def on_device(tree: Any) -> Any:
    """In JAX's arrays, which may share the memory. Unlike `jnp.asarray`, it compiles nothing."""
    with jax.ensure_compile_time_eval():  # constants stay checkable inside jit
        return jax.device_put(tree)


def namespace(*values: Any) -> Any:
    """NumPy, which compiles nothing, unless some of the values are JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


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
    """In float64 on the host, with NaN for masked entries."""
    return np.asarray(np.ma.filled(np.asanyarray(values).astype(float, copy=False), np.nan))


def positive(value: Any, name: str) -> Array:
    return checked(value, name, "positive and finite", lambda x: np.isfinite(x) & (x > 0))


def non_negative(value: Any, name: str) -> Array:
    return checked(value, name, "finite and not negative", lambda x: np.isfinite(x) & (x >= 0))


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


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def norm(vector: Array) -> Array:
    """The Euclidean length. In float32, a plain sum of squares overflows at entries of 1e19."""
    if vector.dtype == np.float64:
        return xp.linalg.norm(vector)
    largest = xp.max(xp.abs(vector))
    return largest * xp.linalg.norm(safe_divide(vector, largest))


def safe_divide(top: Any, bottom: Array) -> Array:
    """A quotient that is zero where the divisor is."""
    return xp.where(bottom == 0, 0, top / xp.where(bottom == 0, 1, bottom))


def masked(matrix: Array, present: Array) -> Array:
    """With an identity in the rows and columns that are not present."""
    identity = xp.eye(len(present), dtype=matrix.dtype)
    return xp.where(present[:, None] & present[None, :], matrix, identity)


def full_precision() -> str | None:
    """JAX's setting for products with all their digits.

    Left alone, a GPU would multiply float32 in TF32, which has three. A CPU keeps them all anyway,
    and any setting makes XLA pass over its fastest library.
    """
    return None if platform() == "cpu" else "highest"


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """With its products in `full_precision`, unless the user has chosen otherwise."""

    @functools.wraps(function)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> T:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or full_precision()):
            return function(*args, **kwargs)

    return pinned


def epsilon(x: Any) -> float:
    return float(jnp.finfo(jnp.result_type(x)).eps)
