"""The statistics that a station analysis assumes, and the file that holds them."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from vqc.costs.penalties import Gaussian, GrossError, Huber, Penalty
from vqc.io import columns
from vqc.io.source import PathLike
from vqc.io.toml import Chance, Number, Section, Size, read_toml, write_toml
from vqc.kernels import base as kernels
from vqc.workflows.sites import Sites

FORMAT_VERSION = 1
GROSS_PROBABILITY = 0.05
_GROSS_RANGE = 12.0  # sds of a departure; about that of Lorenc's example

QualityControl = Literal["varqc", "simultaneous", "buddy", "background", "huber", "none"]

_COMMENTS = {
    "length_scale": "km",
    "vertical_scale": "m",
    "vertical_gradient": "for each km of height",
    "gross_range": "the width over which gross errors are spread",
}


class Scale(Section):
    length_scale: Size
    sd: Size
    vertical_scale: Size | None = None


class ByGroup(Section):
    column: str
    obs_sd: dict[str, Size]


class StationCovariance(Section):
    """The errors of a background, as a sum of scales, and of the observations.

    Attributes:
        groups: An `obs_sd` for each value of a column. Other values get the common one.
        record: How it was tuned. Nothing depends on it.
    """

    format_version: Literal[1] = 1
    kernel: kernels.KernelName
    units: str | None = None
    obs_sd: Size
    vertical_gradient: Number | None = None
    gross_probability: Chance = GROSS_PROBABILITY
    gross_range: Size | None = None
    scale: Annotated[list[Scale], Field(min_length=1)]
    groups: ByGroup | None = None
    record: dict[str, Any] = Field(default_factory=dict)

    @classmethod
    def read(cls, path: PathLike) -> "StationCovariance":
        return read_toml(path, cls, FORMAT_VERSION)

    def write(self, path: PathLike) -> None:
        title = "Error statistics for `vqc analyse --covariance`. They may be edited."
        write_toml(path, self, title, _COMMENTS, [self.record.get("observations")])

    @property
    def departure_sd(self) -> float:
        return math.hypot(*(scale.sd for scale in self.scale), self.obs_sd)

    @property
    def is_vertical(self) -> bool:
        return any(scale.vertical_scale for scale in self.scale)

    def flattened(self) -> "StationCovariance":
        """For stations that have no elevation."""
        scales = [scale.model_copy(update={"vertical_scale": None}) for scale in self.scale]
        return self.model_copy(update={"scale": scales, "vertical_gradient": None})

    def background_kernel(self) -> kernels.Kernel:
        """Of `coordinates`."""
        return kernel_of(self.kernel, [scale.model_dump(exclude_none=True) for scale in self.scale])

    def coordinates(self, sites: Sites) -> np.ndarray:
        return coordinates(sites, self.is_vertical)

    def obs_sds(self, table: pd.DataFrame) -> np.ndarray:
        if self.groups is None:
            return np.full(len(table), self.obs_sd)
        labels = group_labels(table, self.groups.column)
        return labels.map(self.groups.obs_sd).fillna(self.obs_sd).to_numpy(float)

    def penalty(self, qc: QualityControl) -> Penalty:
        if qc == "varqc":
            return GrossError(self.gross_probability, 1 / self.settings()["gross_range"])
        return Huber() if qc == "huber" else Gaussian()

    def settings(self) -> dict[str, Any]:
        """By the names of the options, with a list where there are several scales."""

        def each(name: str) -> Any:
            values = [getattr(scale, name) for scale in self.scale]
            return values if len(values) > 1 and any(values) else values[0]

        return {
            "kernel": self.kernel,
            "length_scale": each("length_scale"),
            "background_sd": each("sd"),
            "obs_sd": self.obs_sd,
            "obs_sd_by_group": self.groups and self.groups.obs_sd,
            "vertical_scale": each("vertical_scale"),
            "vertical_gradient": self.vertical_gradient,
            "gross_probability": self.gross_probability,
            "gross_range": self.gross_range or _GROSS_RANGE * self.departure_sd,
        }


def kernel_of(name: str, scales: Sequence[Mapping[str, Any]]) -> kernels.Kernel:
    parts = []
    for scale in scales:
        part: kernels.Kernel = kernels.BY_NAME[name](scale["length_scale"], scale["sd"], (0, 1, 2))
        if "vertical_scale" in scale:
            part = part * kernels.Gaussian(scale["vertical_scale"], axes=3)
        parts.append(part)
    return sum(parts[1:], start=parts[0])


def coordinates(sites: Sites, vertical: bool) -> np.ndarray:
    return np.column_stack([sites.positions, sites.elevation]) if vertical else sites.positions


def group_labels(table: pd.DataFrame, column: str) -> pd.Series:
    """As text, and the same whether a gap has made whole numbers into floats or not."""
    values = table[columns.find(table, column)]
    labels = values.map("{:.15g}".format if values.dtype.kind == "f" else str)
    return labels.where(values.notna(), "missing")
