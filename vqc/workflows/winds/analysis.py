"""From aircraft reports to winds at points, and to flight times along routes."""

from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from vqc._core.checks import one_of
from vqc._core.records import record
from vqc.costs.penalties import GrossError
from vqc.errors import ComputationError, InputError
from vqc.io.source import PathLike
from vqc.io.table import Reading
from vqc.kernels.wind import wind_points
from vqc.winds import TrackAverages, WindField, analyse, average_tracks
from vqc.winds.profile import fit_profile
from vqc.workflows.arithmetic import NEIGHBOURS, computing
from vqc.workflows.results import JobResult, extended, provenance
from vqc.workflows.tables import TableLike, file_name
from vqc.workflows.winds.covariance import (
    GROSS_PROBABILITY,
    GROSS_RANGE,
    WindCovariance,
    tune_winds,
)
from vqc.workflows.winds.tables import Events, WindReader
from vqc.workflows.winds.targets import Coverage, flight_times, winds_at


@record
class WindAnalysis(JobResult):
    """The result of `analyse_winds`.

    Attributes:
        points: The rows of `at`, with `u_analysis`, `v_analysis`, `u_sd` and `v_sd`.
        routes: Each route's `time` and `time_sd` in seconds, and the same for the background.
        report: Every report, with its departures, `p_gross` and `status`.
        averages: The averages along the tracks, which are what was analysed.
        covariance: The error statistics, as given or as tuned.
        summary: Counts, the settings used, and `notes` on whatever was assumed or repaired.
    """

    points: pd.DataFrame | None
    routes: pd.DataFrame | None
    report: pd.DataFrame
    averages: pd.DataFrame
    covariance: WindCovariance
    summary: dict[str, Any]

    _figure = "vqc.plots.winds:wind_analysis"

    def _table(self) -> pd.DataFrame:
        return next(each for each in (self.points, self.routes, self.report) if each is not None)


def analyse_winds(
    observations: TableLike,
    *,
    at: TableLike | None = None,
    routes: TableLike | None = None,
    covariance: WindCovariance | PathLike | None = None,
    qc: Literal["varqc", "none"] = "varqc",
    duration: float = 60.0,
    altitude_unit: str | None = None,
    speed_unit: str | None = None,
    direction: Literal["from", "to"] = "from",
    **reading: Unpack[Reading],
) -> WindAnalysis:
    """Analyse aircraft winds in space and time, or predict flight times. This is `vqc winds`.

    It is the system that Purser (1989) proposed, with quality control.

    Args:
        observations: A file or a DataFrame of times, positions, altitudes, winds and aircraft.
        at: A table of points and times to analyse at.
        routes: A table of waypoints in order, with `route`, `airspeed`, and a `time` for the first.
        covariance: The error statistics, or their file. By default they are tuned.
        qc: The quality control: "varqc" or "none".
        duration: The most seconds of a track that are averaged into one observation.
        altitude_unit: "ft" or "m", for any column of altitudes whose heading states no unit. There
            is no default.
        speed_unit: The unit of speeds whose headings state none: m/s by default.
        direction: Whether a column of directions says where the wind blows "from", or "to".
        reading: Options of `vqc.io.read_table`. `columns` also takes the names of the wind's
            columns.

    >>> import pandas as pd, vqc
    >>> at = pd.DataFrame({"time": "2024-01-01", "lat": 52, "lon": [4, 5], "altitude_m": 9000})
    >>> reports = at.assign(u=20.0, v=0.0, aircraft=["A", "B"])
    >>> scales = [{"sd": 5, "length_scale": 200, "vertical_scale": 1000}]
    >>> covariance = vqc.workflows.WindCovariance(obs_sd=1, scale=scales)
    >>> result = vqc.workflows.analyse_winds(reports, at=at, covariance=covariance)
    >>> print(result.points["u_analysis"].round().tolist())
    [20.0, 20.0]
    """
    one_of(qc, "`qc`", ("varqc", "none"))
    one_of(direction, "`direction`", ("from", "to"))
    model = WindCovariance.read(covariance) if file_name(covariance) else covariance  # type: ignore[arg-type]
    assert model is None or isinstance(model, WindCovariance)
    reader = WindReader(reading, altitude_unit, speed_unit, direction)
    notes = reader.notes
    reports, winds, aircraft, left_out = reader.reports(observations)
    targets = {
        name: reader.targets(x) for name, x in (("at", at), ("routes", routes)) if x is not None
    }
    if reports.background is not None and any(x.background is None for x in targets.values()):
        notes.add(
            "background_unused",
            "The points or routes have no u_background and v_background, so the reports' "
            "background is not used. A profile is fitted instead.",
        )
        reports = reports._replace(background=None)
    usable = reports.complete & np.isfinite(winds).all(axis=1)
    if not usable.any() or reports.times is None:
        name = file_name(observations) or "observations"
        raise InputError(f"{name}: no report has a time, a place and a wind.")
    times, heights = reports.times[usable], reports.heights[usable]
    profile = fit_profile(winds[usable], heights, aircraft[usable])
    coverage = Coverage(times, heights, profile if reports.background is None else None, notes)
    omb = winds - coverage.background(reports)
    if model and model.background not in (None, coverage.kind):
        notes.add(
            "other_background",
            "The covariance's sds may not suit, as it was tuned against another kind of "
            f"background. It has background = {model.background!r}; here it is {coverage.kind!r}.",
        )
    if model is None or qc == "none":  # a tuning must not meet gross errors
        screen = None if model else GrossError(GROSS_PROBABILITY, 1 / GROSS_RANGE)
    else:
        screen = model.penalty()

    with computing(NEIGHBOURS * len(times)) as device:
        where = reports.positions[usable], heights, times - coverage.epoch, aircraft[usable]
        tracks = average_tracks(omb[usable], *where, screen, duration=duration)
        if tuned := model is None:
            model, tuning = tune_winds(tracks, profile, coverage.kind)
            model.record["observations"] = file_name(observations) or "a DataFrame"
            if not tuning.converged:
                notes.add("not_converged", f"The tuning did not converge. {tuning.message}")
        assert model is not None
        if qc == "none" and tuned:
            tracks = average_tracks(omb[usable], *where, duration=duration)
        field = _analyse(tracks, model, qc)
        settings = {
            "observations": file_name(observations),
            "covariance": file_name(covariance),
            "at": file_name(at),
            "routes": file_name(routes),
            "background": coverage.kind,
            "qc": qc,
            "duration": duration,
            "altitude_unit": altitude_unit,
            "speed_unit": speed_unit,
            "direction": direction,
            **reading,
        }
        statistics = model.model_dump(exclude={"record", "format_version", "background"})
        record = provenance(settings | statistics, observations, at, routes, covariance)
        points = None if at is None else winds_at(targets["at"], field, coverage, record)
        flights = (
            None
            if routes is None
            else flight_times(targets["routes"], reader, field, coverage, record)
        )
    if points is not None:
        background_sd = np.linalg.norm([scale.sd for scale in model.scale])
        coverage.note_unreached(points["u_sd"] / background_sd, "point")
    if flights is not None:
        coverage.note_unreached(flights["time_sd"] / flights["background_time_sd"], "route")
    report = _report(reports, usable, left_out, omb, tracks, field, record)
    counts = report["status"].value_counts()
    if counts.get("rejected", 0) > 0.25 * usable.sum():
        notes.add(
            "many_rejected",
            "Over a quarter of the reports were rejected. Check the units and the covariance.",
        )
    summary = {
        "rows": len(report),
        **{name: int(counts.get(name, 0)) for name in ("accepted", "rejected", "incomplete")},
        "aircraft": len(np.unique(aircraft[aircraft >= 0])),
        "averages": len(tracks.counts),
        "averages_rejected": int(np.sum(~(field.p_gross <= 0.5))),
        "tuned": tuned,
        "device": device,
        "units": "m s-1",
        "settings": provenance(settings)["settings"],
        **statistics,
        "notes": list(notes),
    }
    return WindAnalysis(
        points, flights, report, _averages(tracks, field, profile, coverage), model, summary
    )


def _analyse(tracks: TrackAverages, model: WindCovariance, qc: str) -> WindField:
    field = analyse(
        model.background_kernel(),
        wind_points(tracks.positions, tracks.heights, tracks.times, tracks.sources),
        tracks.winds,
        model.average_sds(tracks.counts),
        model.penalty() if qc == "varqc" else None,
        shared=model.aircraft_kernel(),
    )
    if not field.converged:
        raise ComputationError(f"The quality control did not converge. {field.message}")
    return field


def _report(
    reports: Events,
    usable: np.ndarray,
    left_out: np.ndarray,
    omb: np.ndarray,
    tracks: TrackAverages,
    field: WindField,
    record: dict[str, Any],
) -> pd.DataFrame:
    p_gross = np.full(len(usable), np.nan)
    p_gross[usable] = 1 - (1 - tracks.p_gross) * (1 - np.nan_to_num(field.p_gross)[tracks.segments])
    status = np.where(usable, np.where(p_gross > 0.5, "rejected", "accepted"), "incomplete")
    status = np.where(left_out == "", status, left_out)
    added = {"u_omb": omb[:, 0], "v_omb": omb[:, 1], "p_gross": p_gross, "status": status}
    return extended(reports.table, added, {"u_omb": "m s-1", "v_omb": "m s-1"}, record)


def _averages(
    tracks: TrackAverages, field: WindField, profile: Any, coverage: Coverage
) -> pd.DataFrame:
    x, y, z = tracks.positions.T
    mean = profile(tracks.heights).T
    return pd.DataFrame(
        {
            "time": pd.to_datetime(tracks.times + coverage.epoch, unit="s"),
            "lat": np.degrees(np.arctan2(z, np.hypot(x, y))),
            "lon": np.degrees(np.arctan2(y, x)),
            "altitude_m": tracks.heights,
            "n": tracks.counts,
            "u_profile": mean[0],
            "v_profile": mean[1],
            "u_omb": tracks.winds[:, 0],
            "v_omb": tracks.winds[:, 1],
            "p_gross": np.nan_to_num(field.p_gross, nan=1),
        }
    )
