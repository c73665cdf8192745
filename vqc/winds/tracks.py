"""Averages of each aircraft's reports along short segments of its track (§2)."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jax.typing import ArrayLike

from vqc._core.checks import finite, positive
from vqc.costs.mixture import robust_sd
from vqc.costs.penalties import GrossError
from vqc.errors import InputError

_FASTEST = 0.5  # km/s: reports further apart than this allows are not from one aircraft
_LEAST_SCATTER = 0.5  # m/s: reports are rounded, and may repeat exactly
_FEWEST_JUDGED = 3
_REWEIGHTINGS = 5


class TrackAverages(NamedTuple):
    """The result of `average_tracks`: a row for each segment of a track.

    Attributes:
        winds: The mean (u, v), or NaN if none of the segment's reports was accepted.
        positions: Where it is. `heights` and `times` are its other coordinates.
        sources: The number of its aircraft.
        counts: How many of its reports were accepted.
        segments: For each report, the row of its segment.
        p_gross: For each report, the probability of a gross error, by the others in its segment.
    """

    winds: np.ndarray
    positions: np.ndarray
    heights: np.ndarray
    times: np.ndarray
    sources: np.ndarray
    counts: np.ndarray
    segments: np.ndarray
    p_gross: np.ndarray

    def __repr__(self) -> str:
        rejected = int(np.sum(self.p_gross > 0.5))
        return (
            f"TrackAverages: {len(self.counts):,} segments from {len(self.segments):,} reports, "
            f"{rejected:,} of them rejected"
        )


def average_tracks(
    winds: ArrayLike,
    positions: ArrayLike,
    heights: ArrayLike,
    times: ArrayLike,
    sources: Any,
    penalty: GrossError | None = None,
    *,
    duration: float = 60.0,
    depth: float = 304.8,
) -> TrackAverages:
    """Average each aircraft's reports over short segments of its track (Purser 1989, §2).

    Args:
        winds: (u, v) for each report, of shape (reports, 2). Departures from a background average
            best.
        positions: As for `vqc.kernels.wind_points`, as `heights` and `times` are.
        sources: Any label for each report's aircraft. The result has numbers in their place.
        penalty: For VarQC of each segment's mean, where it has three reports or more.
        duration: The longest that a segment lasts, in seconds.
        depth: The depth of the layers that a segment stays within: 1,000 ft, in metres.

    >>> import vqc
    >>> winds, positions = [[10, 0], [12, 2], [30, 5]], [[0, 0], [2, 0], [1, 0]]
    >>> heights, times, aircraft = [9000] * 3, [0, 10, 5], ["A", "A", "B"]
    >>> print(vqc.winds.average_tracks(winds, positions, heights, times, aircraft).winds)
    [[11.  1.]
     [30.  5.]]
    """
    for name, value in ("duration", duration), ("depth", depth):
        positive(value, name)
    given = {"winds": winds, "positions": positions, "heights": heights, "times": times}
    for name, values in given.items():
        finite(values, name)
    wind, place, height, time = (np.asarray(values, float) for values in given.values())
    source, count = np.unique(sources, return_inverse=True)[1], len(wind)
    shapes = {place.shape[:-1], height.shape, time.shape, source.shape}
    if wind.shape != (count, 2) or shapes != {(count,)} or not count:
        raise InputError("Each report needs a (u, v), a position, a height, a time and a source.")
    segment = _numbered(source, np.floor(time / duration), np.round(height / depth))
    astray = np.linalg.norm(place - medians(place, segment)[segment], axis=1) > _FASTEST * duration
    segment = _numbered(segment, np.where(astray, np.arange(count), -1))
    p_gross = np.zeros(count) if penalty is None else _screen(wind, segment, penalty)
    kept = p_gross <= 0.5
    counts = np.bincount(segment, kept).astype(int)
    weight = kept | (counts == 0)[segment]
    where = _means(np.column_stack([place, height, time, source]), segment, weight)
    return TrackAverages(
        np.where(counts[:, None] > 0, _means(wind, segment, weight), np.nan),
        where[:, :-3],
        where[:, -3],
        where[:, -2],
        np.round(where[:, -1]).astype(int),
        counts,
        segment,
        p_gross,
    )


def medians(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The median of each column in each group. The groups are numbered from zero."""
    sizes = np.bincount(group)
    ordered = np.column_stack([column[np.lexsort((column, group))] for column in values.T])
    first = np.cumsum(sizes) - sizes
    return (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2


def _numbered(*keys: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _means(values: np.ndarray, group: np.ndarray, weight: np.ndarray) -> np.ndarray:
    sums = np.column_stack([np.bincount(group, weight * column) for column in values.T])
    return sums / np.bincount(group, weight)[:, None]


def _screen(wind: np.ndarray, segment: np.ndarray, penalty: GrossError) -> np.ndarray:
    judged = np.bincount(segment)[segment] >= _FEWEST_JUDGED
    probability, density = float(penalty.probability), float(penalty.density)
    if not (judged.any() and probability):
        return np.zeros(len(wind))
    centre = medians(wind, segment)
    # A high quantile, because a segment in a shear scatters more than a level one.
    sd = max(robust_sd((wind - centre[segment])[judged], 0.9), _LEAST_SCATTER)
    for _ in range(_REWEIGHTINGS):
        squares = (((wind - centre[segment]) / sd) ** 2).sum(axis=1)
        odds = probability / (1 - probability) * 2 * np.pi * (density * sd) ** 2
        p_gross = scipy.special.expit(np.log(odds) + squares / 2)
        centre += _means(wind - centre[segment], segment, 1 - p_gross + 1e-300)
    return np.where(judged, p_gross, 0)
