"""Padding rows to a few standard sizes, so that problems of similar size share one compilation.

It is done where NumPy arrays are handed to a compiled method. The extra rows are missing data,
which the methods already handle, so no method knows of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from vqc._core.arrays import on_host
from vqc._core.records import PyTree

_QUICK_ROWS = 2**15


def bucket(count: int) -> int:
    """Round a count up to 16, 24, 32, 48 and so on. A large count grows by at most an eighth."""
    step = 2 ** max((count - 1).bit_length() - (2 if count <= _QUICK_ROWS else 4), 3)
    return max(-(-count // step) * step, 16)


def coarse_bucket(count: int, weight: int = 1) -> int:
    """Round up a count of rows that cost little to pad. Each row holds `weight` values.

    The buckets are 32, 128, 512 and so on for small arrays, then powers of 2, then at most an
    eighth more.
    """
    doublings = (max(count, 1) - 1).bit_length()
    for size, most in ((2 ** (max(doublings, 5) | 1), 2**18), (2**doublings, 2**22)):
        if size * weight <= most:
            return size
    step = 2 ** max(doublings - 4, 0)
    return -(-count // step) * step


@dataclass(frozen=True)
class Missing:
    """Marks an array whose extra rows are to hold `fill`, and not copies of its own rows."""

    values: Any
    fill: float = np.nan


def padded(rows: PyTree, size: int | None = None) -> PyTree:
    """Extend the arrays' first axes to `size`, or by default to their `bucket`.

    The first array sets the count of rows, and leaves of any other length are left alone. The extra
    rows are copies of real ones, so they are valid input, unless the array is marked `Missing`.
    """
    count = _count(rows)
    extra = np.linspace(0, count - 1, (size or bucket(count)) - count).astype(int)

    def extend(leaf: Any) -> Any:
        if isinstance(leaf, Missing):
            values = np.asarray(leaf.values)
            blank = np.full((len(extra), *values.shape[1:]), leaf.fill, values.dtype)
            return np.concatenate([values, blank])
        if np.shape(leaf)[:1] != (count,):
            return leaf
        return on_host(leaf)[np.append(np.arange(count), extra)]

    return jax.tree.map(extend, rows)


def call_padded(function: Callable[..., Any], *rows: PyTree, size: int | None = None) -> Any:
    """Call `function` on the `padded` rows, and cut each result of that length back to theirs.

    The results are NumPy arrays, unless they are being traced.
    """
    count = _count(rows)
    size = size or bucket(count)
    results = on_host(function(*padded(rows, size)))
    return jax.tree.map(lambda x: x[:count] if np.shape(x)[:1] == (size,) else x, results)


def _count(rows: PyTree) -> int:
    first = jax.tree.leaves(rows)[0]
    return len(first.values if isinstance(first, Missing) else first)
