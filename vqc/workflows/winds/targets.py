"""A wind analysis where it is wanted: at points, and along routes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import ComputationError, InputError
from vqc.io import columns
from vqc.kernels.wind import wind_points
from vqc.winds import Route, WindField, fly
from vqc.workflows.results import extended, stamped
from vqc.workflows.tables import about, file_name
from vqc.workflows.winds.tables import Events, WindReader

_STALE = 6 * 3600.0  # s
_BEYOND_PROFILE = 1000.0  # m
_UNINFORMED = 0.99  # of the background's sd


@dataclass(frozen=True)
class Coverage:
    """The reports' times and heights, and their mean profile if it is the background."""

    times: np.ndarray
    heights: np.ndarray
    profile: Callable[[np.ndarray], np.ndarray] | None
    notes: Notes

    @property
    def epoch(self) -> float:
        return float(np.median(self.times))

    @property
    def kind(self) -> str:
        return "given" if self.profile is None else "profile"

    def background(self, events: Events) -> Any:
        return events.background if self.profile is None else self.profile(events.heights)

    def placed(self, events: Events, noun: str) -> Events:
        """Give the events a background and times from the epoch, and note any outside."""
        if (times := events.times) is None:
            self.notes.add(
                "time_assumed", f"The {noun}s have no time, so they take that of the last report."
            )
            times = np.full(len(events.heights), self.times.max())
        outside = _outside(times, self.times, _STALE)
        if outside:
            self.notes.add(
                "outside_times", f"{outside:,} {noun}(s) are over six hours from the reports."
            )
        if self.profile and (outside := _outside(events.heights, self.heights, _BEYOND_PROFILE)):
            self.notes.add(
                "outside_heights",
                f"{outside:,} {noun}(s) are over 1 km above or below every report. The background "
                "there is a guess, and the sd too small.",
            )
        if self.profile and events.background is not None:
            self.notes.add(
                "background_unused",
                f"The {noun}s' background is not used. It needs u_background and v_background in "
                "the reports and in every other table.",
            )
        return events._replace(times=times - self.epoch, background=self.background(events))

    def note_unreached(self, share_of_sd: pd.Series, noun: str) -> None:
        if count := int((share_of_sd > _UNINFORMED).sum()):
            self.notes.add(
                "unreached",
                f"{count:,} {noun}(s) are too far from the reports, in place or time, to gain from "
                "them, so have only the background."
                + " That is the reports' own mean profile, which may not hold there."
                * (self.profile is not None),
            )


def _outside(values: np.ndarray, known: np.ndarray, margin: float) -> int:
    return int(np.sum((values < known.min() - margin) | (values > known.max() + margin)))


def winds_at(
    events: Events, field: WindField, coverage: Coverage, record: dict[str, Any]
) -> pd.DataFrame:
    events = coverage.placed(events, "point")
    rows, found = events.complete, np.full((len(events.heights), 4), np.nan)
    if not rows.any():
        raise InputError(f"{file_name(events.table) or 'at'}: no point has a time and a place.")
    if not rows.all():
        coverage.notes.add(
            "incomplete_points",
            f"{(~rows).sum():,} point(s) lack a value, so they have no analysis.",
        )
    positions, heights, times, background = (np.asarray(part)[rows] for part in events[1:])
    increment, sd = field.at(wind_points(positions, heights, times))
    if not np.isfinite(increment + sd).all():
        raise ComputationError(
            "The analysis is not finite everywhere. Raise obs_sd in the file of the `covariance`."
        )
    found[rows] = np.hstack([background + increment, sd])
    added = dict(zip(("u_analysis", "v_analysis", "u_sd", "v_sd"), found.T, strict=True))
    return extended(events.table, added, dict.fromkeys(added, "m s-1"), record)


def flight_times(
    events: Events, reader: WindReader, field: WindField, coverage: Coverage, record: dict[str, Any]
) -> pd.DataFrame:
    events, flights = coverage.placed(events, "waypoint"), []
    with about(events.table, "routes"):
        names, airspeed = reader.route_columns(events.table)
        times, background = np.asarray(events.times), np.asarray(events.background)
        lacking = ~events._replace(times=None).complete | names.isna().to_numpy()
        if lacking.any():
            place = columns.place(events.table, events.table.index[lacking.argmax()])
            raise InputError(f"{place}: a waypoint lacks its route, place or background.")
        for name, rows in names.groupby(names, sort=False).indices.items():
            _check_route(str(name), rows, times[rows], airspeed[rows], coverage.notes)
            speeds = pd.Series(airspeed[rows]).ffill().to_numpy()
            where = events.positions[rows], events.heights[rows]
            route = Route(*where, speeds, times[rows[0]], name=str(name))
            if coverage.profile is None:
                wind = np.column_stack([route.along(part) for part in background[rows].T])
            else:
                wind = coverage.profile(route.heights)
            flight = fly(route, field, wind)._asdict()
            flights.append({"route": name, "length": route.lengths.sum(), **flight, "row": rows[0]})
    table = pd.DataFrame(flights).sort_values("row", ignore_index=True).drop(columns="row")
    stamped(table, record, {"length": "km"} | dict.fromkeys(table.columns[2:], "s"))
    return table


def _check_route(
    name: str, rows: np.ndarray, times: np.ndarray, airspeed: np.ndarray, notes: Notes
) -> None:
    if np.isnan(times[0]) or np.isnan(airspeed[0]):
        raise InputError(f"Route {name} needs a time and an airspeed at its first waypoint.")
    if (np.diff(rows) > 1).any():
        raise InputError(
            f"Route {name} starts again after another. Keep a route's waypoints together, and "
            "give each flight its own name."
        )
    intervals = np.diff(times[~np.isnan(times)])
    if (intervals < 0).any():
        raise InputError(f"Route {name} goes back in time. List its waypoints in the order flown.")
    if intervals.any() and all(note.kind != "later_times_unused" for note in notes):
        notes.add(
            "later_times_unused",
            "Only the first time of each route is used. Rows of one name make one flight.",
        )
