"""Hollingsworth and Lönnberg's method: extrapolate covariances to zero separation. On the host."""

from typing import Any

import numpy as np
import scipy

from vqc._core.checks import unmasked
from vqc._core.labels import dims
from vqc._core.records import record
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary
from vqc.errors import ComputationError, InputError
from vqc.kernels.stationary import Gaussian, Stationary
from vqc.spatial.neighbours import pairs_within
from vqc.spatial.points import checked_points

_MOST_POINTS = 3000  # beyond which a random subset gives pairs enough


@record
class HollingsworthLonnberg(BaseResult):
    """The result of `hollingsworth_lonnberg`: the departures' covariance against distance.

    Attributes:
        distance: The distance of each bin.
        covariance: The mean product of the pairs of departures in each bin.
        semivariance: Half of their mean square difference, which no mean affects.
        pairs: The number of pairs in each bin.
        variance: The departures' total variance.
        kernel: The kernel fitted to the covariances.
    """

    distance: np.ndarray = dims("distance")
    covariance: np.ndarray = dims("distance")
    semivariance: np.ndarray = dims(
        "distance"
    )  # half the mean square difference, which no mean affects
    pairs: np.ndarray = dims("distance")
    variance: float
    kernel: Stationary

    _figure = "vqc.plots.tuning:hollingsworth_lonnberg"

    @property
    def length_scale(self) -> float:
        """The length scale of the background's errors."""
        return float(self.kernel.length_scale)

    @property
    def background_sd(self) -> float:
        """The sd of the background's errors: the root of the fitted covariance at zero distance."""
        return float(self.kernel.sd)

    @property
    def obs_sd(self) -> float:
        """The sd of the observations' errors, from the variance that is left. NaN if none is."""
        left = self.variance - self.background_sd**2
        return float(np.sqrt(left)) if left > 0 else np.nan

    def _summary(self) -> Summary:
        found = {name: getattr(self, name) for name in ("length_scale", "background_sd", "obs_sd")}
        return {"kernel": type(self.kernel).__name__, "pairs": int(self.pairs.sum()), **found}


def hollingsworth_lonnberg(
    points: Any,
    departures: Any,
    kernel: type[Stationary] = Gaussian,
    *,
    max_distance: float | None = None,
    bins: int = 20,
) -> HollingsworthLonnberg:
    """Split the departures' variance between the background and the observations.

    The covariances of pairs of departures are binned by distance, and extrapolated to zero. That
    gives the background's variance, and the rest is the observations' (Hollingsworth and Lönnberg
    1986). It assumes departures of zero mean, and uncorrelated observation errors. `vqc.tune` is
    more accurate.

    Args:
        points: Of shape (points, coordinates), or (points,) along a line.
        departures: O−B, of shape (points,), or (cases, points). NaN is a gap.
        kernel: The class of the kernel to fit.
        max_distance: The furthest pairs to use. By default, a third of the network's width.
        bins: The number of bins of distance.

    >>> import jax, jax.numpy as jnp, vqc
    >>> points = jnp.arange(100.0)
    >>> C = vqc.Scattered(vqc.kernels.Gaussian(5.0, sd=2.0), points) + vqc.Diagonal(1.0)
    >>> found = vqc.tuning.hollingsworth_lonnberg(points, C.sample(jax.random.key(0), 500))
    >>> print(f"{found.length_scale:.0f}, {found.background_sd:.0f}, {found.obs_sd:.0f}")
    5, 2, 1
    """
    checked, values = checked_points(points), np.atleast_2d(unmasked(departures))
    points = np.asarray(points, float).reshape(checked.shape)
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
        raise InputError(
            "Too few pairs: under three bins of distance hold one, or all the departures are "
            "zero. Raise `max_distance` or `bins`, or add stations."
        )
    squares = (values**2).T @ present
    halves = np.bincount(index, (squares[first, second] + squares[second, first]) / 2, bins) - sums
    pairs = pairs[filled]
    distance, covariance = lengths[filled] / pairs, sums[filled] / pairs
    variance = float(np.sum(values**2) / present.sum())
    ends = [x.astype(checked.dtype) for x in (np.zeros(1), distance)]

    def fitted(x: np.ndarray) -> Stationary:
        return kernel(float(reach * np.exp(x[0])), float(np.sqrt(variance) * np.exp(x[1])))

    def misfit(x: np.ndarray) -> np.ndarray:
        # Pairs multiply with distance but share their data, so their count alone favours the far.
        weights = np.sqrt(pairs / np.maximum(distance, reach / bins) ** 2)
        curve = np.asarray(fitted(x).matrix(*ends), np.float64)[0]
        return weights / weights.max() * (curve - covariance) / variance

    found = scipy.optimize.least_squares(misfit, [-1.0, -0.2], bounds=(-8, 4), diff_step=1e-3)
    if not found.success:
        raise ComputationError(
            "No kernel fits the binned covariances. Remove the departures' mean and any gross "
            "errors, or try another `kernel` or `max_distance`."
        )
    return HollingsworthLonnberg(
        distance, covariance, halves[filled] / pairs, pairs, variance, fitted(found.x)
    )
