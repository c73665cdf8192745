"""Arrays and loops that are JAX's, or NumPy's within `in_numpy()`.

The minimisers are written on these. Compiling their loop takes seconds, and gains nothing when
each evaluation of the cost is slow; in NumPy, only the cost is compiled.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_IN_NUMPY = ContextVar("in_numpy", default=False)


class _Arrays:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _IN_NUMPY.get() else jnp, name)


xp: Any = _Arrays()


@contextlib.contextmanager
def in_numpy(chosen: bool = True) -> Iterator[None]:
    token = _IN_NUMPY.set(chosen)
    try:
        with np.errstate(all="ignore"):  # as in JAX, NaN and infinity are values
            yield
    finally:
        _IN_NUMPY.reset(token)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    if not _IN_NUMPY.get():
        return jax.lax.while_loop(going, step, carry)
    while going(carry):
        carry = step(carry)
    return carry


def fori_loop(count: int | jax.Array, step: Callable[[Any, Any], Any], carry: Any) -> Any:
    def counted(now: tuple[Any, Any]) -> tuple[Any, Any]:
        return now[0] + 1, step(*now)

    first = xp.int32(0), carry
    if isinstance(count, int) and not _IN_NUMPY.get():  # of known length, so no wait on a GPU
        return jax.lax.fori_loop(0, count, lambda _, now: counted(now), first)[1]
    return while_loop(lambda now: now[0] < count, counted, first)[1]


def cond(chosen: Any, if_true: Callable, if_false: Callable, operand: Any) -> Any:
    if not _IN_NUMPY.get():
        return jax.lax.cond(chosen, if_true, if_false, operand)
    return (if_true if chosen else if_false)(operand)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    if not _IN_NUMPY.get():
        return jax.lax.map(function, rows)
    leaves, tree = jax.tree.flatten(rows)
    results = (function(jax.tree.unflatten(tree, row)) for row in zip(*leaves, strict=True))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def put(array: Any, index: Any, value: Any) -> Any:
    if not _IN_NUMPY.get():
        return array.at[index].set(value)
    array = array.copy()
    array[index] = value
    return array
