"""A network's reports checked and analysed, in the space where their errors are Gaussian."""

import functools
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from vqc.costs.censoring import FALSE_SHARE, Censoring
from vqc.costs.penalties import GrossError, Penalty
from vqc.errors import ComputationError
from vqc.fields.analysis import FieldAnalysis, Method, analyse_field
from vqc.fields.kriging import LARGEST_EXACT, Kriged, Kriging
from vqc.kernels.base import Kernel
from vqc.kernels.search import search_space
from vqc.kernels.stationary import Matern12
from vqc.minimisers.status import Status
from vqc.quality import local_errors
from vqc.quality.analysis import CHECKS, analyse_accepted, decide
from vqc.quality.patterns import events
from vqc.workflows.sites import Sites
from vqc.workflows.stations.covariance import TIME, StationCovariance
from vqc.workflows.stations.learning.biases import Offsets, lasting_offsets
from vqc.workflows.stations.learning.trend import Trend, fit_trend
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.settings import SchemeOptions
from vqc.workflows.tables import about

_LARGEST_FAST = 20_000
_NO_WEIGHT = 1e-8
_MOST_SWEEPS, _SETTLED = 30, 0.01  # for the pseudo-observations of censored reports
_UNRELATED = 0.01  # a time scale, in steps from one time to the next


@dataclass(frozen=True)
class Setting:
    """The reports, and the statistics with which they are analysed."""

    model: StationCovariance
    data: Departures
    sd: np.ndarray
    trend: Trend | None = None

    @classmethod
    def of(cls, model: StationCovariance, data: Departures, scheme: SchemeOptions) -> "Setting":
        with about(data.network.table, "observations"):
            sd = model.report_sds(data.network.rows, data.sites)
        # With no part that all stations share, each time needs a level of its own.
        timeline = data.network.timeline
        by_time = (
            timeline is not None
            and not model.shared
            and (timeline.revisited or not model.is_temporal)
        )
        own = cls(model, data.adjusted(model.vertical_gradient, by_time), sd)
        penalty = model.penalty("none" if scheme.qc == "none" else "varqc")
        trend = fit_trend(own.data, own.kernel, own.points, sd, penalty)
        return (
            own if trend is None else cls(model, own.data.with_trend(trend.coefficients), sd, trend)
        )

    @property
    def times_are_apart(self) -> bool:
        return self.data.network.timeline is not None and not self.model.is_temporal

    @functools.cached_property
    def kernel(self) -> Kernel:
        kernel = self.model.background_kernel()
        return kernel * Matern12(_UNRELATED, axes=TIME) if self.times_are_apart else kernel

    def coordinates(self, sites: Sites) -> np.ndarray:
        if self.times_are_apart and (timeline := self.data.network.timeline):
            sites = sites._replace(time=timeline.slot(np.asarray(sites.time)))
        return self.model.coordinates(sites)

    @functools.cached_property
    def points(self) -> np.ndarray:
        return self.coordinates(self.data.sites)

    @property
    def method(self) -> Method:
        """The solver to use. "fast" needs a smooth kernel, and a network that CG can solve."""
        if (count := len(self.sd)) <= LARGEST_EXACT:
            return "dense"
        # Vecchia's approximation is at its worst for the Gaussian, and the sums at their best.
        too_many = count > _LARGEST_FAST and self.model.kernel != "gaussian"
        return "local" if too_many or self.data.network.timeline else "fast"

    @functools.cached_property
    def kriging(self) -> Kriging:
        return Kriging(self.kernel, self.points)

    @functools.cached_property
    def space(self) -> np.ndarray:
        return search_space(self.kernel, self.points)


@dataclass
class StationSolution:
    """The checked reports. Arrays have a column for each, and may have a row a component.

    Attributes:
        checked: The analysis that quality control made, for its history.
        values: The departures; for a censored report, its pseudo-observation.
        sd: Of a good report's error.
        extra: The variance that a pseudo-observation has beyond that.
        lonely: The reports that a buddy check had nothing to compare with.
        events: A number from 1 for the reports of each possible event.
        as_checked: Whether nothing has changed since `checked`.
    """

    setting: Setting
    checked: FieldAnalysis
    values: np.ndarray
    sd: np.ndarray
    extra: Any
    weight: np.ndarray
    p_gross: np.ndarray
    lonely: np.ndarray
    as_checked: bool
    events: Any = 0
    offsets: Offsets | None = None

    @property
    def accepted(self) -> np.ndarray:
        return self.p_gross <= 0.5

    @property
    def scale(self) -> np.ndarray:
        return np.sqrt(self.weight / (self.sd**2 + self.extra))

    @functools.cached_property
    def left_out(self) -> Kriged:
        known = self.checked._left_out if self.as_checked else None
        return known or self.setting.kriging.left_out(self.scale, self.values)

    @functools.cached_property
    def fits(self) -> list[FieldAnalysis]:
        """The analysis of each component."""
        if self.as_checked:
            return [self.checked]
        own, used = self.setting, self.weight > _NO_WEIGHT
        sd = 1 / np.where(used, self.scale, 1 / self.sd)
        return [
            _converged(analyse_field(own.kernel, own.points, row, sd, method=own.method))
            for row in np.where(used, self.values, np.nan)
        ]

    def overruled(self, rows: np.ndarray, good: bool) -> "StationSolution":
        weight, p_gross = np.where(rows, good, self.weight), np.where(rows, not good, self.p_gross)
        return replace(self, weight=weight, p_gross=p_gross, as_checked=False)


def solve(
    setting: Setting, scheme: SchemeOptions, known_events: np.ndarray | None = None
) -> StationSolution:
    data, sd = setting.data, setting.sd
    gross = cast(GrossError, setting.model.penalty("varqc"))
    if scheme.local_obs_sd:
        reports = setting.kernel, setting.points
        sd = np.max([local_errors.local_obs_sd(*reports, row, sd, gross) for row in data.omb], 0)
    if data.sides.any():
        false = FALSE_SHARE * float(gross.probability) * (scheme.qc != "none")
        found = _censored(setting, scheme, sd, Censoring(data.omb[0], data.sides, false))
    else:
        found = _checked(setting, scheme, data.omb, sd)
    timeline, offsets = data.network.timeline, None
    if timeline is not None and timeline.revisited:
        offsets = lasting_offsets(setting.kriging, found.scale, found.values, data)
        if offsets.wrong.any() and scheme.qc != "none":
            found = found.overruled(offsets.wrong, False)
    rejected = (found.p_gross > 0.5) & ~(offsets.wrong if offsets else np.False_)
    numbers = np.zeros(len(sd), int) if known_events is None else known_events
    if known_events is None and rejected.sum() > 1:
        predicted = data.prior.transform.joined(data.background + found.left_out.mean)[0]
        numbers = events(setting.space, data.misses(predicted), rejected, data.network.places)
    if scheme.keep_events and numbers.any():
        found = found.overruled(numbers > 0, True)
    found.events, found.offsets = numbers, offsets
    return found


def _checked(
    setting: Setting, scheme: SchemeOptions, values: np.ndarray, sd: np.ndarray, extra: Any = 0.0
) -> StationSolution:
    """Run quality control on each component. A report is as bad as its worst."""
    penalty = setting.model.penalty("varqc" if scheme.qc in CHECKS else scheme.qc)
    total = np.sqrt(sd**2 + extra)
    fits, lonely = zip(
        *(_check(setting, scheme.qc, row, total, penalty) for row in values), strict=True
    )
    weight = np.min([fit.weight for fit in fits], axis=0).astype(float)
    p_gross = np.max([fit.p_gross for fit in fits], axis=0)
    return StationSolution(
        setting, fits[0], values, sd, extra, weight, p_gross, lonely[0], len(fits) == 1
    )


def _check(
    setting: Setting, qc: str, omb: np.ndarray, sd: np.ndarray, penalty: Penalty
) -> tuple[FieldAnalysis, np.ndarray]:
    reports, lonely = (setting.kernel, setting.points, omb, sd), np.zeros(len(sd), bool)
    if qc not in CHECKS:
        return _converged(analyse_field(*reports, penalty, method=setting.method)), lonely
    decided = decide(qc, *reports, penalty)
    fit = analyse_accepted(*reports, decided, setting.method)
    return _converged(fit), getattr(decided, "no_buddies", lonely)


def _censored(
    setting: Setting, scheme: SchemeOptions, sd: np.ndarray, censoring: Censoring
) -> StationSolution:
    """Alternate between the censored reports' pseudo-observations and the others' checks."""
    weight = np.ones(len(sd))

    def settle() -> None:
        for _ in range(_MOST_SWEEPS):
            scale = np.sqrt(weight / (sd**2 + censoring.extra))
            mean, spread = setting.kriging.left_out(scale, censoring.values)
            if censoring.update(mean[0], spread**2 + sd**2) < _SETTLED:
                return

    for _ in range(1 if scheme.qc == "none" else 2):
        settle()
        found = _checked(setting, scheme, censoring.values[None], sd, censoring.extra)
        weight = np.where(setting.data.sides == 0, found.weight, 1)
    settle()
    p_gross = found.p_gross.copy()
    p_gross[censoring.rows] = censoring.p_gross
    return replace(found, weight=weight, p_gross=p_gross, as_checked=False)


def _converged(fit: FieldAnalysis) -> FieldAnalysis:
    if not fit.converged:
        raise ComputationError(
            f"The analysis did not converge ({Status(int(fit.status)).name}) in "
            f"{int(fit.iterations)} iterations. Check that the sds and the length scale suit "
            "the data: an `obs_sd` far below `background_sd` is the usual cause."
        )
    return fit
