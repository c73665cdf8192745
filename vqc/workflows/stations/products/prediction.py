"""A solved analysis at any sites, in the values' own units, and how far it can be trusted."""

import functools
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import scipy

from vqc.errors import ComputationError
from vqc.fields.kriging import Kriged
from vqc.fields.simulation import error_samples
from vqc.fields.transforms import Transform
from vqc.kernels.search import search_space
from vqc.quality.calibration import FEWEST, Calibration, ErrorSpread
from vqc.theory.corrected import CorrectedField
from vqc.workflows.sites import Sites
from vqc.workflows.stations.learning.trend import trend_columns
from vqc.workflows.stations.products.solution import Setting, StationSolution
from vqc.workflows.stations.settings import Wanted

_END = NormalDist().inv_cdf(0.975)
_MOST_SCORED = 20_000


class Prediction(NamedTuple):
    columns: dict[str, np.ndarray]  # `samples` has a row for each
    uncut: np.ndarray  # the analysis in the transformed space, before any bound
    unreached: np.ndarray
    has_sd: bool


@dataclass(frozen=True)
class Predictor:
    """Predictions from a solution. For successive correction, `corrected` has its fields."""

    solution: StationSolution
    corrected: list[CorrectedField] | None
    gross_density: float

    @property
    def setting(self) -> Setting:
        return self.solution.setting

    @property
    def transform(self) -> Transform:
        return self.setting.data.prior.transform

    def at(self, sites: Sites, background: np.ndarray, wanted: Wanted) -> Prediction:
        transform, setting = self.transform, self.setting
        points = setting.coordinates(sites)
        increments, sd, leverage = self._estimate(points, sites)
        if not np.isfinite(increments + (0 if sd is None else sd)).all():
            raise ComputationError("The analysis is not finite everywhere. Raise `obs_sd`.")
        centre, factor = transform.joined(background + increments)
        unreached, has_sd = (increments == 0).all(axis=0), sd is not None
        if sd is None:
            sd = np.full(len(points), np.nan)
        else:
            unreached = np.isclose(sd, setting.model.field_sds(sites), rtol=1e-3)
        errors = sd if leverage is None else np.hypot(sd, np.linalg.norm(leverage, axis=0))
        spread = self._spread(points, factor * np.hypot(errors, self._noise(sites)))
        columns = {
            "analysis": transform.back(centre),
            "analysis_sd": transform.sd(centre, factor * errors),
            "interval_low": transform.shifted(centre, spread.quantile(-_END)),
            "interval_high": transform.shifted(centre, spread.quantile(_END)),
        }
        if (threshold := wanted.threshold) is not None:
            chance = spread.chance_above(transform.forward(np.float64(threshold)) - centre)
            certain = threshold < transform.lower or threshold >= transform.upper
            columns["p_exceed"] = 0 * chance + (threshold < transform.lower) if certain else chance
        if wanted.samples:
            draws = (background + increments)[:, None] + self._errors(points, leverage, wanted)
            columns["samples"] = transform.value_of(draws)
        return Prediction(columns, centre, unreached, has_sd)

    @functools.cached_property
    def at_reports(self) -> np.ndarray:
        """The analysis at the reports."""
        solution, data = self.solution, self.setting.data
        if self.corrected:
            increments = np.array([each.increment(self.setting.points) for each in self.corrected])
        elif solution.as_checked:
            increments = data.omb - np.asarray(solution.checked.oma)
        else:
            (mean, sd), scale = solution.left_out, solution.scale
            increments = solution.values - (solution.values - mean) / (1 + (sd * scale) ** 2)
        return self.transform.value_of(data.background + increments)

    def scores(self) -> dict[str, Any] | None:
        """Score each report against the analysis of all the others, in the values' own units."""
        transform, data = self.transform, self.setting.data
        values = data.network.values
        if len(values) < 2 or not (accepted := self.solution.accepted).any():
            return None
        centre, _, sd = self._left_out
        errors = np.abs(transform.difference(values, transform.back(centre)))
        rows = np.random.default_rng(0).permutation(len(values))[:_MOST_SCORED]
        spread = self._calibration.at(self.setting.space[rows], sd[rows], own=rows)
        low, high = (centre[rows] + spread.quantile(end) for end in (-_END, _END))
        latent, sides = (centre + data.misses(centre))[rows], data.sides[rows]
        covered = ((latent >= low) | (sides > 0)) & ((latent <= high) | (sides < 0))
        return {
            "mean_absolute_error": float(errors[accepted].mean()),
            "rms_error": float(np.sqrt(np.mean(errors[accepted] ** 2))),
            "coverage": float(covered[accepted[rows]].mean()),
            "mean_absolute_error_with_rejected": float(errors.mean()),
            "coverage_with_rejected": float(covered.mean()),
            "calibrated": len(values) >= FEWEST,
        }

    def _estimate(self, points: np.ndarray, sites: Sites) -> tuple[np.ndarray, Any, Any]:
        """The increments; their sd; and what each independent error of the trend adds to them."""
        solution, trend = self.solution, self.setting.trend
        if self.corrected:
            increments = np.array([each.increment(points) for each in self.corrected])
            return increments, self.corrected[0].sd(points), None
        count = len(values := solution.values)
        if trend is not None:
            values = np.vstack([values, trend_columns(self.setting.data.sites)])
        mean, sd = self.setting.kriging.at(points, solution.scale, values)
        leverage = None
        if self.setting.method == "dense":
            increments = mean[:count]
        elif self.setting.method == "local":
            increments = self.setting.kriging.means(points, solution.scale, solution.values)
        else:
            increments = np.array([fit.increment(points) for fit in solution.fits])
        if trend is not None:
            variances, axes = np.linalg.eigh(trend.covariance)
            leverage = (axes * np.sqrt(np.abs(variances))).T @ (trend_columns(sites) - mean[count:])
            if (data := self.setting.data).covariates is not None:
                parts = sites.covariates, data.sites.covariates, trend.coefficients[:, 1:]
                leverage = np.vstack([leverage, data.covariates.unknown_effects(*parts)])
        return increments, sd, leverage

    def _noise(self, sites: Sites) -> np.ndarray:
        return self.setting.model.report_sds(None, sites)

    def _errors(self, points: np.ndarray, leverage: Any, wanted: Wanted) -> np.ndarray:
        """Draw errors of the analysis, of shape (components, samples, points)."""
        rng, solution = np.random.default_rng(wanted.seed), self.solution
        count = len(solution.values) * wanted.samples
        errors = error_samples(self.setting.kriging, points, solution.scale, count, rng)
        if leverage is not None:
            errors = errors + rng.normal(size=(count, len(leverage))) @ leverage
        return errors.reshape(len(solution.values), wanted.samples, len(points))

    def _spread(self, points: np.ndarray, sd: np.ndarray) -> ErrorSpread:
        return self._calibration.at(search_space(self.setting.kernel, points), sd)

    @functools.cached_property
    def _left_out(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the others predict for each report, its departure from that, and the sd expected."""
        solution, data = self.solution, self.setting.data
        mean, sd = solution.left_out if self.corrected is None else self._by_folds(self.corrected)
        centre, factor = self.transform.joined(data.background + mean)
        misses = data.misses(centre)
        sd = factor * np.hypot(sd, self.setting.sd)
        if (sides := data.sides).any():  # somewhere beyond its bound, as the prediction has it
            lots = np.log(np.random.default_rng(0).random(len(sides)))
            drawn = (
                -sides
                * sd
                * scipy.special.ndtri_exp(lots + scipy.special.log_ndtr(-sides * misses / sd))
            )
            misses = np.where(sides == 0, misses, drawn)
        return centre, misses, sd

    def _by_folds(self, corrected: list[CorrectedField]) -> Kriged:
        points, kept = self.setting.points, self.solution.accepted
        mean = np.array([each.left_out(points, kept) for each in corrected])
        return Kriged(mean, self.solution.left_out.sd)

    @functools.cached_property
    def _calibration(self) -> Calibration:
        _, misses, sd = self._left_out
        sound = np.ones(len(sd), bool) if (own := self.solution.offsets) is None else ~own.wrong
        return Calibration.of(self.setting.space, misses, sd, self.gross_density, sound)
