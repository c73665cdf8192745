"""The mean of a network's departures, by generalised least squares: a level and the covariates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.padding import Missing, padded
from vqc._core.records import rows_of
from vqc.costs.penalties import GrossError, Penalty
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.kernels.base import Kernel
from vqc.spatial.neighbours import spread_sample
from vqc.tuning.robust import Robust
from vqc.tuning.tuner import Tuner, likelihood_plan
from vqc.workflows.sites import Sites
from vqc.workflows.stations.mean.departures import Departures

_MOST_POINTS = 5000
_FEWEST_OF_A_KIND = 30
_TOO_FEW_TO_JUDGE = 3  # reports of a class


class Trend(NamedTuple):
    coefficients: np.ndarray  # (components, columns)
    covariance: np.ndarray  # of their errors


def trend_columns(sites: Sites) -> np.ndarray:
    """A row of ones, and a row for each covariate."""
    return np.vstack(
        [np.ones(len(sites.lat)), *([] if sites.covariates is None else sites.covariates.T)]
    )


def fit_trend(
    data: Departures, kernel: Kernel, points: np.ndarray, sd: np.ndarray, penalty: Penalty
) -> Trend | None:
    """Fit the trend, or return None if the median serves as the level.

    The median does not serve if most values may be on a bound.
    """
    if data.covariates is None and not (data.sides.any() and data.level_is_fitted):
        return None
    rows = rows_to_fit(data, points[:, :3])
    robust = None
    if isinstance(penalty, GrossError):
        robust = Robust(float(penalty.probability), float(penalty.density))
    omb, columns, options, (points, sd) = tuner_inputs(
        data, rows, data.omb, trend_columns(data.sites), (points, sd)
    )
    covariance = Scattered(kernel, points) + Diagonal(sd**2)
    tuner = Tuner(_as_it_is, {}, omb, (covariance,), columns, robust, **options)
    tuner.settle(np.inf)
    found = tuner.found.point.extra
    coefficients = np.asarray(found.coefficients, float)
    return Trend(
        coefficients, np.reshape(found.coefficient_covariances[0], (coefficients.shape[1], -1))
    )


def _as_it_is(_: Any, covariance: Covariance) -> Covariance:
    return covariance


def rows_to_fit(data: Departures, positions: np.ndarray, *kinds: np.ndarray) -> np.ndarray:
    """All the rows; or of very many, a sample with some of each class and of each of `kinds`."""
    if len(positions) <= _MOST_POINTS:
        return np.arange(len(positions))
    if (time := data.sites.time) is not None and (timeline := data.network.timeline):
        spacing = np.ptp(positions, axis=0).max() / np.sqrt(data.network.places.max() + 1)
        positions = np.column_stack([positions, time / timeline.step * spacing / 2])
    chosen = [spread_sample(positions, _MOST_POINTS)]
    order = np.random.default_rng(0).permutation(len(positions))
    for labels in (*kinds, data.sides, *_classes(data)):
        chosen.append(order[pd.Series(order).groupby(labels[order]).cumcount() < _FEWEST_OF_A_KIND])
    return np.unique(np.concatenate(chosen))


def tuner_inputs(
    data: Departures,
    rows: np.ndarray,
    omb: np.ndarray,
    trend: Sequence[np.ndarray] | np.ndarray,
    arrays: tuple[np.ndarray, ...],
    good: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any], tuple[np.ndarray, ...]]:
    """Take these rows for a `Tuner`, and pad them. Returns its omb, trend, options and `arrays`.

    The `good` rows are trusted. So are those of a small class, which must keep a report or have no
    coefficient.
    """
    trusted = np.zeros(len(rows), bool) if good is None else good[rows]
    for members in _classes(data):
        trusted |= np.bincount(members[rows])[1 * members[rows]] <= _TOO_FEW_TO_JUDGE
    size, method = likelihood_plan(len(rows))
    columns = np.array(trend, float).T if len(trend) else None
    omb, sides, *others = rows_of((omb.T, data.sides, columns, arrays), rows)
    omb, sides, columns, arrays = padded((Missing(omb), Missing(sides, 0), *others), size)
    options = {
        "censored": sides if data.sides.any() else None,
        "method": method,
        "trusted": np.flatnonzero(trusted),
    }
    return omb.T.squeeze(), columns, options, arrays


def _classes(data: Departures) -> list[np.ndarray]:
    """For each covariate that has only two values, the rows that have the greater."""
    columns = trend_columns(data.sites)[1:]
    return [column > column.min() for column in columns if len(np.unique(column)) == 2]
