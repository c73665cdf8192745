"""Finding a way out of a rough evidence, by its values alone.

When a cycled run has lost the observations, its chaotic model makes the evidence jagged. The
gradient is then exact but useless, and a search would settle in the nearest crack.
"""

from typing import Any

import numpy as np

from vqc._backend import in_numpy
from vqc.minimisers.objective import Point
from vqc.tuning.search import Likelihood

_UNEXPLAINED = 2.0  # in log-evidence: what the slopes at the two ends of a short step may miss
_STRIDES = 0.7, 0.25  # of a logarithm, and of any other coordinate
_SHORTEST = 0.1  # of those
_MOST_MOVES = 30


@in_numpy()
def is_rough(objective: Likelihood, x: Any, steps: np.ndarray) -> bool:
    """Whether any of these short steps changes the cost by more than its slopes can explain."""
    here = objective.at(x)
    for there in (objective.at(objective.clipped(x + step)) for step in steps):
        change = there.cost - here.cost
        foreseen = (there.position - x) @ (here.gradient + there.gradient) / 2
        if abs(change - foreseen) > _UNEXPLAINED + abs(change) / 10:
            return True
    return False


@in_numpy()
def smoother_start(objective: Likelihood, x: Any, step: float) -> np.ndarray:
    """By compass search: stride along each axis, and go to the best, until the gradient serves."""
    strides = np.diag(np.where(objective.surface.space.logs, *_STRIDES)).astype(x.dtype)
    share = 1.0
    for _ in range(_MOST_MOVES):
        here = objective.at(x)
        if _height(here) < np.inf and not is_rough(
            objective, x, -step * np.sign(here.gradient)[None]
        ):
            break
        around = [objective.at(objective.clipped(x + share * s)) for s in (*strides, *-strides)]
        if _height(best := min(around, key=_height)) < _height(here):
            x = best.position
        elif (share := share / 2) < _SHORTEST or _height(here) == np.inf:
            break
    return x


def _height(point: Point) -> float:
    return float(point.cost) if np.isfinite(point.cost + point.gradient.sum()) else np.inf
