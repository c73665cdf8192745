"""Rough sizes of a network and its departures, from which a tuning can start."""

import math
from typing import NamedTuple

import numpy as np

from vqc.costs.mixture import robust_sd
from vqc.spatial.neighbours import nearest


class Extent(NamedTuple):
    places: int
    spacing: float
    width: float
    spread: float  # of the departures
    noise: float  # their typical difference between neighbours

    @classmethod
    def of(cls, points: np.ndarray, places: np.ndarray, omb: np.ndarray, centred: bool) -> "Extent":
        """Measure a network of distinct `places`. In `points`, cases and times are far apart."""
        spacing = np.median(nearest(places, places, 2)[0][:, 1])
        width = 2 * np.quantile(np.linalg.norm(places - np.median(places, axis=0), axis=1), 0.9)
        spread = robust_sd(omb - np.median(omb), 0.8) or np.std(omb)
        spread = math.hypot(spread, 0 if centred else np.median(omb))
        apart, firsts = np.unique(np.round(points[:, :3] / spacing, 3), axis=0, return_index=True)
        steps = omb[firsts] - omb[firsts[nearest(apart, apart, 2)[1][:, 1]]]
        noise = np.clip(np.median(np.abs(steps)), 0.05 * spread, 0.7 * spread)
        return cls(len(places), spacing, max(width, 4 * spacing), spread, noise)
