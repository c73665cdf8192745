"""Calls out of a compiled program, whose exceptions reach the caller as they are.

JAX would log an exception, wrap it in an error of its own, and raise that when a result is next
read and again at exit. So while a caller waits, the program ends on NaN and the caller raises it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax

from vqc._core.arrays import is_traced, is_tracing

T = TypeVar("T")

_expected = False
_waiting: dict[int, list[BaseException]] = {}  # shared, since a callback may have its own thread


def expect_callbacks() -> None:
    """From now on, wait for each compiled program, since it may call out."""
    global _expected
    _expected = True


def awaited(run: Callable[[], T], arguments: object) -> T:
    """The result of a program, or the first exception in one of its `guarded` calls."""
    if not _expected or is_traced(arguments) or is_tracing():
        return run()
    failures: list[BaseException] = []
    _waiting[id(failures)] = failures
    try:
        result = jax.block_until_ready(run())
    finally:
        del _waiting[id(failures)]
    if failures:
        raise failures[0]
    return result


def guarded(call: Callable[[], T]) -> T | None:
    """The result of a call from a program, or None if that program has failed."""
    callers = list(_waiting.values())
    if callers and all(callers):
        return None
    try:
        return call()
    except BaseException as error:
        if not callers:
            raise
        for failures in callers:
            failures.append(error)
        return None
