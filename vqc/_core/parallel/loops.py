"""Loops whose length the data decide.

A GPU cannot end such a loop by itself: it waits while the host reads the condition. So there they
take a fixed number of steps between tests, and a step that is not needed changes nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from vqc._core.parallel.devices import on_cpu
from vqc._core.records import select

T = TypeVar("T")


def while_in_strides(going: Callable[[T], Any], step: Callable[[T], T], carry: T, stride: int) -> T:
    """Run a `lax.while_loop`, which an accelerator tests only once in `stride` steps."""
    if on_cpu():
        return jax.lax.while_loop(going, step, carry)
    return jax.lax.while_loop(going, lambda now: fixed_steps(going, step, now, stride), carry)


def fixed_steps(going: Callable[[T], Any], step: Callable[[T], T], carry: T, count: int) -> T:
    """Take at most the first `count` steps of a `while_loop`, with no wait for the host."""
    return jax.lax.fori_loop(0, count, lambda _, now: select(going(now), step(now), now), carry)
