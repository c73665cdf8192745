"""Advancing a model."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import whole
from vqc._pytree import PyTree, as_callable, compiled
from vqc.costs.terms import as_state
from vqc.costs.trajectory import Step, states_at


def runge_kutta(tendency: Callable[[Array], Array], state: Array, dt: ArrayLike) -> Array:
    """One step of the classical fourth-order scheme for dx/dt = tendency(x)."""
    first = tendency(state)
    second = tendency(state + dt / 2 * first)
    third = tendency(state + dt / 2 * second)
    fourth = tendency(state + dt * third)
    return state + dt / 6 * (first + 2 * (second + third) + fourth)


def free_run(step: Step, start: PyTree, times: int, interval: int = 1) -> PyTree:
    """The states after `interval` steps, twice as many, and so on, along a new first axis.

    >>> free_run(lambda x: 2 * x, 1.0, times=3, interval=2).tolist()
    [4.0, 16.0, 64.0]
    """
    times, interval = whole(times, "times"), whole(interval, "interval")
    return _free_run(as_callable(step, "The model"), as_state(start, "The start"), times, interval)


@compiled
def _free_run(step: Step, start: PyTree, times: int, interval: int) -> PyTree:
    return states_at(step, start, range(interval, (times + 1) * interval, interval))
