"""From a table of waypoints to the time of each flight."""

from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import columns
from vqc.winds import Route, WindField, fly
from vqc.workflows.tables import about
from vqc.workflows.winds.frame import Frame
from vqc.workflows.winds.tables import Events, WindReader


def flight_times(
    events: Events, reader: WindReader, field: WindField, frame: Frame, record: Any
) -> pd.DataFrame:
    events, flights = frame.placed(events, "waypoint"), []
    with about(events.table, "routes"):
        names, airspeed = reader.route_columns(events.table)
        times, background = np.asarray(events.times), np.asarray(events.background)
        lacking = ~events._replace(times=None).complete | names.isna().to_numpy()
        if lacking.any():
            place = columns.place(events.table, events.table.index[lacking.argmax()])
            raise InputError(f"{place}: a waypoint lacks its route, place or background.")
        for name, rows in names.groupby(names, sort=False).indices.items():
            _check_route(str(name), rows, times[rows], airspeed[rows], frame.notes)
            speeds = pd.Series(airspeed[rows]).ffill().to_numpy()
            where = events.positions[rows], events.heights[rows]
            route = Route(*where, speeds, times[rows[0]], name=str(name))
            if frame.profile is None:
                wind = np.column_stack([route.along(part) for part in background[rows].T])
            else:
                wind = frame.profile(route.heights)
            flight = fly(route, field, wind)._asdict()
            flights.append({"route": name, "length": route.lengths.sum(), **flight, "row": rows[0]})
    table = pd.DataFrame(flights).sort_values("row", ignore_index=True).drop(columns="row")
    table.attrs = {"units": {"length": "km"} | dict.fromkeys(table.columns[2:], "s"), **record}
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
