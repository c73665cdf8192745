"""The covariance of winds averaged along tracks, and its parameters by likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vqc._core.padding import Missing, padded
from vqc.costs.mixture import robust_sd
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.kernels import Gaussian, Kernel, SharedError, Wind, wind_points
from vqc.minimisers.parameters import Bounded, Fixed, LogNormal, Positive
from vqc.tuning.result import Tuning
from vqc.tuning.robust import Robust
from vqc.tuning.tuner import Tuner, likelihood_plan
from vqc.winds.tracks import TrackAverages

_MOST_POINTS = 6000
_AMBIENT_SPACING = 4000.0  # m
_AMBIENT_SD = 15.0  # m/s, of its prior about the mean wind


def wind_kernel(values: Mapping[str, Any], heights: Any) -> Wind:
    def part(divergent: bool) -> Kernel:
        parts = []
        for scale in values["scale"]:
            length, share = scale["length_scale"], scale["divergent_share"]
            scales = [length] * 3 + [
                scale[n] for n in ("vertical_scale", "time_scale") if n in scale
            ]
            sd = scale["sd"] * length * (share if divergent else 1 - share) ** 0.5
            parts.append(Gaussian(scales, sd, range(len(scales))))
        return sum(parts[1:], start=parts[0])

    return Wind(part(False), part(True), ambient=values["ambient"], heights=heights)


def error_variances(values: Mapping[str, Any], counts: Any) -> Any:
    return values["segment_sd"] ** 2 + values["obs_sd"] ** 2 / (counts + (counts == 0))


def _model(values: Mapping[str, Any], heights: Any, points: Any, counts: Any) -> Covariance:
    shared = SharedError(values["aircraft_sd"], values["aircraft_time_scale"])
    return Scattered(wind_kernel(values, heights) + shared, points) + Diagonal(
        error_variances(values, counts)
    )


def tune_averages(
    averages: TrackAverages, mean_wind: Callable[[np.ndarray], np.ndarray], robust: Robust
) -> tuple[Tuning, np.ndarray]:
    """Tune the covariance of the averages. Also give the heights of the ambient wind.

    The first guess of that wind is `mean_wind(heights)`.
    """
    usable = averages.counts > 0
    low, high = np.quantile(averages.heights, [0.02, 0.98])
    levels = 1 + round((high - low) / _AMBIENT_SPACING)
    heights = np.linspace(low, high, levels) if levels > 1 else np.array([(low + high) / 2])
    spread = max(robust_sd(averages.winds[usable]), 0.1)
    start = _first_guess(averages, spread, mean_wind(heights))
    size, method = likelihood_plan(2 * len(usable))
    places = averages.positions, averages.heights, averages.times, averages.sources
    winds, counts, places = padded((Missing(averages.winds), averages.counts, places), size // 2)
    tuner = Tuner(
        _model,
        start,
        winds.ravel(),
        (heights, wind_points(*places), np.repeat(counts, 2).astype(float)),
        robust=robust,
        method=method,
        most_points=_MOST_POINTS,
    )
    tuner.settle(1e-2)
    return tuner.result(), heights


def _first_guess(averages: TrackAverages, spread: float, ambient: np.ndarray) -> dict[str, Any]:
    """The starts, with weak priors to hold what the reports say nothing about."""

    def about(value: float) -> Positive:
        return Positive(value, value / 100, value * 100, LogNormal(value, 4))

    def scale(sd: float, length: float, depth: float, seconds: float) -> dict[str, Bounded]:
        sizes = {"sd": sd, "length_scale": length, "vertical_scale": depth, "time_scale": seconds}
        share = Bounded(0.3, 1e-3, 1 - 1e-3, _away_from_the_ends)
        return {name: about(size) for name, size in sizes.items()} | {"divergent_share": share}

    followed = len(np.unique(averages.sources)) < len(averages.sources)
    return {
        "scale": [scale(0.7 * spread, 200, 1500, 10800), scale(0.4 * spread, 30, 400, 3600)],
        "ambient": Bounded(np.clip(ambient, -99, 99), -100, 100, Partial(_near, ambient)),
        "obs_sd": about(0.4 * spread),
        "segment_sd": about(0.2 * spread) if averages.counts.max() > 1 else Fixed(0.0),
        "aircraft_sd": about(0.4 * spread) if followed else Fixed(0.0),
        "aircraft_time_scale": about(1800) if followed else Fixed(1800.0),
    }


def _near(mean: Any, wind: Any) -> Any:
    return -(((wind - mean) / _AMBIENT_SD) ** 2) / 2


def _away_from_the_ends(share: Any) -> Any:
    return jnp.log(share * (1 - share)) / 4
