"""One call of a public function, during which users' functions are taken not to change."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from vqc._core.arrays import precise

P = ParamSpec("P")
T = TypeVar("T")

_MEMO = ContextVar[dict[Hashable, Any] | None]("memo", default=None)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function `precise`, and let it trace each user's function once per call.

    Without this it is as right, but traces them again in each `compiled` function that it calls.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with _using(memo()):
            return function(*args, **kwargs)

    return precise(call)


def memo() -> dict[Hashable, Any]:
    """Return what has been traced in this call. Outside any, nothing is remembered."""
    known = _MEMO.get()
    return {} if known is None else known


def outside_the_call() -> contextlib.AbstractContextManager[None]:
    """Enclose a user's own code, which may change a function and then call vqc again."""
    return _using(None)


@contextlib.contextmanager
def _using(known: dict[Hashable, Any] | None) -> Iterator[None]:
    token = _MEMO.set(known)
    try:
        yield
    finally:
        _MEMO.reset(token)
