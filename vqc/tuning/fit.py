"""Covariance parameters by maximum likelihood, with their uncertainty."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.stats import chi2, norm

from vqc._pytree import PyTree
from vqc.costs.likelihood import NEIGHBOURS, Sample, conditioning, space_of
from vqc.costs.penalties import GrossError
from vqc.covariance.base import Covariance, require_covariance
from vqc.errors import InputError
from vqc.minimisers.parameters import Space
from vqc.minimisers.status import Outcome
from vqc.tuning.cross_validation import neighbourhoods
from vqc.tuning.robust import Robust, Screening
from vqc.tuning.search import Maximum, Model, Surface

LARGEST_EXACT = 1000
_ROUGH_TOLERANCE = 0.5
_VAGUE = 1.5  # a standard error in the search's coordinates: for a positive value, a factor of 4.5


@dataclass(frozen=True)
class Tuning(Outcome):
    """What `tune` found. The Hessian is worked out when something first needs it.

    Attributes:
        parameters: The estimates, in the pytree given.
        names: Of the free values, in the order of `correlation` and `path`.
        chi_square: Purser's eq. 15. If the model is right it is about `degrees_of_freedom`.
        trend: The coefficients, for each case.
        penalty: The gross errors found by a robust tuning, and `p_gross` for each departure.
        path: The free values at each iteration.
    """

    parameters: PyTree
    covariance: Covariance
    names: list[str]
    log_likelihood: float
    chi_square: float
    degrees_of_freedom: int
    trend: np.ndarray
    trend_se: np.ndarray
    penalty: GrossError | None
    p_gross: np.ndarray | None
    status: Any
    path: np.ndarray
    method: str
    _surface: Surface = field(repr=False)
    _x: np.ndarray = field(repr=False)

    @property
    def aic(self) -> float:
        """Lower is better, among models of the same accepted data with the same trend."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def chi_square_p_value(self) -> float:
        """Two-sided. It tests little if all the variances were free, for then they match it."""
        below = chi2.cdf(self.chi_square, self.degrees_of_freedom)
        return float(2 * min(below, 1 - below))

    @property
    def standard_errors(self) -> PyTree:
        """Zero for a fixed parameter; NaN for one at a bound; infinite for one not identified."""
        space = self._surface.space
        return space.tree(self._spread * space.slopes(self._x), fixed=np.zeros_like)

    @property
    def correlation(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._uncertainty / np.outer(self._spread, self._spread)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Lower and upper ends. Those of a positive parameter are symmetric in its logarithm."""
        space, reach = self._surface.space, norm.ppf((1 + level) / 2) * self._spread
        ends = (np.clip(self._x + sign * reach, space.lower, space.upper) for sign in (-1, 1))
        with np.errstate(over="ignore"):
            low, high = (space.tree(space.natural(end)) for end in ends)
        return low, high

    @property
    def at_bounds(self) -> list[str]:
        return [name for name, held in zip(self.names, self._held, strict=True) if held]

    @property
    def warnings(self) -> list[str]:
        vague = (name for name, sd in zip(self.names, self._spread, strict=True) if sd > _VAGUE)
        return [
            *([] if self.converged else [self.message]),
            *(f"{name} is at a bound: the data would take it further." for name in self.at_bounds),
            *(
                f"{name} is not identified by the data. Fix it, or give it a prior."
                for name in vague
            ),
        ]

    @property
    def _held(self) -> np.ndarray:
        space = self._surface.space
        return np.minimum(self._x - space.lower, space.upper - self._x) < 1e-6

    @property
    def _spread(self) -> np.ndarray:
        return np.sqrt(np.diag(self._uncertainty))

    @functools.cached_property
    def _uncertainty(self) -> np.ndarray:
        with (
            jax.enable_x64(self._surface.sample.values.dtype == np.float64),
            self._surface.threads(),
        ):
            information = self._surface.information(self._x)
        free = np.ix_(~self._held, ~self._held)
        values, vectors = np.linalg.eigh(np.nan_to_num(information[free]))
        flat = values < max(1e-3, 1e-9 * values.max(initial=0))
        inverse = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
        lost = np.flatnonzero(np.sum(vectors[:, flat] ** 2, axis=1) > 1e-3)
        inverse[lost, lost] = np.inf
        whole = np.full(information.shape, np.nan)
        whole[free] = inverse
        return whole


def tune(
    model: Model,
    parameters: PyTree,
    departures: ArrayLike,
    *args: Any,
    trend: ArrayLike | None = None,
    robust: bool | Robust = False,
    method: Literal["auto", "exact", "vecchia"] = "auto",
    neighbours: int = NEIGHBOURS,
    most_points: int | None = None,
    tolerance: float = 1e-5,
) -> Tuning:
    """The parameters under which the departures are most likely (Purser 1989, §5).

    It searches on the host, so it cannot be traced; `vqc.tuning.log_likelihood` can.

    Args:
        model: `model(parameters, *args)` gives the covariance of the departures, such as
            `Scattered(kernel, points) + Diagonal(variances)`.
        parameters: A pytree of starting values: numbers, or `Positive`, `Bounded` or `Fixed`.
        departures: Of shape (points,), or (cases, points) for independent cases. NaN is a gap.
        args: Data for the model. Passed here, new data of the same shape do not recompile.
        trend: Columns whose coefficients are fitted alongside, for each case (REML).
        robust: Allow for gross errors, and estimate their probability.
        method: "vecchia" takes linear time, by conditioning each block of points on `neighbours`
            others. It needs a `Scattered` part, and is the default above 1,000 points.
        most_points: With "vecchia", use a sample of the blocks that holds about this many.
        tolerance: The gain in log-likelihood below which the search ends.
    """
    settings = Robust() if robust is True else robust or None
    space, sample = Space(parameters), Sample.of(departures, trend, apart=settings is not None)
    count = int(np.sum(sample.present)) * sample.values.shape[2]
    if count <= len(space.names) + sample.trend.shape[1]:
        raise InputError(f"{count} departure(s) are too few to tune {len(space.names)} parameters.")
    if method not in ("auto", "exact", "vecchia"):
        raise InputError(f"method must be 'auto', 'exact' or 'vecchia', not {method!r}.")

    def covariance_at(x: np.ndarray) -> Covariance:
        covariance = model(surface.values(space.natural(x)), *args)
        return require_covariance(covariance, sample.size, "the departures")

    surface = Surface(model, space, args, sample, None)
    used = np.any(np.asarray(sample.present), axis=0)
    large = method == "vecchia" or (method == "auto" and sample.size > LARGEST_EXACT)
    places = space_of(covariance_at(space.start)) if large else None
    if places is None and method == "vecchia":
        raise InputError("Vecchia's likelihood needs a covariance with a Scattered part.")
    if places is not None:
        surface = replace(surface, pattern=conditioning(places, used, neighbours, most_points))
    screening = None
    with surface.threads():
        if settings is None:
            found = surface.maximise(space.start, tolerance)
        else:
            screening = Screening(
                settings, sample, None if places is None else neighbourhoods(places, used)
            )
            surface, found = _alternate(surface, screening, covariance_at, tolerance)

    evaluation, lone = found.evaluation, np.ndim(departures) == 1
    trends = evaluation.coefficients, np.sqrt(evaluation.coefficient_variances)
    return Tuning(
        space.tree(space.natural(found.x)),
        covariance_at(found.x),
        space.names,
        float(evaluation.log_likelihood),
        float(evaluation.chi_square),
        int(evaluation.freedom),
        np.asarray(trends[0][0] if lone else trends[0]),
        np.asarray(trends[1][0] if lone else trends[1]),
        GrossError(screening.probability, screening.density) if screening else None,
        screening.p_gross.reshape(np.shape(departures)) if screening else None,
        np.int32(found.status),
        np.array([space.natural(x) for x in found.path]),
        "exact" if places is None else "vecchia",
        surface,
        found.x,
    )


def _alternate(
    surface: Surface, screening: Screening, covariance_at: Any, tolerance: float
) -> tuple[Surface, Maximum]:
    x, rounds = surface.space.start, screening.settings.rounds
    evaluation, path = replace(surface, sample=screening.kept()).at(x)[2], []
    for number in range(rounds):
        screening.sweep(covariance_at(x), np.asarray(evaluation.coefficients), rough=number == 0)
        surface = replace(surface, sample=screening.kept())
        found = surface.maximise(
            x, tolerance if number == rounds - 1 else max(tolerance, _ROUGH_TOLERANCE)
        )
        x, evaluation = found.x, found.evaluation
        path += found.path
    return surface, found._replace(path=path)
