"""Hollingsworth and Lönnberg's method: extrapolate covariances to zero separation. On the host."""

from typing import Any

import numpy as np
import scipy

from vqc._pytree import record
from vqc.errors import ComputationError, InputError
from vqc.kernels.base import Gaussian, Stationary, as_points
from vqc.spatial.neighbours import (
    pairs_within,
)

_MOST_POINTS = 3000  # beyond which a random subset gives pairs enough


@record
class HollingsworthLonnberg:
    """The mean `covariance` of the `pairs` at each `distance`, and the `kernel` fitted to it.

    What the kernel leaves of the total `variance` is the observations'. `obs_sd` is NaN if it
    leaves none.
    """

    distance: np.ndarray
    covariance: np.ndarray
    semivariance: np.ndarray  # half the mean square difference, which no mean affects
    pairs: np.ndarray
    variance: float
    kernel: Stationary

    @property
    def length_scale(self) -> float:
        return float(self.kernel.length_scale)

    @property
    def background_sd(self) -> float:
        return float(self.kernel.sd)

    @property
    def obs_sd(self) -> float:
        left = self.variance - self.background_sd**2
        return float(np.sqrt(left)) if left > 0 else np.nan


def hollingsworth_lonnberg(
    points: Any,
    departures: Any,
    kernel: type[Stationary] = Gaussian,
    *,
    max_distance: float | None = None,
    bins: int = 20,
) -> HollingsworthLonnberg:
    """Part the departures' variance between background and observations.

    It assumes departures of zero mean, and observation errors that are uncorrelated.

    Args:
        departures: Of shape (points,), or (cases, points). NaN is a gap.
        max_distance: By default, a third of the network's width.
    """
    points, values = np.asarray(as_points(points)), np.atleast_2d(np.asarray(departures, float))
    if values.ndim != 2 or values.shape[1] != len(points):
        raise InputError(f"There are {len(points)} points, but departures of shape {values.shape}.")
    chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    points, values = points[chosen], values[:, chosen]
    reach = max_distance or np.linalg.norm(np.ptp(np.quantile(points, [0.05, 0.95], 0), axis=0)) / 3
    present, values = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    first, second = pairs_within(points, reach)
    apart = np.linalg.norm(points[first] - points[second], axis=1)
    index = np.minimum(apart * bins / (reach or 1), bins - 1).astype(int)
    products, counts = ((x.T @ x)[first, second] for x in (values, present))
    pairs, sums, lengths = (np.bincount(index, w, bins) for w in (counts, products, counts * apart))
    if (filled := pairs > 0).sum() < 3 or not values.any():
        raise InputError("Too few pairs of departures, or of distances, to extrapolate from.")
    squares = (values**2).T @ present
    halves = np.bincount(index, (squares[first, second] + squares[second, first]) / 2, bins) - sums
    pairs = pairs[filled]
    distance, covariance = lengths[filled] / pairs, sums[filled] / pairs
    variance = float(np.sum(values**2) / present.sum())

    def fitted(x: np.ndarray) -> Stationary:
        return kernel(reach * np.exp(x[0]), np.sqrt(variance) * np.exp(x[1]))

    def misfit(x: np.ndarray) -> np.ndarray:
        # Pairs multiply with distance but share their data, so their count alone favours the far.
        weights = np.sqrt(pairs / np.maximum(distance, reach / bins) ** 2)
        curve = np.asarray(fitted(x).matrix(np.zeros(1), distance), np.float64)[0]
        return weights / weights.max() * (curve - covariance) / variance

    found = scipy.optimize.least_squares(misfit, [-1.0, -0.2], bounds=(-8, 4), diff_step=1e-3)
    if not found.success:
        raise ComputationError("No kernel fits the binned covariances.")
    return HollingsworthLonnberg(
        distance, covariance, halves[filled] / pairs, pairs, variance, fitted(found.x)
    )
