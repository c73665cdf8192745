"""Patterns among departures that chance does not explain: real events, and stations that are wrong.

On the host.
"""

import numpy as np
import scipy

from vqc.costs.mixture import robust_sd
from vqc.spatial.neighbours import counts_within, nearest

_BESIDE = 8  # the nearest reports, among which another rejected one counts as a neighbour
_ALIKE = 4.0  # the largest ratio of two departures that agree
_BY_CHANCE = 0.1  # the most such groups that a network may be expected to have, for one to count
_FEWEST_REPORTS, _FEWEST_STATIONS = 5, 6
_FAR = 4.5  # sds of the stations' offsets
_STEADY = 0.85  # the share of a wrong station's departures that are on the same side


def events(
    space: np.ndarray, misses: np.ndarray, rejected: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """A number from 1 for each group of rejected reports that lie together and agree; else 0.

    A group counts only if gross errors, falling at random as often as the others do, would seldom
    make one so tight. The largest come first.

    Args:
        places: A number for each report's site. One site cannot bear itself out.
    """
    rows, numbers = np.flatnonzero(rejected), np.zeros(len(misses), int)
    if len(rows) < 2:
        return numbers
    near = nearest(space, space[rows], min(_BESIDE + 1, len(misses)))[1]
    ratio = misses[near] / misses[rows, None]
    # An event has a core of reports that are alike, and a fringe that need only be on their side.
    beside = rejected[near] & (ratio > 0) & (places[near] != places[rows, None])
    core = np.zeros(len(misses), bool)
    core[rows] = (beside & (ratio > 1 / _ALIKE) & (ratio < _ALIKE)).any(axis=1)
    first, column = np.nonzero(rejected[near] & (ratio > 0))
    links = np.ones(len(first)), (first, np.searchsorted(rows, near[first, column]))
    label = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_matrix(links, (len(rows),) * 2), directed=False
    )[1]
    groups = np.split(rows[np.argsort(label, kind="stable")], np.cumsum(np.bincount(label))[:-1])
    groups = sorted((g for g in groups if core[g].any()), key=len, reverse=True)
    if not groups:
        return numbers
    centres = np.array([space[group].mean(axis=0) for group in groups])
    reach = [
        np.linalg.norm(space[g] - c, axis=1).max() for g, c in zip(groups, centres, strict=True)
    ]
    sizes = np.array(list(map(len, groups)))
    within = counts_within(space, centres, np.multiply(reach, 1 + 1e-9))
    rate = (len(rows) - sizes + 1) / len(misses) / 2  # of either sign
    # A circle drawn round the group itself is tighter than one chosen beforehand.
    expected = len(rows) * scipy.special.bdtrc(sizes - 2, 3 * within - 1, rate)
    for number, index in enumerate(np.flatnonzero(expected < _BY_CHANCE), 1):
        numbers[groups[index]] = number
    return numbers


def wrong_stations(stations: np.ndarray, misses: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The stations that stand far to one side, nearly all the time.

    Args:
        stations: A number from 0 for each report's.
        misses: Each report minus the field, which leaves the station's own offset in.
        sd: What that offset is expected to be, for a sound station.
    """
    counts = np.bincount(stations)
    judged = np.flatnonzero(counts >= _FEWEST_REPORTS)
    if len(judged) < _FEWEST_STATIONS:
        return judged[:0]
    offsets = np.asarray(scipy.ndimage.median(misses / sd, stations, judged))
    offsets -= np.median(offsets)
    above = np.bincount(stations, misses > 0)[judged] / counts[judged]
    steady = np.where(offsets > 0, above, 1 - above) >= _STEADY
    return judged[steady & (np.abs(offsets) > _FAR * max(robust_sd(offsets, 0.75), 1e-9))]
