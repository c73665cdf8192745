"""Learning whichever of a network's error statistics the user did not give."""

import contextlib
import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from vqc._core import records
from vqc._core.notes import Note, Notes
from vqc.errors import ComputationError, InputError
from vqc.fields.kriging import Kriging
from vqc.io.formats.toml import validated
from vqc.minimisers.status import Status
from vqc.tuning.extent import Extent
from vqc.tuning.result import ParameterNames, Tuning
from vqc.tuning.robust import Robust
from vqc.tuning.tuner import Tuner
from vqc.workflows.arithmetic import BITS
from vqc.workflows.stations.covariance import (
    GROSS_PROBABILITY,
    StationCovariance,
    coordinates,
    group_labels,
)
from vqc.workflows.stations.learning.biases import lasting_offsets
from vqc.workflows.stations.learning.structure import VERTICAL_SCALE, Structure
from vqc.workflows.stations.learning.transforming import candidates, to_store
from vqc.workflows.stations.learning.trend import rows_to_fit, tuner_inputs
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.settings import Given
from vqc.workflows.tables import about

FEWEST = 12
_MOST_GROUPS = 50
_MOST_TIED = 0.4
_TOLERANCE = 0.01
_FOR_A_TRANSFORM = 2.0  # the gain in log-likelihood that one must bring
_SUSPECT = 0.05  # so many gross errors may be a rough region's good reports
_APART = 1e6  # km between independent cases; on a plane, a thousand times its width
_GIVE = "Give `length_scale`, `background_sd` and `obs_sd`, or `covariance`."


class Learnt(NamedTuple):
    """The statistics learnt. `gains` has the log-likelihood from each transform or extra."""

    covariance: StationCovariance
    data: Departures
    tuning: Tuning | None = None
    gains: dict[str, float] | None = None


def learn(
    data: Departures,
    given: Given,
    notes: Notes,
    by: str | None = None,
    cases: str | None = None,
    trusted: np.ndarray | None = None,
) -> Learnt:
    """The statistics, and the departures in the space that they are for.

    The rows marked as `trusted` are never taken for gross errors.
    """
    options = candidates(data, given, notes)
    data, network = options[0], data.network
    heights = data.prior.height(data.sites)
    varied = (
        data.prior.ground is not None
        and min(np.ptp(data.sites.elevation), 1e3 * np.ptp(heights)) > 1
    )
    open_vertical = varied and None in (given.vertical_scale, given.vertical_gradient)
    if given.is_enough and not (by or (open_vertical and _obstacle(data) is None)):
        return Learnt(_as_given(data, given), data)
    with about(network.table, "observations"):
        if obstacle := _obstacle(data):
            raise InputError(f"the covariance cannot be tuned, because {obstacle}. {_GIVE}")
        groups, labels = _numbered(data, by, _MOST_GROUPS)
        case, _ = _numbered(data, cases, math.inf)
    temporal = network.timeline is not None and bool(given.time_scale or not given.is_enough)
    if network.timeline is not None and not temporal:
        case = pd.factorize(network.timeline.slot(np.asarray(data.sites.time)))[0]
    places = data.sites.positions[np.unique(network.places, return_index=True)[1]]
    structure = Structure(data, given, places, bool(varied), temporal, not case.any())
    # A copy of a report would seem to show that reports have no error.
    if (copies := _copies(data, case)).any():
        notes.add(
            "repeats_not_tuned", f"{copies.sum():,} repeated report(s) were left out of the tuning."
        )
    job = _NetworkTuning.of(
        structure, groups, by and {"column": by, "obs_sd": labels}, case, copies
    )
    if trusted is not None:
        job = replace(job, rows=np.union1d(job.rows, np.flatnonzero(trusted)), trusted=trusted)
    # Cases are set far apart along x, where float32 would lose the stations' places.
    with jax.enable_x64(True) if case.any() else contextlib.nullcontext():
        learnt = job.run(options)
        if (wrong := _of_wrong_stations(learnt)).any():
            learnt = replace(job, ignored=copies | wrong).run(options)
    assert learnt.tuning is not None
    if not learnt.tuning.converged:
        status = Status(int(learnt.tuning.status)).name
        remedy = " Precise reports of a smooth field need 64 bits." * (BITS.get() == 32)
        notes.add(
            "tuning_not_converged",
            "The tuned error statistics may be poor, because the search did not converge "
            f"({status}).{remedy}",
        )
    return learnt


@dataclass(frozen=True)
class _NetworkTuning:
    """One network's tuning, in any space. Of a large network it takes only some `rows`."""

    structure: Structure
    setting: dict[str, Any]
    points: np.ndarray
    groups: np.ndarray
    by: Any
    case: np.ndarray
    rows: np.ndarray
    ignored: np.ndarray
    trusted: np.ndarray | None = None

    @classmethod
    def of(
        cls, structure: Structure, groups: np.ndarray, by: Any, case: np.ndarray, ignored: Any
    ) -> "_NetworkTuning":
        data = structure.data
        points = coordinates(data.sites, data.prior.ground is not None, structure.temporal)
        apart = 1000 * np.ptp(structure.places) if data.network.frame.flat else _APART
        points[:, 0] += apart * case
        rows = rows_to_fit(data, points[:, :3], groups, case * (case.max() < _MOST_GROUPS))
        return cls(structure, structure.setting(), points, groups, by, case, rows, ignored)

    def run(self, options: list[Departures]) -> Learnt:
        tuners, gains, best = list(map(self._tuner, options)), dict[str, float](), 0
        if len(options) > 1:
            evidence = np.array(list(map(self._evidence, tuners, options)))
            evidence = np.nan_to_num(evidence - evidence[0], nan=-np.inf)
            gains = {
                d.prior.transform.name: e for d, e in zip(options[1:], evidence[1:], strict=True)
            }
            best = int(evidence.argmax()) if evidence.max() > _FOR_A_TRANSFORM else 0
        tuner, data = tuners[best], options[best]
        tuner.settle(_TOLERANCE, tested=False)
        extras = self.structure.try_extras(tuner, len(self.rows))
        if extras and tuner.surface.pattern is not None:
            tuner.find_neighbours()
        # Another sample would move the estimates by more than a loose search leaves them out.
        tested = len(self.rows) == len(self.points)
        tuner.settle(_TOLERANCE, 2 if extras else 0, tested)
        if "varying_sd" in extras and tuner.screening and tuner.screening.probability > _SUSPECT:
            tuner = tuner.reconsidered(_TOLERANCE, tested)
        tuning = tuner.result()
        if not np.isfinite(tuning.log_likelihood):
            raise ComputationError(f"The tuning failed. {_GIVE}")
        assert tuning.p_gross is not None
        p_gross = np.full(len(self.points), np.nan)
        p_gross[self.rows] = np.atleast_2d(tuning.p_gross).max(axis=0)[: len(self.rows)]
        model, args = self.structure.model, (self.points, self.groups, tuner.surface.args[-1])
        tuning = replace(tuning, covariance=model(tuning.parameters, *args), p_gross=p_gross)
        gains = {name: round(float(gain), 1) for name, gain in (gains | extras).items()}
        return Learnt(self._covariance(data, tuner, tuning), data, tuning, gains)

    def _is_sloped(self, data: Departures) -> bool:
        is_open = self.structure.varied and self.structure.given.vertical_gradient is None
        return is_open and data.takes_a_gradient

    def _tuner(self, data: Departures) -> Tuner:
        omb, case, given, trend = data.omb, self.case, self.structure.given, []
        omb = omb if len(omb) == 1 else _evenly_shared(omb, data.latent)
        if (data.level_is_fitted or data.covariates) and case.max() < _MOST_GROUPS:
            trend += [case == number for number in range(case.max() + 1)]
        elif data.level_is_fitted:  # with so many cases, their medians are as good
            omb = omb - pd.DataFrame(omb.T).groupby(case).transform("median").to_numpy().T
        trend += [] if data.sites.covariates is None else list(data.sites.covariates.T)
        trend += [data.prior.height(data.sites)] * self._is_sloped(data)
        apart = self.points.copy()
        if self.structure.temporal and (timeline := data.network.timeline):
            apart[:, 0] += 10 * np.ptp(apart[:, :3]) * timeline.slot(np.asarray(data.sites.time))
        telling, widest = data.sides == 0, np.ptp(omb, axis=1).argmax()
        centred = data.level_is_fitted and telling.all()
        extent = Extent.of(apart[telling], self.structure.places, omb[widest, telling], centred)
        omb, arrays = np.where(self.ignored, np.nan, omb), (self.points, self.groups)
        omb, columns, options, own = tuner_inputs(data, self.rows, omb, trend, arrays, self.trusted)
        return Tuner(
            self.structure.model,
            self.structure.parameters(extent, self.groups.max() + 1, self.setting),
            omb,
            (*own, self.setting),
            columns,
            Robust(given.gross_probability, given.gross_range and 1 / given.gross_range),
            **options,
        )

    def _evidence(self, tuner: Tuner, data: Departures) -> float:
        """The log-likelihood of the values themselves, whatever the space."""
        tuner.settle(_TOLERANCE, None if data.sides.any() else 2, tested=False)
        rows = self.rows[(data.sides == 0)[self.rows] & ~self.ignored[self.rows]]
        slopes = data.prior.transform.log_slope(data.network.values[rows])
        # The trend's coefficients are integrated out, and each takes one report's Jacobian along.
        return tuner.log_evidence() + slopes.mean() * (len(rows) - tuner.sample.trend.shape[1])

    def _covariance(self, data: Departures, tuner: Tuner, tuning: Tuning) -> StationCovariance:
        gradient = data.prior.gradient if data.prior.ground is not None else None
        if self._is_sloped(data):
            # Shrunk where it is uncertain, since it is extrapolated to summits.
            gradient, error = data.prior.gradient + tuning.trend[-1], tuning.trend_se[-1]
            gradient = gradient**3 / (gradient**2 + error**2)
        sds, by = np.ravel(tuning.parameters["obs_sd"]), self.by
        assert tuning.penalty is not None
        content = self.structure.content(tuner, tuning.parameters) | {
            "obs_sd": np.sqrt(np.mean(sds[self.groups] ** 2)),
            "groups": by and by | {"obs_sd": dict(zip(by["obs_sd"], sds, strict=True))},
            "vertical_gradient": gradient,
            "gross_probability": tuning.penalty.probability,
            "gross_range": 1 / np.asarray(tuning.penalty.density),
        }
        return _completed(jax.tree.map(_rounded, content), data)


def _evenly_shared(omb: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A direction's two components, each with the errors of the angle itself.

    Those all lie across the vector. In a steady wind one component would have none, and the other's
    would seem gross. So the axes are turned to lie either side of the mean.
    """
    east, north = vectors.mean(axis=1)
    turned = (omb[1] + 1j * omb[0]) * (1 + 1j) * np.exp(-1j * np.arctan2(east, north))
    return np.array([turned.imag, turned.real])


def _of_wrong_stations(learnt: Learnt) -> np.ndarray:
    """Mark the reports of wrong stations, which would inflate the sd of the stations' offsets."""
    model, data, tuning = learnt[:3]
    if not model.station_sd or tuning is None:
        return np.zeros(1, bool)
    data = data.adjusted(model.vertical_gradient)
    kriging = Kriging(model.background_kernel(), model.coordinates(data.sites))
    trusted = ~(np.asarray(tuning.p_gross) > 0.5)
    return lasting_offsets(
        kriging, trusted / model.report_sds(data.network.rows, data.sites), data.omb, data
    ).wrong


def _copies(data: Departures, case: np.ndarray) -> np.ndarray:
    times = [] if data.sites.time is None else [data.sites.time]
    reports = np.column_stack([data.network.places, data.network.values, case, *times])
    return pd.DataFrame(reports).duplicated().to_numpy()


def readable(name: str) -> str:
    """A parameter's name with the scales counted from 1, as they are in the file's messages."""
    return re.sub(r"scale\.(\d+)\.", lambda found: f"scale.{int(found[1]) + 1}.", name)


def readable_warnings(tuning: Tuning) -> list[Note]:
    """A tuning's warnings, with its parameters called by their `readable` names."""
    names = ParameterNames(map(readable, tuning.names))
    space = records.replace(tuning._space, names=tuple(names))
    return records.replace(tuning, names=names, _space=space).warnings


def _rounded(value: Any) -> Any:
    """Round to the digits that the file holds, so that an analysis from it is the same."""
    if isinstance(value, str):
        return value
    if np.ndim(value) == 2:  # positions, which may be far from their origin
        return [tuple(float(f"{x:.10g}") for x in row) for row in value]
    return list(map(_rounded, value)) if np.ndim(value) else float(f"{float(value):.6g}")


def _as_given(data: Departures, given: Given) -> StationCovariance:
    vertical = data.prior.ground is not None
    scale = {"length_scale": given.length_scale, "sd": given.background_sd}
    scale |= {"vertical_scale": given.vertical_scale or VERTICAL_SCALE} if vertical else {}
    scale |= {"time_scale": given.time_scale} if given.time_scale and data.network.timeline else {}
    probability = GROSS_PROBABILITY if given.gross_probability is None else given.gross_probability
    content = {
        "kernel": given.kernel_name,
        "scale": [{name: float(value or 0) for name, value in scale.items()}],
        "obs_sd": float(given.obs_sd or 0),
        "vertical_gradient": float(data.prior.gradient) if vertical else None,
        "gross_probability": float(probability),
        "gross_range": given.gross_range and float(given.gross_range),
    }
    return _completed(content, data)


def _completed(content: dict[str, Any], data: Departures) -> StationCovariance:
    """Add the units, the transform and the surface that the statistics are for."""
    frame = data.network.frame
    placed = frame.flat or content.keys() & {"origin", "variation"}
    content |= {
        "units": data.network.unit,
        "transform": to_store(data),
        "surface": frame.surface if placed else None,
    }
    return validated(StationCovariance, content)


def _obstacle(data: Departures) -> str | None:
    values, places = data.network.values, data.network.places.max() + 1
    if len(values) < FEWEST:
        return f"there are only {len(values)} usable reports, and it takes {FEWEST}"
    if places < FEWEST // 2:
        return (
            "all the stations are in one place"
            if places == 1
            else f"there are only {places} places"
        )
    if np.ptp(values) == 0 or np.ptp(data.omb, axis=1).max() <= 1e-9 * np.abs(data.latent).max():
        return "the field is constant"
    distinct, counts = np.unique(values[data.sides == 0], return_counts=True)
    if len(distinct) < FEWEST // 4 and data.sides.any():
        return (
            f"only {len(distinct)} different value(s) are not at the quantity's limit, such as "
            "zero rain"
        )
    if counts.max() > _MOST_TIED * len(values):  # all the rest would seem gross
        return f"{counts.max() / len(values):.0%} of the values are {distinct[counts.argmax()]:g}"
    return None


def _numbered(data: Departures, column: str | None, most: float) -> tuple[np.ndarray, list[str]]:
    if column is None:
        return np.zeros(len(data.sides), int), [""]
    numbers, labels = pd.factorize(group_labels(data.network.rows, column), sort=True)
    if len(labels) > most:
        raise InputError(f"`by={column!r}` makes {len(labels):,} groups, and the limit is {most}.")
    return numbers, list(labels)
