"""A plan: one setting of a config, with its defaults filled in and its files and code loaded.

It is a pytree whose numbers are data, so that plans can be batched and tuned. Its parts have the
names of the config's sections, and docs/guides/twin-experiments.md says what their fields mean.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from vqc._core.records import record, replace, static
from vqc.costs.operators import Operator
from vqc.costs.trajectory import Step
from vqc.covariance.base import Covariance
from vqc.covariance.localisation import Localisation
from vqc.cycling.ensemble.scheme import METHODS
from vqc.cycling.restart import Restart
from vqc.models.augmented import with_parameters
from vqc.models.twin import Distribution
from vqc.workflows.twin.own.observed import Observed

Numbers = float | np.ndarray


@record
class TruthPlan:
    """The model and the start of the truth or, with a table of observations, of the first guess.

    Attributes:
        start: A state, or a function that makes one; or None for the model's own random state.
        takes_key: Whether that function takes a random key.
    """

    model: Step
    start: np.ndarray | Callable[..., Array] | None
    noise_sd: float | None
    takes_key: bool = static()
    spin_up: int = static()


@record
class ObservationPlan:
    """What is observed at each time, and with what errors a twin simulates it.

    Attributes:
        operator: A function, or flat indices; or None for the whole state.
        relative_sd: Each observation's sd as a share of `sd`, if they differ.
        shape: That of the state or, if the operator is a function, of its output.
        count: The observations of one time.
    """

    operator: Operator | np.ndarray | None
    sd: float
    relative_sd: np.ndarray | None
    dof: float
    length_scale: float | None
    gross_probability: float
    gross_range: float
    missing: float
    bias: Numbers
    period: np.ndarray | None
    times: int = static()
    interval: int = static()
    distribution: Distribution = static()
    kernel: str = static()
    shape: tuple[int, ...] = static()
    count: int = static()


@record
class BackgroundPlan:
    """B. The ensemble methods have two more kinds: "first guess" and "climate states"."""

    scale: float
    length_scale: float | None
    matrix: Covariance | None
    first_guess_sd: float
    kind: str = static()
    kernel: str = static()
    climate_steps: int = static()


@record
class EnsemblePlan:
    weight: float
    length_scale: float | None
    inflation: Any  # a factor, or "adaptive"
    localisation: Localisation | None
    members: int = static()
    rotate: bool = static()


@record
class AssimilationPlan:
    obs_sd: float
    obs_sd_factor: float
    model_error_sd: float | None
    tolerance: float
    method: str = static()
    window: int = static()
    shift: int = static()
    use: str = static()
    ignore_correlations: bool = static()
    error_interval: int = static()
    minimiser: str = static()
    max_iterations: int = static()
    max_inner_iterations: int | None = static()
    checkpoint: bool | None = static()
    posterior: bool = static()


@record
class QualityPlan:
    gross_probability: float
    gross_range: float
    threshold: float
    dof: float
    method: str = static()
    ramp: bool = static()


class Estimated(NamedTuple):
    """The first guess of a parameter that joins the state, and the sd of its error."""

    start: Numbers
    sd: float


@record
class Plan:
    """All that a run needs but its seed.

    Attributes:
        observed: A user's own observations, or None for a twin.
        first_step: The restart's step, or else 0.
        burn_in: How many of this run's own times are not scored.
        size: That of the model's state.
    """

    model: Step
    truth: TruthPlan
    observations: ObservationPlan
    observed: Observed | None
    background: BackgroundPlan
    ensemble: EnsemblePlan | None
    assimilation: AssimilationPlan
    quality: QualityPlan
    estimate: dict[str, Estimated]
    restart: Restart | None
    first_step: int = static()
    burn_in: int = static()
    periodic: bool = static()
    size: int = static()

    @property
    def is_ensemble(self) -> bool:
        """Whether B is an ensemble alone."""
        return self.assimilation.method in METHODS

    @property
    def width(self) -> int:
        """How many values one step of the model advances."""
        if self.background.kind == "propagated" or self.assimilation.method == "ekf":
            return self.size**2
        return self.size * (self.ensemble.members if self.ensemble else 1)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return a plan with other values for some dotted keys, such as "background.scale"."""
        plan = self
        for key, value in values.items():
            section, name = key.split(".")
            if section == "model":
                plan = replace(plan, model=with_parameters(plan.model, {name: value}))
            else:
                plan = replace(plan, **{section: replace(getattr(plan, section), **{name: value})})
        return plan

    def last_times(self, times: int, cycles: int) -> np.ndarray:
        """Number each cycle's last observation time. An ensemble's first windows are short."""
        window, shift = self.assimilation.window, self.assimilation.shift
        first = shift if self.is_ensemble else window
        if self.restart is not None:
            first = window - len(self.restart._open.gaps)
        return np.minimum(first - 1 + shift * np.arange(cycles), times - 1)

    def own_part(self, states: Any) -> Any:
        """Return the model's states, without the parameters that are estimated with them."""
        return states["state"] if self.estimate else states
