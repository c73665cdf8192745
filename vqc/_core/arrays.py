"""Small operations on arrays, on the host or under a trace."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.parallel.devices import platform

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
    """The tree in NumPy arrays, unless some of it is being traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def on_device(tree: Any) -> Any:
    """The tree in JAX's arrays, perhaps sharing memory. Unlike `asarray`, it compiles nothing."""
    with jax.ensure_compile_time_eval():  # constants stay checkable inside jit
        return jax.device_put(tree)


def namespace(*values: Any) -> Any:
    """NumPy, which compiles nothing, unless some of the values are JAX's.

    It is for arranging inputs and results that may or may not be traced. Methods use jnp.
    """
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero, not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def norm(vector: Array) -> Array:
    """The Euclidean length. In float32, a plain sum of squares overflows at entries of 1e19."""
    if vector.dtype == np.float64:
        return jnp.linalg.norm(vector)
    largest = jnp.max(jnp.abs(vector))
    return largest * jnp.linalg.norm(safe_divide(vector, largest))


def safe_divide(top: Any, bottom: Array) -> Array:
    """A quotient that is zero where the divisor is."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def masked(matrix: Array, present: Array) -> Array:
    """The matrix with an identity in the rows and columns that are not present."""
    identity = jnp.eye(len(present), dtype=matrix.dtype)
    return jnp.where(present[:, None] & present[None, :], matrix, identity)


def full_precision() -> str | None:
    """JAX's setting for products with all their digits.

    Left alone, a GPU would multiply float32 in TF32, which has three. A CPU keeps them all anyway,
    and any setting makes XLA pass over its fastest library.
    """
    return None if platform() == "cpu" else "highest"


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function to multiply in `full_precision`, unless the user chose otherwise."""

    @functools.wraps(function)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> T:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or full_precision()):
            return function(*args, **kwargs)

    return pinned


def epsilon(x: Any) -> float:
    return float(jnp.finfo(jnp.result_type(x)).eps)
