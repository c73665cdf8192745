"""Learning whichever of a network's error statistics the user did not give."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from vqc._batches import filled, with_repeats
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.errors import ComputationError, InputError
from vqc.io.toml import validated
from vqc.minimisers.parameters import Fixed, LogNormal, Positive
from vqc.minimisers.status import Status
from vqc.tuning.fit import tune
from vqc.tuning.network import Extent
from vqc.tuning.result import Tuning
from vqc.tuning.robust import Robust
from vqc.workflows.arithmetic import computing
from vqc.workflows.stations.covariance import (
    GROSS_PROBABILITY,
    StationCovariance,
    coordinates,
    group_labels,
    kernel_of,
)
from vqc.workflows.stations.departures import Departures
from vqc.workflows.stations.settings import Given
from vqc.workflows.tables import about

FEWEST, _FEWEST_FOR_TWO_SCALES = 12, 100
_LARGEST_EXACT, _MOST_POINTS = 400, 8000
_MOST_GROUPS = 50
_MOST_TIED = 0.4
_VERTICAL_SCALE = 1000.0  # m
_APART = 1e6  # km between independent cases
_GIVE = "Give `length_scale`, `background_sd` and `obs_sd`, or `covariance`."


class Learnt(NamedTuple):
    covariance: StationCovariance
    tuning: Tuning | None


@dataclass(frozen=True)
class _Model:
    """Equal for equal kernels, so that it compiles once."""

    kernel: str

    def __call__(self, parameters: Any, points: Any, groups: Any) -> Covariance:
        background = Scattered(kernel_of(self.kernel, parameters["scale"]), points)
        return background + Diagonal(parameters["obs_sd"].ravel()[groups] ** 2)


def learn(
    data: Departures,
    given: Given,
    notes: list[str],
    by: str | None = None,
    cases: str | None = None,
) -> Learnt:
    heights = data.prior.height(data.sites)
    vertical = data.prior.ground is not None
    varied = vertical and np.ptp(data.sites.elevation) > 1 and np.ptp(heights) > 1e-3
    open_vertical = varied and None in (given.vertical_scale, given.vertical_gradient)
    if given.is_enough and not (by or (open_vertical and _obstacle(data) is None)):
        return Learnt(_as_given(data, given), None)
    with about(data.network.table, "observations"):
        if obstacle := _obstacle(data):
            raise InputError(f"the covariance cannot be tuned, because {obstacle}. {_GIVE}")
        groups, labels = _numbered(data, by, _MOST_GROUPS)
        case, _ = _numbered(data, cases, math.inf)

    omb, points = data.omb, coordinates(data.sites, vertical)
    points[:, 0] += _APART * case
    trend = []
    if data.level_is_fitted and case.max() < _MOST_GROUPS:
        trend += [case == number for number in range(case.max() + 1)]
    elif data.level_is_fitted:  # with so many cases, their medians are as good
        omb = omb - pd.Series(omb).groupby(case).transform("median").to_numpy()
    if sloped := varied and given.vertical_gradient is None:
        trend.append(heights)
    parameters = _parameters(data, given, points, omb, len(labels), varied)
    # A copy of a report would seem to show that reports have no error.
    if (copies := _copies(data, case)).any():
        notes.append(f"{copies.sum():,} repeated report(s) were left out of the tuning.")
        omb = np.where(copies, np.nan, omb)
    model, rows = _Model(given.kernel_name), with_repeats(len(omb))
    with computing():
        tuning = tune(
            model,
            parameters,
            filled(omb, np.nan),
            points[rows],
            groups[rows],
            trend=np.array(trend, float).T[rows] if trend else None,
            robust=Robust(given.gross_probability, given.gross_range and 1 / given.gross_range),
            method="exact" if len(omb) <= _LARGEST_EXACT else "vecchia",
            most_points=_MOST_POINTS,
            tolerance=0.01,
        )
        covariance = model(tuning.parameters, points, groups)
    assert tuning.p_gross is not None
    tuning = replace(tuning, covariance=covariance, p_gross=tuning.p_gross[: len(omb)])
    if not tuning.converged:
        if not np.isfinite(tuning.log_likelihood):
            raise ComputationError(f"The tuning failed. {_GIVE}")
        notes.append(f"The tuning stopped short of a maximum ({Status(int(tuning.status)).name}).")

    gradient = data.prior.gradient if vertical else None
    if sloped:  # shrunk where it is uncertain, since it is extrapolated to summits
        gradient, error = data.prior.gradient + tuning.trend[-1], tuning.trend_se[-1]
        gradient = _rounded(gradient**3 / (gradient**2 + error**2))
    found, sds = jax.tree.map(_rounded, tuning.parameters), np.ravel(tuning.parameters["obs_sd"])
    assert tuning.penalty is not None
    content = {
        "kernel": given.kernel_name,
        "units": data.network.unit,
        "scale": found["scale"],
        "obs_sd": _rounded(np.sqrt(np.mean(sds[groups] ** 2))),
        "groups": by
        and {"column": by, "obs_sd": dict(zip(labels, map(_rounded, sds), strict=True))},
        "vertical_gradient": gradient,
        "gross_probability": _rounded(tuning.penalty.probability),
        "gross_range": _rounded(1 / np.asarray(tuning.penalty.density)),
    }
    return Learnt(validated(StationCovariance, content), tuning)


def _copies(data: Departures, case: np.ndarray) -> np.ndarray:
    reports = np.column_stack([np.round(data.sites.positions, 2), data.network.values, case])
    return pd.DataFrame(reports).duplicated().to_numpy()


def readable(text: str) -> str:
    """With the scales counted from 1, as they are in the file's messages."""
    return text.replace("scale.1.", "scale.2.").replace("scale.0.", "scale.1.")


def _rounded(value: Any) -> Any:
    """To the digits that the file holds, so that an analysis from it is the same."""
    return float(f"{float(value):.6g}") if np.ndim(value) == 0 else value


def _as_given(data: Departures, given: Given) -> StationCovariance:
    vertical = data.prior.ground is not None
    scale = {"length_scale": given.length_scale, "sd": given.background_sd}
    scale |= {"vertical_scale": given.vertical_scale or _VERTICAL_SCALE} if vertical else {}
    probability = GROSS_PROBABILITY if given.gross_probability is None else given.gross_probability
    content = {
        "kernel": given.kernel_name,
        "units": data.network.unit,
        "scale": [{name: float(value or 0) for name, value in scale.items()}],
        "obs_sd": float(given.obs_sd or 0),
        "vertical_gradient": float(data.prior.gradient) if vertical else None,
        "gross_probability": float(probability),
        "gross_range": given.gross_range and float(given.gross_range),
    }
    return validated(StationCovariance, content)


def _obstacle(data: Departures) -> str | None:
    values = data.network.values
    places = len(np.unique(np.round(data.sites.positions, 2), axis=0))
    if len(values) < FEWEST:
        return f"there are only {len(values)} usable reports, and it takes {FEWEST}"
    if places < FEWEST // 2:
        return (
            "all the stations are in one place"
            if places == 1
            else f"there are only {places} places"
        )
    if np.ptp(values) == 0 or np.ptp(data.omb) <= 1e-9 * np.abs(values).max():
        return "the field is constant"
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > _MOST_TIED * len(values):  # as with rain: all the rest would seem gross
        return f"{counts.max() / len(values):.0%} of the values are {distinct[counts.argmax()]:g}"
    return None


def _numbered(data: Departures, column: str | None, most: float) -> tuple[np.ndarray, list[str]]:
    if column is None:
        return np.zeros(len(data.omb), int), [""]
    numbers, labels = pd.factorize(group_labels(data.network.rows, column), sort=True)
    if len(labels) > most:
        raise InputError(f"`by={column!r}` makes {len(labels):,} groups, and the limit is {most}.")
    return numbers, list(labels)


def _parameters(
    data: Departures, given: Given, points: np.ndarray, omb: np.ndarray, groups: int, varied: bool
) -> dict[str, Any]:
    """Starts, bounds and weak priors, all from the network's own spacing, extent and spread."""
    count, spacing, extent, spread, noise = Extent.of(
        points, data.sites.positions, omb, data.level_is_fitted
    )

    def free(fixed: float | None, start: float, lower: float, upper: float, count: int = 1) -> Any:
        value = np.full(count if count > 1 else (), fixed or start)
        return Fixed(value) if fixed else Positive(value, lower, upper, LogNormal(start, 5))

    one = given.length_scale or given.background_sd or count < _FEWEST_FOR_TWO_SCALES
    # Each scale's length, share of the spread, and vertical scale.
    starts = [(extent / 4, 0.9, 2 * _VERTICAL_SCALE)]
    starts += [] if one else [(math.sqrt(spacing * extent) / 4, 0.3, _VERTICAL_SCALE / 2)]
    scales = []
    for length, share, depth in starts:
        scale = {
            "length_scale": free(given.length_scale, length, min(spacing, length) / 2, 3 * extent),
            "sd": free(given.background_sd, share * spread, spread / 1000, 30 * spread),
        }
        if data.prior.ground is not None:
            fixed = given.vertical_scale or (None if varied else _VERTICAL_SCALE)
            scale["vertical_scale"] = free(fixed, depth, 30, 30_000)
        scales.append(scale)
    return {"scale": scales, "obs_sd": free(given.obs_sd, noise, spread / 200, 10 * spread, groups)}
