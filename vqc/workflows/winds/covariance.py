"""The statistics that a wind analysis assumes, their tuning, and the file that holds them."""

from typing import Annotated, Any, Literal

import jax
import numpy as np
from pydantic import Field

from vqc.costs.penalties import GrossError
from vqc.errors import InputError
from vqc.io.formats.toml import Chance, NotNegative, Number, Section, Size, read_toml, write_toml
from vqc.io.source import PathLike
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
    """The error statistics of a background wind and of aircraft reports, as a file holds them.

    The background's errors are a sum of Gaussians (Purser 1989, eq. 16). The guide to winds lists
    every key.

    Attributes:
        scale: For each Gaussian, its `sd` in m/s, `length_scale` in km and `vertical_scale` in m.
        obs_sd: The sd of one report's own error, in each component.
        segment_sd: The sd of the error that the reports averaged together share.
        aircraft_sd: The sd of the error that an aircraft's reports share.
        ambient: The wind that carries the errors along, at one or more altitudes.

    >>> import vqc
    >>> scales = [{"sd": 5, "length_scale": 200, "vertical_scale": 1000}]
    >>> print(vqc.workflows.WindCovariance(obs_sd=3, aircraft_sd=4, scale=scales).report_sd)
    5.0
    """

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
        """Read a covariance file."""
        return read_toml(path, cls, FORMAT_VERSION)

    def write(self, path: PathLike) -> None:
        """Write it as a TOML file."""
        title = "Error statistics for `vqc winds --covariance`. They may be edited."
        write_toml(path, self, title, _COMMENTS, [self.record.get("observations")])

    @property
    def report_sd(self) -> float:
        """The sd of all the errors together, in one component of one good report."""
        return float(np.linalg.norm([self.obs_sd, self.segment_sd, self.aircraft_sd]))

    def background_kernel(self) -> Wind:
        """The background's covariance, for `wind_points` on the sphere with heights in metres."""
        levels = sorted((each.altitude_m, each.u, each.v) for each in self.ambient) or [(0, 0, 0)]
        heights, winds = np.hsplit(np.array(levels, float), [1])
        # With the types that a tuning gives them, so that the two share compiled programs.
        scales = jax.tree.map(
            np.float64, [each.model_dump(exclude_none=True) for each in self.scale]
        )
        return wind_kernel({"scale": scales, "ambient": winds}, heights[:, 0])

    def aircraft_kernel(self) -> SharedError:
        """The covariance of the error that an aircraft's reports share."""
        return SharedError(*jax.tree.map(np.float64, (self.aircraft_sd, self.aircraft_time_scale)))

    def average_sds(self, counts: np.ndarray) -> np.ndarray:
        """The sd of the error of an average of so many reports, apart from the aircraft's."""
        return np.sqrt(error_variances(vars(self), counts))

    def penalty(self) -> GrossError:
        """The gross-error penalty, for one component."""
        return GrossError(self.gross_probability, 1 / self.gross_range)


def tune_winds(
    averages: TrackAverages, mean_wind: Any, background: str
) -> tuple[WindCovariance, Tuning]:
    """Tune the statistics. `mean_wind(heights)` is the first guess of the ambient wind."""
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
