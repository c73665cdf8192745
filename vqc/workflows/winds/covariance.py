"""The statistics that a wind analysis assumes, their tuning, and the file that holds them."""

from typing import Annotated, Any, Literal

import jax
import numpy as np
from pydantic import Field

from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.io.source import PathLike
from vqc.io.toml import Chance, NotNegative, Number, Section, Size, read_toml, write_toml
from vqc.kernels.wind import SharedError, Wind
from vqc.tuning.result import Tuning
from vqc.tuning.robust import Robust
from vqc.winds.tracks import TrackAverages
from vqc.winds.tuning import error_variances, tune_averages, wind_kernel

FORMAT_VERSION = 1
GROSS_PROBABILITY, GROSS_RANGE = 0.02, 100.0
_FEWEST_TUNED = 20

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
        # With the types that a tuning gives them, so that the two share compiled programs.
        scales = jax.tree.map(
            np.float64, [each.model_dump(exclude_none=True) for each in self.scale]
        )
        return wind_kernel({"scale": scales, "ambient": winds}, heights[:, 0])

    def aircraft_kernel(self) -> SharedError:
        return SharedError(*jax.tree.map(np.float64, (self.aircraft_sd, self.aircraft_time_scale)))

    def average_sds(self, counts: np.ndarray) -> np.ndarray:
        return np.sqrt(error_variances(vars(self), counts))

    def penalty(self) -> GrossError:
        return GrossError(self.gross_probability, 1 / self.gross_range)


def tune_winds(
    averages: TrackAverages, mean_wind: Any, background: str
) -> tuple[WindCovariance, Tuning]:
    """`mean_wind(heights)` is the first guess of the ambient wind."""
    usable = averages.counts > 0
    if usable.sum() < _FEWEST_TUNED:
        raise InputError(
            f"{usable.sum()} averaged report(s) are too few to tune the covariance, which needs "
            f"{_FEWEST_TUNED}. Give one with `covariance`."
        )
    tuning, heights = tune_averages(averages, mean_wind, Robust(density=1 / GROSS_RANGE, rounds=3))
    values = jax.tree.map(lambda leaf: leaf.tolist(), tuning.parameters)
    values["scale"].sort(key=lambda scale: -scale["length_scale"])
    winds = zip(heights.tolist(), values.pop("ambient"), strict=True)
    ambient = [{"altitude_m": height, "u": u, "v": v} for height, (u, v) in winds]
    record = {"log_likelihood": tuning.log_likelihood, "averages": int(usable.sum())}
    content = {**values, "background": background, "ambient": ambient, "record": record}
    return WindCovariance.model_validate(content), tuning
