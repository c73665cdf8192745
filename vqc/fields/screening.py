"""Quality control of a large network, by each report's departure from what the others predict.

Given the others' weights, a report's departure from that prediction has a known sd, and the
penalty gives its weight. The weights are revised in sweeps, each only where some have changed.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.padding import call_padded
from vqc.costs.mixture import robust_sd
from vqc.costs.penalties import Penalty
from vqc.fields.kriging import Kriged, Kriging
from vqc.spatial.neighbours import nearest
from vqc.spatial.tiles import repeating

_BUDDIES = 8
_DISTRICT = 13  # groups of reports
_SETTLED = 0.25  # a change of weight that is not worth another sweep
_MOST_RETURNS = 2  # the times that one weight may rise, so that the sweeps must end
_MOST_SWEEPS = 200


class Screened(NamedTuple):
    """The verdicts of `screen`. `weight` multiplies each observation's own precision."""

    weight: np.ndarray
    p_gross: np.ndarray
    left_out: Kriged
    costs: np.ndarray  # a row for each sweep: the cost, and the norm of the changes wanted
    settled: bool


def screen(kriging: Kriging, omb: np.ndarray, sd: np.ndarray, penalty: Penalty) -> Screened:
    """Weigh the reports in sweeps, until no weight needs to change."""
    present = ~np.isnan(omb)
    buddies = nearest(kriging.space, kriging.space, min(_BUDDIES + 1, len(omb)))[1]

    def verdicts(miss: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, ...]:
        return call_padded(_verdicts, miss.astype(sd.dtype), total.astype(sd.dtype), penalty)

    # A patch of bad reports would bear itself out, so those far from their district start outside.
    apart = np.nan_to_num(omb - _district_levels(kriging, omb))
    doubted = verdicts(apart, np.hypot(robust_sd(apart[present], 0.75), sd))[1] < _SETTLED
    trust, weight = 1.0 * (present & ~doubted), 1.0 * (present & ~doubted)
    wanted, returns = np.ones(len(omb), bool), np.zeros(len(omb), int)
    mean, spread, costs = np.zeros(len(omb)), np.zeros(len(omb)), []
    for _ in range(_MOST_SWEEPS):
        found = kriging.left_out(np.sqrt(weight) / sd, omb, wanted)
        mean[wanted], spread[wanted] = found.mean[0, wanted], found.sd[wanted]
        miss, total = np.where(present, omb - mean, 0), np.hypot(spread, sd)
        cost, deserved, p_gross = verdicts(miss, total)
        # A small doubt would outlast the vague prediction that caused it, and weigh far too much.
        deserved = np.where(deserved > 1 - _SETTLED, 1, deserved)
        change = np.where(present, deserved - trust, 0)
        falls, rises = change < -_SETTLED, (change > _SETTLED) & (returns < _MOST_RETURNS)
        returns += rises
        # A gross error makes its neighbours look wrong too, so the worst goes first.
        size = np.where(falls, np.abs(miss) / total, 0)
        moved = rises | (falls & (size >= size[buddies].max(axis=1)))
        costs.append((cost[present].sum(), np.linalg.norm(change[moved])))
        if not moved.any():
            break
        trust[moved] = deserved[moved]
        # The variance of the whole departure is divided by the trust.
        weight[moved] = (trust * sd**2 / (trust * sd**2 + (1 - trust) * total**2))[moved]
        wanted = moved[buddies].any(axis=1) | falls
    left_out = Kriged(mean[None], spread)
    return Screened(weight, p_gross, left_out, np.array(costs), not moved.any())


def _district_levels(kriging: Kriging, omb: np.ndarray) -> np.ndarray:
    """The median of the medians of the groups of reports around each one's own."""
    members = repeating(kriging.tree.members)
    centres, own = kriging.space[members].mean(axis=1), np.ma.masked_invalid(omb)[members]
    around = nearest(centres, centres, min(_DISTRICT, len(centres)))[1]
    levels = np.ma.median(np.ma.median(own, axis=1)[around], axis=1)
    return levels.filled(0)[kriging.tree.group_of]


@compiled
def _verdicts(miss: Array, sd: Array, penalty: Penalty) -> tuple[Any, ...]:
    return penalty(miss, sd), penalty.weight(miss, sd), penalty.p_gross(miss, sd)
