"""The keys of a twin experiment's config. docs/guides/twin-experiments.md says what each means."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    TypeAdapter,
    field_validator,
    model_validator,
)

from vqc.analysis.ensemble.transform import MOST_RUNS, TOLERANCE
from vqc.cycling.ensemble.scheme import METHODS as ENSEMBLE_METHODS
from vqc.io.formats.toml import Chance, NotNegative, Section, Size
from vqc.kernels.stationary import KernelName
from vqc.models.twin import Distribution

FORMAT_VERSION = 1

Count = Annotated[int, Field(ge=1, strict=True)]
Whole = Annotated[int, Field(ge=0, strict=True)]
Iterations = Annotated[Count, Field(le=2**30)]
Degrees = Annotated[Size, Field(gt=2)]


def _sizes(value: Any) -> Any:
    """Check one size, or a list. A union would put its members' names in every message."""
    kind = list[Size] if isinstance(value, list) else Size
    return TypeAdapter(kind).validate_python(value, strict=True)


class ModelSection(Section):
    """Any other key is one of the model's parameters."""

    model_config = ConfigDict(extra="allow")

    name: str
    start: Any = None
    spin_up: Whole = 500
    periodic: bool = True


class TruthSection(Section):
    """Any other key is a parameter in which the truth differs."""

    model_config = ConfigDict(extra="allow")

    noise_sd: NotNegative | None = None


class ReadingSection(Section):
    """Options of `vqc.io.read_table`."""

    where: str | list[str] = Field(default_factory=list)
    missing: str | float | list[str | float] = Field(default_factory=list)
    fill_values: bool = True
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep_flagged: bool = False


_OF_A_FILE = {"file", "columns", "reading", "time_step", "start_time", "forecast_to", "spacing"}


class ObservationSection(Section):
    times: Count = 1000
    interval: Count = 1
    every: Count = 1
    indices: Annotated[list[Whole], Field(min_length=1)] | None = None
    operator: str | None = None
    sd: Annotated[Any, AfterValidator(_sizes)] = 1.0
    distribution: Distribution = "gaussian"
    dof: Degrees = 4.0
    kernel: KernelName = "soar"
    length_scale: Size | None = None
    gross_probability: Chance = 0.0
    gross_range: Size | None = None
    missing: Chance = 0.0
    bias: Any = 0.0
    period: Any = None
    file: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    reading: ReadingSection = ReadingSection()
    time_step: Size | str | None = None
    start_time: Any = None
    forecast_to: Any = None
    spacing: Size = 1.0


class BackgroundSection(Section):
    kind: Literal["climatology", "identity", "kernel", "file", "propagated"] = "climatology"
    scale: Size = 0.1
    kernel: KernelName = "soar"
    length_scale: Size | None = None
    file: str | None = None
    climate_steps: Annotated[Count, Field(ge=10)] = 10_000
    first_guess_sd: NotNegative = 1.0


class EnsembleSection(Section):
    members: Annotated[Count, Field(ge=2)] = 20
    weight: Annotated[NotNegative, Field(le=1)] = 0.8
    length_scale: Size | None = None
    inflation: Size | Literal["adaptive"] = 1.05
    rotate: bool = True
    coordinates: Any = None
    period: Any = None
    follow_flow: bool = True

    @field_validator("inflation", mode="before")
    @classmethod
    def _factor_or_word(cls, value: Any) -> Any:
        if value != "adaptive" and not (type(value) in (int, float) and 0 < value < float("inf")):
            raise ValueError('Input should be greater than 0, or "adaptive"')
        return value


class AssimilationSection(Section):
    method: Literal["4dvar", "fgat", "3dvar", "ienks", "etkf", "ekf", "climatology"] = "4dvar"
    window: Count = 1
    shift: Count | None = None
    use: Literal["once", "newest", "all"] = "once"
    obs_sd: Size | None = None
    obs_sd_factor: Size = 1.0
    ignore_correlations: bool = False
    model_error_sd: NotNegative | None = None
    error_interval: Count = 1
    minimiser: Literal["lbfgs", "cg"] = "lbfgs"
    tolerance: Annotated[Size, Field(lt=1)] = 1e-4
    max_iterations: Iterations = 500
    max_inner_iterations: Iterations | None = None
    checkpoint: bool | None = None
    posterior: bool | None = None


class QualitySection(Section):
    method: Literal["none", "varqc", "huber", "student", "laplace", "oracle"] = "none"
    gross_probability: Annotated[Chance, Field(gt=0)] | None = None
    gross_range: Size | None = None
    threshold: Size = 1.5
    dof: Degrees | None = None
    ramp: bool = True


class Config(Section):
    format_version: Count = FORMAT_VERSION
    seed: Annotated[Whole, Field(lt=2**62)] = 1
    seeds: Count = 1
    batch: Count | None = None
    burn_in: Whole | None = None
    restart: str | None = None
    tune: list[str] = Field(default_factory=list)
    tune_by: Literal["forecast", "evidence"] | None = None
    model: ModelSection
    truth: TruthSection = TruthSection()
    observations: ObservationSection = ObservationSection()
    background: BackgroundSection = BackgroundSection()
    ensemble: EnsembleSection | None = None
    assimilation: AssimilationSection = AssimilationSection()
    quality: QualitySection = QualitySection()
    estimate: dict[str, Size] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)
    compare: dict[str, dict[str, Any]] = Field(default_factory=dict)

    _given: Mapping[str, Any]  # the keys as they were given, without the method's defaults

    @property
    def is_ensemble(self) -> bool:
        """Whether B is an ensemble alone."""
        return self.assimilation.method in ENSEMBLE_METHODS

    @model_validator(mode="wrap")
    @classmethod
    def _with_the_method_s_defaults(
        cls, given: Any, check: ModelWrapValidatorHandler[Self]
    ) -> Self:
        assumed, own, content = given.get("assimilation"), given.get("ensemble") or {}, given
        sections = isinstance(assumed, Mapping) and isinstance(own, Mapping)
        if sections and assumed.get("method") in ENSEMBLE_METHODS:
            defaults = {"use": "newest", "tolerance": TOLERANCE, "max_iterations": MOST_RUNS}
            own = {"inflation": "adaptive", **own}
            content = {**given, "assimilation": {**defaults, **assumed}, "ensemble": own}
        config = check(content)
        config._given = given
        return config

    @model_validator(mode="after")
    def _agree(self) -> Self:
        seen, background, assumed = self.observations, self.background, self.assimilation
        correlated = seen.length_scale is not None and not assumed.ignore_correlations
        networks = (seen.every > 1) + (seen.indices is not None) + (seen.operator is not None)
        twin, propagated = seen.file is None, background.kind == "propagated"
        of_file = _OF_A_FILE & seen.model_dump(exclude_defaults=True).keys()
        overlap = (assumed.shift or assumed.window) < assumed.window
        swept, ensemble = bool(self.sweep or self.compare), self.is_ensemble
        propagated &= not ensemble
        fresh_twin = twin and self.restart is None
        hybrid = None if ensemble else self.ensemble
        faults = {
            f"This vqc reads format versions up to {FORMAT_VERSION}. Upgrade vqc": (
                self.format_version > FORMAT_VERSION
            ),
            "Give only one of observations.every, indices and operator": twin and networks > 1,
            f"burn_in must be less than observations.times, {seen.times}": (
                fresh_twin and (self.burn_in or 0) >= seen.times
            ),
            "assimilation.window is longer than observations.times": fresh_twin
            and assumed.window > seen.times,
            'background.length_scale and background.kind = "kernel" go together': (
                (background.kind == "kernel") != (background.length_scale is not None)
            ),
            'background.file and background.kind = "file" go together': (
                (background.kind == "file") != (background.file is not None)
            ),
            "Quality control judges each observation alone. With observations.length_scale, set "
            "assimilation.ignore_correlations = true": (
                correlated and self.quality.method not in ("none", "oracle")
            ),
            'assimilation.max_inner_iterations needs minimiser = "cg"': (
                assumed.max_inner_iterations is not None and assumed.minimiser != "cg"
            ),
            "Give tune or a sweep, not both": bool(self.tune) and swept,
            'ensemble.inflation = "adaptive" needs assimilation.method = "ienks" or "etkf"': (
                hybrid is not None and hybrid.inflation == "adaptive"
            ),
            "The members' errors are new at each step: remove assimilation.error_interval": (
                ensemble and assumed.error_interval > 1
            ),
            "The ensemble would start collapsed: background.first_guess_sd must be over 0": (
                ensemble
                and assumed.method != "climatology"
                and not (background.first_guess_sd or assumed.model_error_sd)
            ),
            f"observations.{min(of_file, default='')} needs observations.file": twin
            and bool(of_file),
            "A sweep is scored against a truth, so it cannot take observations.file. Use tune": (
                not twin and swept
            ),
            "The errors in observations.file are independent: remove observations.length_scale": (
                not twin and correlated
            ),
            'quality.method = "oracle" needs a twin, whose gross errors are known': not twin
            and self.quality.method == "oracle",
            'background.kind = "propagated" needs 4dvar, with no overlap and no ensemble': (
                propagated and (assumed.method != "4dvar" or overlap or self.ensemble is not None)
            ),
            "A propagated B starts from background.first_guess_sd: remove background.scale": (
                propagated and "scale" in background.model_fields_set
            ),
        }
        for message in (message for message, found in faults.items() if found):
            raise ValueError(message)
        return self
