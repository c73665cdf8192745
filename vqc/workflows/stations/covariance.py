"""The statistics that a station analysis assumes, and the file that holds them."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from vqc.costs.penalties import Gaussian, GrossError, Huber, Penalty
from vqc.fields.transforms import TransformName
from vqc.io import roles
from vqc.io.formats.toml import Chance, NotNegative, Number, Section, Size, read_toml, write_toml
from vqc.io.source import PathLike
from vqc.kernels import base as kernels, stationary
from vqc.kernels.anisotropic import Anisotropic
from vqc.kernels.varying import Fading, Modulated, SameLabel, Scales, modulation
from vqc.workflows.sites import Sites

FORMAT_VERSION = 2
GROSS_PROBABILITY = 0.05
TIME, STATION = -2, -1  # the last two coordinates
_GROSS_RANGE = 12.0  # sds of a departure; about that of Lorenc's example

QualityControl = Literal["varqc", "simultaneous", "buddy", "background", "huber", "none"]

_COMMENTS = {
    "time_scale": "hours",
    "bearing": "of the long axis, in degrees clockwise from north",
    "station_sd": "of each station's own lasting offset",
    "nodes": "from the Earth's centre, or on the plane",
    "vertical_scale": "m",
    "vertical_gradient": "for each km of height",
    "gross_range": "the width over which gross errors are spread",
}


class Scale(Section):
    length_scale: Size
    sd: Size
    vertical_scale: Size | None = None
    time_scale: Size | None = None
    ratio: Size | None = None
    bearing: Number | None = None


class SharedSeries(Section):
    """The part of the background's error that changes with time alike at all stations."""

    sd: Size
    time_scale: Size


class Origin(Section):
    """Where on the sphere the bearings hold."""

    lat: Annotated[float, Field(ge=-90, le=90, strict=True)]
    lon: Number


class Variation(Section):
    """Factors on the sds of the scales and of the observations. See `kernels.Modulated`."""

    width: Size
    nodes: Annotated[list[tuple[Number, Number, Number]], Field(min_length=1)]
    factors: list[Size]

    @model_validator(mode="after")
    def _one_each(self) -> "Variation":
        if len(self.nodes) != len(self.factors):
            raise ValueError("variation needs as many factors as nodes")
        return self


class TransformSettings(Section):
    """The space that the sds are in. A value on a bound stands for anything beyond it."""

    name: TransformName
    offset: NotNegative = 0.0
    lower: Number | None = None
    upper: Number | None = None


class ByGroup(Section):
    column: str
    obs_sd: dict[str, Size]


class StationCovariance(Section):
    """The error statistics of a station network: what a covariance file holds.

    The background's errors are a sum of scales. `tune_stations` makes one, and `analyse_stations`
    takes one. The guide to tuning lists every key.

    Attributes:
        format_version: That of the file it was read from. Files are written in the newest, 2.
        kernel: The name of the scales' correlation function, such as "matern32".
        scale: For each scale, its `length_scale` in km and its `sd`, and perhaps a `vertical_scale`
            in m.
        obs_sd: The sd of a good report's error.
        gross_probability: The prior probability of a gross error.
        gross_range: The width of the range that gross errors are spread over.
        surface: What it was tuned on. On an "unscaled plane", lengths are in the unit of x and y.
        groups: An `obs_sd` for each value of a column. Other values get the common one.
        record: How it was tuned. Nothing depends on it.

    >>> from vqc.workflows import StationCovariance
    >>> scales = [{"length_scale": 100, "sd": 4}]
    >>> StationCovariance(kernel="matern32", obs_sd=3, scale=scales).write("example.toml")
    >>> print(StationCovariance.read("example.toml").departure_sd)
    5.0
    """

    format_version: Literal[1, 2] = 2
    kernel: stationary.KernelName
    units: str | None = None
    surface: Literal["sphere", "plane", "unscaled plane"] | None = None
    obs_sd: Size
    station_sd: Size | None = None
    vertical_gradient: Number | None = None
    gross_probability: Chance = GROSS_PROBABILITY
    gross_range: Size | None = None
    scale: Annotated[list[Scale], Field(min_length=1)]
    transform: TransformSettings | None = None
    shared: SharedSeries | None = None
    origin: Origin | None = None
    variation: Variation | None = None
    groups: ByGroup | None = None
    record: dict[str, Any] = Field(default_factory=dict)

    @classmethod
    def read(cls, path: PathLike) -> "StationCovariance":
        """Read a covariance file, of any format version."""
        return read_toml(path, cls, FORMAT_VERSION)

    def write(self, path: PathLike) -> None:
        """Write it as a TOML file."""
        title = "Error statistics for `vqc analyse --covariance`. They may be edited."
        unit = "in the unit of x and y" if self.surface == "unscaled plane" else "km"
        comments = _COMMENTS | {"length_scale": unit, "width": unit}
        newest = self.model_copy(update={"format_version": FORMAT_VERSION})
        write_toml(path, newest, title, comments, [self.record.get("observations")])

    @property
    def departure_sd(self) -> float:
        """The sd of a good report's departure from the background."""
        others = self.station_sd or 0, self.shared.sd if self.shared else 0
        return math.hypot(*(scale.sd for scale in self.scale), self.obs_sd, *others)

    @property
    def is_temporal(self) -> bool:
        return bool(self.shared or self.station_sd or any(s.time_scale for s in self.scale))

    @property
    def is_vertical(self) -> bool:
        return any(scale.vertical_scale for scale in self.scale)

    def flattened(self) -> "StationCovariance":
        """A copy without its vertical parts, for stations that have no elevation."""
        scales = [scale.model_copy(update={"vertical_scale": None}) for scale in self.scale]
        return self.model_copy(update={"scale": scales, "vertical_gradient": None})

    def background_kernel(self) -> kernels.Kernel:
        """The background's covariance, as a kernel.

        Its points are those of `on_sphere`, or x, y and 0. Then comes the elevation, if it has a
        vertical scale; and then the time in hours and the station's number, if it depends on
        either.
        """
        return kernel_of(self.kernel, self.model_dump(exclude_none=True))

    def coordinates(self, sites: Sites) -> np.ndarray:
        return coordinates(sites, self.is_vertical, self.is_temporal or sites.time is not None)

    def report_sds(self, table: pd.DataFrame | None, sites: Sites) -> np.ndarray:
        """The sds of good reports at these sites, with an offset's where no station is known."""
        sds = (self.obs_sd if table is None else self.obs_sds(table)) * self._factors(sites)
        unknown = True if sites.station is None else sites.station < 0
        return np.hypot(sds, (self.station_sd or 0) * unknown)

    def field_sds(self, sites: Sites) -> np.ndarray:
        """The sds of the background's errors at these sites."""
        scales = math.hypot(*(scale.sd for scale in self.scale)) * self._factors(sites)
        known = False if sites.station is None else sites.station >= 0
        rest = np.hypot(self.shared.sd if self.shared else 0, (self.station_sd or 0) * known)
        return np.hypot(scales, rest)

    def _factors(self, sites: Sites) -> np.ndarray:
        if (own := self.variation) is None:
            return np.ones(len(sites.lat))
        parts: Any = np.array(own.nodes), np.array(own.factors), own.width, sites.positions
        return np.asarray(modulation(*parts))

    def obs_sds(self, table: pd.DataFrame) -> np.ndarray:
        if self.groups is None:
            return np.full(len(table), self.obs_sd)
        labels = group_labels(table, self.groups.column)
        return labels.map(self.groups.obs_sd).fillna(self.obs_sd).to_numpy(float)

    def penalty(self, qc: QualityControl) -> Penalty:
        """The penalty on the departures, for this method of quality control."""
        if qc == "varqc":
            return GrossError(self.gross_probability, 1 / self.settings()["gross_range"])
        return Huber() if qc == "huber" else Gaussian()

    def settings(self) -> dict[str, Any]:
        """The statistics by their options' names, with a list where there are several scales."""

        def each(name: str) -> Any:
            values = [getattr(scale, name) for scale in self.scale]
            return values if len(values) > 1 and any(values) else values[0]

        factors = self.variation and self.variation.factors
        return {
            "kernel": self.kernel,
            "transform": self.transform and self.transform.name,
            "length_scale": each("length_scale"),
            "background_sd": each("sd"),
            "obs_sd": self.obs_sd,
            "obs_sd_by_group": self.groups and self.groups.obs_sd,
            "vertical_scale": each("vertical_scale"),
            "vertical_gradient": self.vertical_gradient,
            "time_scale": each("time_scale"),
            "station_sd": self.station_sd,
            "shared": self.shared and self.shared.model_dump(),
            "anisotropy_ratio": each("ratio"),
            "anisotropy_bearing": each("bearing"),
            "sd_factors": factors and [min(factors), max(factors)],
            "gross_probability": self.gross_probability,
            "gross_range": self.gross_range or _GROSS_RANGE * self.departure_sd,
        }


def kernel_of(shape: Any, parts: Mapping[str, Any], alike: bool = False) -> kernels.Kernel:
    """Build the kernel from the file's keys, which may be traced. `shape` is a name or a ν.

    `alike` says that the scales are all stretched as the first is.
    """
    named, origin = isinstance(shape, str), parts.get("origin")
    family: Any = (
        stationary.BY_NAME[shape] if named else functools.partial(stationary.AnyMatern, shape)
    )

    def stretched(kernel: kernels.Kernel, scale: Mapping[str, Any]) -> kernels.Kernel:
        if "ratio" not in scale:
            return kernel
        place = origin and (origin["lat"], origin["lon"])
        return Anisotropic(kernel, scale["ratio"], scale.get("bearing", 0.0), place)

    def factors(scale: Mapping[str, Any]) -> Iterator[kernels.Kernel]:
        if "vertical_scale" in scale:
            yield stationary.Gaussian(scale["vertical_scale"], axes=3)
        if "time_scale" in scale:
            yield Fading(scale["time_scale"], axes=TIME)

    scales = parts["scale"]
    level = tuple(family(scale["length_scale"], scale["sd"], (0, 1, 2)) for scale in scales)
    if alike and not named:
        terms = [stretched(Scales(level, tuple(tuple(factors(x)) for x in scales)), scales[0])]
    else:
        pairs = zip(level, scales, strict=True)
        terms = [math.prod(factors(own), start=stretched(kernel, own)) for kernel, own in pairs]
    if "variation" in parts:
        terms = [Modulated(sum(terms[1:], start=terms[0]), **parts["variation"])]
    if shared := parts.get("shared"):
        terms.append(Fading(shared["time_scale"], shared["sd"], TIME))
    if "station_sd" in parts:
        terms.append(SameLabel(parts["station_sd"], STATION))
    return sum(terms[1:], start=terms[0])


def coordinates(sites: Sites, vertical: bool, temporal: bool) -> np.ndarray:
    """The kernel's points. A missing time is 0, and a site that is no station has number −1."""
    time = np.zeros(len(sites.lat)) if sites.time is None else sites.time
    station = np.full(len(sites.lat), -1) if sites.station is None else sites.station
    return np.column_stack(
        [sites.positions, *[sites.elevation] * vertical, *[time, station] * temporal]
    )


def group_labels(table: pd.DataFrame, column: str) -> pd.Series:
    """A column's values as text, the same whether or not a gap has made integers into floats."""
    values = table[roles.find(table, column)]
    labels = values.map("{:.15g}".format if values.dtype.kind == "f" else str)
    return labels.where(values.notna(), "missing")
