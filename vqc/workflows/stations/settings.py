"""What the user asked of a station job, in a few checked groups."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, TypeVar, get_args

from vqc._core.checks import one_of
from vqc.errors import InputError
from vqc.fields.transforms import TransformName
from vqc.io.columns import as_list
from vqc.kernels.stationary import BY_NAME
from vqc.workflows.fields import FieldLike
from vqc.workflows.stations.covariance import QualityControl, StationCovariance
from vqc.workflows.stations.mean.covariates import Named, listed
from vqc.workflows.tables import TableLike, file_name

_MOST_SAMPLES = 10_000
_FROM_THE_FILE = ("kernel", "length_scale", "background_sd", "vertical_scale", "time_scale")

T = TypeVar("T")
Method = Literal["variational", "cressman", "barnes"]


def grouped(kind: type[T], arguments: Mapping[str, Any]) -> T:
    """One group of a public function's arguments, by their names."""
    return kind(*(arguments[field.name] for field in fields(kind)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Given:
    """The statistics that the user set. The rest are None."""

    kernel: str | None = None
    length_scale: float | None = None
    background_sd: float | None = None
    obs_sd: float | None = None
    vertical_scale: float | None = None
    vertical_gradient: float | None = None
    gross_probability: float | None = None
    gross_range: float | None = None
    time_scale: float | None = None
    transform: str | None = None

    def __post_init__(self) -> None:
        one_of(self.kernel_name, "`kernel`", BY_NAME)
        one_of(self.transform or "auto", "`transform`", ("auto", *get_args(TransformName)))
        if self.transform == "auto" and self.in_own_units:
            raise InputError(
                f"`{self.in_own_units}` is in the units of the transformed values, so the "
                "transform cannot be 'auto'. Name one, or leave both to be tuned."
            )
        for name in (*_FROM_THE_FILE[1:], "obs_sd", "gross_range"):
            _require_positive(getattr(self, name), name)
        if not 0 <= (self.gross_probability or 0) < 1:
            raise InputError(
                f"`gross_probability` must be in [0, 1), not {self.gross_probability}."
            )
        if not math.isfinite(self.vertical_gradient or 0):
            raise InputError(f"`vertical_gradient` must be finite, not {self.vertical_gradient}.")

    @property
    def in_own_units(self) -> str | None:
        """The name of the first statistic given whose size depends on the transform."""
        names = ("background_sd", "obs_sd", "gross_range", "vertical_gradient")
        return next((name for name in names if getattr(self, name)), None)

    @property
    def is_enough(self) -> bool:
        return None not in (self.length_scale, self.background_sd, self.obs_sd)

    @property
    def kernel_name(self) -> str:
        return self.kernel or ("matern32" if self.length_scale is None else "gaussian")

    def over(self, covariance: StationCovariance) -> StationCovariance:
        chosen = {name: value for name, value in asdict(self).items() if value is not None}
        own = covariance.transform.name if covariance.transform else "none"
        if chosen.pop("transform", own) not in (own, "auto"):
            raise InputError(f"`covariance` was tuned for `transform={own!r}`, and suits no other.")
        if clash := chosen.keys() & set(_FROM_THE_FILE):
            raise InputError(
                f"`{min(clash)}` and `covariance` cannot both be given. Edit the file instead."
            )
        return covariance.model_copy(update=chosen | ({"groups": None} if self.obs_sd else {}))


def _require_positive(value: float | None, name: str) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"`{name}` must be positive and finite, not {value:g}.")


@dataclass(frozen=True)
class MeanOptions:
    """What the user said of the values, the background and the ground."""

    background: float | FieldLike | None
    background_variable: str | None
    select: Mapping[str, Any] | None
    units: str | None
    elevation: bool
    terrain: FieldLike | None
    pool: str | Sequence[str]
    crs: Any
    covariates: Named
    classes: Named

    @property
    def rasters(self) -> list[FieldLike]:
        files = [*listed(self.covariates).values(), *listed(self.classes).values()]
        return [file for file in files if file is not None]

    @property
    def pooled(self) -> list[str]:
        return as_list(self.pool)

    def settings(self) -> dict[str, Any]:
        number = isinstance(self.background, numbers.Real)
        return {
            "background": self.background if number else file_name(self.background),
            "background_variable": self.background_variable,
            "select": self.select,
            "terrain": file_name(self.terrain),
            "pool": self.pooled,
            **{
                key: [
                    n + (f"={file_name(f)}" if file_name(f) else "")
                    for n, f in listed(named).items()
                ]
                for key, named in (("covariates", self.covariates), ("classes", self.classes))
            },
        }


@dataclass(frozen=True)
class SchemeOptions:
    """How the reports are checked and analysed."""

    method: Method
    radii: Sequence[float] | None
    qc: QualityControl
    local_obs_sd: bool
    keep_events: bool

    def __post_init__(self) -> None:
        one_of(self.qc, "`qc`", get_args(QualityControl))
        one_of(self.method, "`method`", get_args(Method))
        if self.radii is not None and self.method == "variational":
            raise InputError("`radii` needs `method` cressman or barnes.")
        for radius in [] if self.radii is None else self.radii:
            _require_positive(radius, "radii")


@dataclass(frozen=True)
class Wanted:
    """Where the analysis is wanted."""

    grid: float | None
    bounds: Sequence[float] | None
    at: TableLike | None
    times: Sequence[Any] | str | None
    threshold: float | None
    samples: int
    seed: int

    @property
    def listed_times(self) -> list[Any]:
        return (
            self.times.split(",")
            if isinstance(self.times, str)
            else list(() if self.times is None else self.times)
        )

    def settings(self) -> dict[str, Any]:
        drawn = {"samples": self.samples, "seed": self.seed} if self.samples else {}
        times = list(map(str, self.listed_times))
        return {
            "grid": self.grid,
            "at": file_name(self.at),
            "times": times,
            "threshold": self.threshold,
        } | drawn

    def __post_init__(self) -> None:
        _require_positive(self.grid, "grid")
        for name in ("bounds", "times"):
            if getattr(self, name) is not None and self.grid is None:
                raise InputError(f"`{name}` needs `grid`.")
        if not math.isfinite(self.threshold or 0):
            raise InputError(f"`threshold` must be finite, not {self.threshold}.")
        for name, most in (("samples", _MOST_SAMPLES), ("seed", 2**63)):
            number = getattr(self, name)
            if not (isinstance(number, numbers.Integral) and 0 <= int(number) <= most):
                raise InputError(
                    f"`{name}` must be a whole number from 0 to {most:,}, not {number}."
                )
