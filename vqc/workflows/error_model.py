"""The statistics that a station analysis assumes."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from vqc.costs.penalties import Gaussian, GrossError, Huber, Penalty
from vqc.covariance import kernels
from vqc.errors import InputError
from vqc.workflows.sites import Sites

QualityControl = Literal["varqc", "huber", "none"]

_GROSS_RANGE = 12.0  # sds of a departure; about that of Lorenc's example


@dataclass(frozen=True)
class ErrorModel:
    kernel: str
    length_scale: float  # km
    background_sd: float
    obs_sd: float
    vertical_scale: float | None  # m; None where there are no elevations
    qc: QualityControl
    gross_probability: float
    gross_range: float | None

    def __post_init__(self) -> None:
        for name, known in (("kernel", tuple(kernels.BY_NAME)), ("qc", get_args(QualityControl))):
            if getattr(self, name) not in known:
                raise InputError(
                    f"--{name} must be one of {', '.join(known)}, not {getattr(self, name)!r}."
                )
        for name in ("length_scale", "background_sd", "obs_sd", "vertical_scale", "gross_range"):
            require_positive(getattr(self, name), name)
        if not 0 <= self.gross_probability < 1:
            raise InputError(
                f"--gross-probability must be in [0, 1), not {self.gross_probability:g}."
            )

    @property
    def departure_sd(self) -> float:
        return math.hypot(self.background_sd, self.obs_sd)

    @property
    def plausible_range(self) -> float:
        return self.gross_range or _GROSS_RANGE * self.departure_sd

    def covariance(self) -> kernels.Kernel:
        horizontal = kernels.BY_NAME[self.kernel](self.length_scale, self.background_sd, (0, 1, 2))
        if self.vertical_scale is None:
            return horizontal
        return horizontal * kernels.Gaussian(self.vertical_scale, axes=3)

    def coordinates(self, sites: Sites) -> np.ndarray:
        if self.vertical_scale is None:
            return sites.positions
        return np.column_stack([sites.positions, sites.elevation])

    def penalty(self) -> Penalty:
        if self.qc == "varqc":
            return GrossError(self.gross_probability, 1 / self.plausible_range)
        return Huber() if self.qc == "huber" else Gaussian()


def require_positive(value: float | None, name: str) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"--{name.replace('_', '-')} must be positive and finite, not {value:g}.")
