"""Searches for a cost that chaos has made noisy.

A chaotic model makes a long run's score jagged, if the run is an ensemble's or has lost the
observations. The gradient is then exact but useless, and a search that followed it would settle in
the nearest crack. These use the values alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from vqc._core.arrays import is_traced, on_host
from vqc._core.compiling.jit import compiled
from vqc.errors import ComputationError, InputError
from vqc.minimisers.base import Log
from vqc.minimisers.objective import Point
from vqc.minimisers.parameters import Space
from vqc.minimisers.search.driver import Descent
from vqc.minimisers.status import Status
from vqc.tuning.search import SurfaceEvaluator

_UNEXPLAINED = 2.0  # in log-evidence: what the slopes at the two ends of a short step may miss
_STRIDES = 0.7, 0.25  # of a logarithm, and of any other coordinate
_SHORTEST = 0.1  # of those, in a search for smooth ground
_SETTLED = 2e-3  # a stride, in coordinates of order one
_MOST_SWEEPS = 100


@np.errstate(all="ignore")
def is_noisy(evaluator: SurfaceEvaluator, x: Any, steps: np.ndarray) -> bool:
    """Whether any of these short steps changes the cost by more than its slopes can explain."""
    here, space = evaluator.at(x), evaluator.surface.space
    for there in map(evaluator.at, np.clip(x + steps, space.lower, space.upper)):
        change = there.cost - here.cost
        foreseen = (there.position - x) @ (here.gradient + there.gradient) / 2
        if abs(change - foreseen) > _UNEXPLAINED + abs(change) / 10:
            return True
    return False


@np.errstate(all="ignore")
def smoother_start(evaluator: SurfaceEvaluator, x: Any, step: float) -> np.ndarray:
    """A lower point from which the gradient can be followed; or `x`, if it is one."""

    def height(x: np.ndarray) -> Any:
        return evaluator.at(x).cost if evaluator.is_finite_at(x) else np.inf

    def smooth(x: np.ndarray) -> bool:
        downhill = -step * np.sign(evaluator.at(x).gradient)[None]
        return evaluator.is_finite_at(x) and not is_noisy(evaluator, x, downhill)

    space = evaluator.surface.space
    return _compass_search(height, space, x, _SHORTEST * np.where(space.logs, *_STRIDES), smooth)[0]


def descend_by_values(surface: Any) -> Descent:
    """Minimise a surface with no use of its gradient."""
    start = surface.space.start
    known: dict[bytes, Any] = {}

    def at(x: np.ndarray) -> Any:
        if (key := x.tobytes()) not in known:
            known[key] = on_host(_value(surface, x))
        return known[key]

    if surface.space.has_network or is_traced(start) or is_traced(at(start)):
        raise InputError(
            "A rough score, such as a long ensemble run's, is searched one parameter at a time. "
            "That cannot train a network, or run under jit, vmap or grad. Give EnsembleCycling "
            "gradient_cycles=30, and tune by vqc.Optax; or math.inf, if the model is not chaotic."
        )
    x, sweeps = _compass_search(lambda x: at(x)[0], surface.space, start, _SETTLED)
    cost, extra = at(x)
    if not np.isfinite(cost):
        raise ComputationError("The score is not finite at the start, or anywhere near it.")
    ending = Status.CONVERGED if sweeps < _MOST_SWEEPS else Status.ITERATION_LIMIT
    status, count = np.array([ending, sweeps], np.int32)
    return Descent(Point(x, cost, 0 * x, extra), status, Log(count, None), cost, x, x)


@compiled
def _value(surface: Any, x: Any) -> Any:
    return surface(x)


def _compass_search(
    cost: Callable[[np.ndarray], Any],
    space: Space,
    x: np.ndarray,
    shortest: Any,
    is_done: Callable[[np.ndarray], bool] = lambda _: False,
) -> tuple[Any, int]:
    """Stride along each axis in turn, and halve its stride if neither way leads down.

    After a sweep that moved, the whole move is tried again, which follows a slanting valley (Hooke
    and Jeeves 1961). Returns the lowest point, and the number of sweeps.
    """

    def lower(*moves: np.ndarray) -> np.ndarray:
        """The first of these moves from x that leads down, or else x."""
        here = np.nan_to_num(cost(x), nan=np.inf, posinf=np.inf)
        places = (np.clip(x + move, space.lower, space.upper).astype(x.dtype) for move in moves)
        return next((place for place in places if cost(place) < here), x)

    strides = np.where(space.logs, *_STRIDES)
    for sweep in range(_MOST_SWEEPS):
        axes, before = np.flatnonzero(abs(strides) >= shortest), x
        if is_done(x) or not axes.size:
            return x, sweep
        for axis in axes:
            move = strides * (np.arange(x.size) == axis)
            last, x = x, lower(move, -move)
            strides[axis] *= np.sign((x - last) @ move) or 0.5
        if np.count_nonzero(x - before) > 1:
            x = lower(x - before)
    return x, _MOST_SWEEPS
