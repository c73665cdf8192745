"""The statistics that a wind analysis assumes, their tuning, and the file that holds them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field

from vqc._batches import filled, with_repeats
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.errors import InputError
from vqc.io.source import PathLike
from vqc.io.toml import Chance, NotNegative, Number, Section, Size, read_toml, write_toml
from vqc.kernels.base import Gaussian, Kernel
from vqc.kernels.wind import SharedError, Wind, wind_points
from vqc.minimisers.parameters import Bounded, Fixed, LogNormal, Positive
from vqc.tuning.fit import Tuning, tune
from vqc.tuning.robust import Robust
from vqc.winds.tracks import TrackAverages

FORMAT_VERSION = 1
GROSS_PROBABILITY, GROSS_RANGE = 0.02, 100.0
_FEWEST_TUNED = 20
_MOST_POINTS = 6000
_AMBIENT_SPACING = 4000.0  # m
_AMBIENT_SD = 15.0  # m/s, of its prior about the mean wind

_COMMENTS = {
    "background": "what these are the errors of: a given background, or the fitted profile",
    "obs_sd": "m/s, of one report; averaging reduces it",
    "segment_sd": "m/s, which the reports averaged together share",
    "aircraft_sd": "m/s, which an aircraft's reports share",
    "aircraft_time_scale": "s",
    "gross_range": "m/s: the width over which a gross component is spread",
    "sd": "m/s, of each component",
    "length_scale": "km",
    "vertical_scale": "m",
    "time_scale": "s",
    "divergent_share": "of the variance",
    "altitude_m": "of this ambient wind, which carries the errors along",
}
Share = Annotated[float, Field(ge=0, le=1, strict=True)]


class WindScale(Section):
    sd: Size
    length_scale: Size
    vertical_scale: Size
    time_scale: Size | None = None
    divergent_share: Share = 0.0


class Ambient(Section):
    altitude_m: Number = 0.0
    u: Number
    v: Number


class WindCovariance(Section):
    """The errors of a background wind, as a sum of Gaussians (Purser's eq. 16), and of reports."""

    format_version: Literal[1] = 1
    background: Literal["given", "profile"] | None = None
    obs_sd: Size
    segment_sd: NotNegative = 0.0
    aircraft_sd: NotNegative = 0.0
    aircraft_time_scale: Size | None = None
    gross_probability: Chance = GROSS_PROBABILITY
    gross_range: Size = GROSS_RANGE
    scale: Annotated[list[WindScale], Field(min_length=1)]
    ambient: list[Ambient] = Field(default_factory=list)
    record: dict[str, Any] = Field(default_factory=dict)

    @classmethod
    def read(cls, path: PathLike) -> "WindCovariance":
        return read_toml(path, cls, FORMAT_VERSION)

    def write(self, path: PathLike) -> None:
        title = "Error statistics for `vqc winds --covariance`. They may be edited."
        write_toml(path, self, title, _COMMENTS, [self.record.get("observations")])

    @property
    def report_sd(self) -> float:
        """Of all the errors in one component of one good report."""
        return float(np.linalg.norm([self.obs_sd, self.segment_sd, self.aircraft_sd]))

    def background_kernel(self) -> Wind:
        """Of `wind_points` on the sphere, with heights in metres."""
        levels = sorted((each.altitude_m, each.u, each.v) for each in self.ambient) or [(0, 0, 0)]
        heights, winds = np.hsplit(np.array(levels, float), [1])
        scales = [scale.model_dump(exclude_none=True) for scale in self.scale]
        return _wind({"scale": scales, "ambient": winds}, heights[:, 0])

    def aircraft_kernel(self) -> SharedError:
        return SharedError(self.aircraft_sd, self.aircraft_time_scale)

    def average_sds(self, counts: np.ndarray) -> np.ndarray:
        return np.sqrt(_variances(vars(self), counts))

    def penalty(self) -> GrossError:
        return GrossError(self.gross_probability, 1 / self.gross_range)


def _wind(values: Mapping[str, Any], heights: Any) -> Wind:
    def part(divergent: bool) -> Kernel:
        parts = []
        for scale in values["scale"]:
            length, share = scale["length_scale"], scale["divergent_share"]
            scales = [length] * 3 + [
                scale[n] for n in ("vertical_scale", "time_scale") if n in scale
            ]
            sd = scale["sd"] * length * (share if divergent else 1 - share) ** 0.5
            parts.append(Gaussian(jnp.array(scales), sd, range(len(scales))))
        return sum(parts[1:], start=parts[0])

    return Wind(part(False), part(True), ambient=values["ambient"], heights=heights)


def _variances(values: Mapping[str, Any], counts: Any) -> Any:
    return values["segment_sd"] ** 2 + values["obs_sd"] ** 2 / (counts + (counts == 0))


def _model(values: Mapping[str, Any], heights: Any, points: Any, counts: Any) -> Covariance:
    shared = SharedError(values["aircraft_sd"], values["aircraft_time_scale"])
    return Scattered(_wind(values, heights) + shared, points) + Diagonal(_variances(values, counts))


def tune_winds(
    averages: TrackAverages, mean_wind: Any, background: str
) -> tuple[WindCovariance, Tuning]:
    """`mean_wind(heights)` is the first guess of the ambient wind."""
    usable = averages.counts > 0
    if usable.sum() < _FEWEST_TUNED:
        raise InputError(
            f"{usable.sum()} averaged report(s) are too few to tune the covariance, which needs "
            f"{_FEWEST_TUNED}. Give one with --covariance."
        )
    low, high = np.quantile(averages.heights, [0.02, 0.98])
    levels = 1 + round((high - low) / _AMBIENT_SPACING)
    heights = np.linspace(low, high, levels) if levels > 1 else np.array([(low + high) / 2])
    spread = max(1.4826 * np.median(np.abs(averages.winds[usable])), 0.1)
    start = _first_guess(averages, spread, mean_wind(heights))
    rows = with_repeats(len(usable))
    places = averages.positions, averages.heights, averages.times, averages.sources
    points = wind_points(*(part[rows] for part in places))
    tuning = tune(
        _model,
        start,
        filled(averages.winds, np.nan).ravel(),
        heights,
        points,
        np.repeat(averages.counts[rows], 2).astype(float),
        robust=Robust(density=1 / GROSS_RANGE, rounds=3),
        most_points=_MOST_POINTS,
        tolerance=1e-2,
    )
    values = jax.tree.map(lambda leaf: leaf.tolist(), tuning.parameters)
    values["scale"].sort(key=lambda scale: -scale["length_scale"])
    winds = zip(heights.tolist(), values.pop("ambient"), strict=True)
    ambient = [{"altitude_m": height, "u": u, "v": v} for height, (u, v) in winds]
    record = {"log_likelihood": tuning.log_likelihood, "averages": int(usable.sum())}
    content = {**values, "background": background, "ambient": ambient, "record": record}
    return WindCovariance.model_validate(content), tuning


def _first_guess(averages: TrackAverages, spread: float, ambient: np.ndarray) -> dict[str, Any]:
    """With weak priors, which hold what the reports say nothing about."""

    def about(value: float) -> Positive:
        return Positive(value, value / 100, value * 100, LogNormal(value, 4))

    def scale(sd: float, length: float, depth: float, seconds: float) -> dict[str, Bounded]:
        sizes = {"sd": sd, "length_scale": length, "vertical_scale": depth, "time_scale": seconds}
        share = Bounded(0.3, 1e-3, 1 - 1e-3, lambda x: jnp.log(x * (1 - x)) / 4)
        return {name: about(size) for name, size in sizes.items()} | {"divergent_share": share}

    def near_mean(wind: Any) -> Any:
        return -(((wind - ambient) / _AMBIENT_SD) ** 2) / 2

    followed = len(np.unique(averages.sources)) < len(averages.sources)
    return {
        "scale": [scale(0.7 * spread, 200, 1500, 10800), scale(0.4 * spread, 30, 400, 3600)],
        "ambient": Bounded(np.clip(ambient, -99, 99), -100, 100, near_mean),
        "obs_sd": about(0.4 * spread),
        "segment_sd": about(0.2 * spread) if averages.counts.max() > 1 else Fixed(0.0),
        "aircraft_sd": about(0.4 * spread) if followed else Fixed(0.0),
        "aircraft_time_scale": about(1800) if followed else Fixed(1800.0),
    }
