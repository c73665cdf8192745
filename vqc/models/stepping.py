"""Advancing a model."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, is_traced
from vqc._core.checks import require_spread_resolved, whole
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_callable, as_state
from vqc.costs.trajectory import Step, require_forcing, states_at, step_number, takes_time
from vqc.errors import ComputationError, InputError


def runge_kutta(tendency: Callable[[PyTree], PyTree], state: PyTree, dt: ArrayLike) -> PyTree:
    """Take one step of the classical fourth-order Runge-Kutta scheme.

    Args:
        tendency: The function f in dx/dt = f(x), which returns a pytree like x.
        state: x, an array or any pytree of arrays.
        dt: The length of the step.

    >>> import jax.numpy as jnp, vqc
    >>> print(f"{vqc.models.runge_kutta(lambda x: -x, jnp.array(1.0), dt=0.1):.5f}")  # exp(−0.1)
    0.90484
    """

    def after(time: ArrayLike, rate: PyTree) -> PyTree:
        return jax.tree.map(lambda x, dx: x + time * dx, state, rate)

    first = tendency(state)
    if jax.tree.structure(first) != jax.tree.structure(state):  # type: ignore[operator, unused-ignore]
        given, returned = (jax.tree.map(np.shape, each) for each in (state, first))
        raise InputError(f"The tendency must be like the state, of shape {given}, not {returned}.")
    second = tendency(after(dt / 2, first))
    third = tendency(after(dt / 2, second))
    fourth = tendency(after(dt, third))
    rates = first, second, third, fourth
    return after(dt / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *rates))


def free_run(
    step: Step, start: PyTree, times: int, interval: int = 1, *, first_step: int = 0
) -> PyTree:
    """Run a model with no observations, and return its states along a new first axis.

    Args:
        step: The model: a JAX function from a state to the next, or `step(state, t)`; or a
            `vqc.models.BlackBox`.
        start: The first state, which is not returned.
        times: How many states to return.
        interval: The number of steps from each to the next.
        first_step: The `t` of `start`, for a model that takes the time.

    >>> import vqc
    >>> print(vqc.models.free_run(lambda x: 2 * x, 1.0, times=3, interval=2))
    [ 4. 16. 64.]
    """
    times, interval = whole(times, "times"), whole(interval, "interval")
    step, start = as_callable(step, "The model"), checked_start(start)
    clock = step_number(first_step)
    takes_time(step)  # for its checks
    require_forcing(step, clock + times * interval)
    return require_finite(_free_run(step, start, times, interval, clock), interval)


def checked_start(start: PyTree) -> PyTree:
    """Return a first state as arrays, unless float32 would blur the differences within one."""
    state = as_state(start, "The start")

    def check(_: Array, given: ArrayLike) -> None:
        if not (isinstance(given, jax.Array) or is_traced(given)):
            require_spread_resolved(np.ravel(given), "The start")

    jax.tree.map(check, state, start)
    return state


def require_finite(states: PyTree, interval: int) -> PyTree:
    """Return states that have a row for each time, if they are finite or are being traced."""
    known = [concrete(leaf) for leaf in jax.tree.leaves(states)]
    bad = [np.argwhere(~np.isfinite(leaf))[:1, 0] for leaf in known if leaf is not None]
    if (times := 1 + np.concatenate([[], *bad])).size:
        raise ComputationError(
            f"The model blows up: its state is not finite by step {times.min() * interval:.0f}. "
            "Shorten its time step, or check its parameters."
        )
    return states


@compiled
def _free_run(step: Step, start: PyTree, times: int, interval: int, clock: Array) -> PyTree:
    kept = range(interval, (times + 1) * interval, interval)
    return states_at(step, start, kept, first_step=clock)
