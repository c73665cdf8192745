"""The rows of a table that a station analysis can use, and why it cannot use the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, roles
from vqc.io.metadata import Metadata
from vqc.io.selection import selected
from vqc.io.table import Reading
from vqc.spatial.neighbours import nearest
from vqc.workflows.arithmetic import BITS
from vqc.workflows.exclusions import COPY, FLAGGED, reasons_to_leave_out
from vqc.workflows.frames import Frame
from vqc.workflows.sites import Sites, elevation_column
from vqc.workflows.stations.reports.layers import check_one_field
from vqc.workflows.stations.reports.timeline import Timeline
from vqc.workflows.stations.settings import MeanOptions
from vqc.workflows.tables import TableLike, about, as_table, reading_notes

_RESOLUTION = 0.01  # km, within which two positions on the sphere are one
_PLANE_RESOLUTION = 1e-6  # of a plane's width, for its unit may be anything
_MOST_ROUNDING = 0.003  # of the gaps between stations or times; the analysis moves by about as much


@dataclass
class Network:
    table: pd.DataFrame
    column: str
    unit: str | None
    all_sites: Sites
    all_values: np.ndarray
    reason: np.ndarray  # why each row was left out; empty for the rest
    frame: Frame
    timeline: Timeline | None = None  # if time is an axis

    @property
    def usable(self) -> np.ndarray:
        return self.reason == ""

    @property
    def sites(self) -> Sites:
        return self.all_sites.only(self.usable)

    @property
    def values(self) -> np.ndarray:
        return self.all_values[self.usable]

    @property
    def left_out(self) -> dict[str, int]:
        return dict(Counter(self.reason[~self.usable].tolist()))

    @property
    def rows(self) -> pd.DataFrame:
        return self.table[self.usable]

    @property
    def resolution(self) -> float:
        if not self.frame.flat:
            return _RESOLUTION
        return _PLANE_RESOLUTION * np.ptp(self.sites.positions, axis=0).max() or 1.0

    @property
    def places(self) -> np.ndarray:
        """A number for each usable row's position."""
        rounded = pd.DataFrame(np.round(self.sites.positions / self.resolution) + 0.0)
        return rounded.groupby(list(rounded), sort=False).ngroup().to_numpy()

    @property
    def stations(self) -> np.ndarray:
        """A number for each usable row's station: by its name, or else by its position."""
        if "station" not in self.table or self.rows["station"].is_unique:
            return self.places
        numbers = pd.factorize(self.rows["station"])[0]
        return pd.factorize(np.where(numbers < 0, -1 - self.places, numbers))[0]

    def bits_needed(self, notes: Notes) -> int:
        """The precision asked for; or 64 if 32 would blur the stations' positions or times."""
        if BITS.get() == 64:
            return 64
        sites = self.sites
        places, largest = sites.positions[np.unique(self.places, return_index=True)[1]], 0.0
        if len(places) > 1:
            largest = np.abs(places).max() / np.median(nearest(places, places, 2)[0][:, 1])
        if self.timeline is not None and sites.time is not None:
            largest = max(largest, np.abs(sites.time).max() / self.timeline.step)
        if largest * np.finfo(np.float32).eps / 2 <= _MOST_ROUNDING:
            return 32
        notes.add(
            "double_precision",
            "Computed in 64 bits, because 32 cannot resolve the stations' positions or times.",
        )
        return 64

    def stations_at(self, table: pd.DataFrame, sites: Sites) -> np.ndarray:
        """The station that each point is, by its name or its position; −1 if it is none."""
        assert self.sites.station is not None
        found = np.full(len(table), -1)
        distance, row = nearest(self.sites.positions, sites.only(sites.placed).positions)
        found[sites.placed] = np.where(distance <= self.resolution, self.sites.station[row], -1)[
            :, 0
        ]
        if "station" in table and "station" in self.table:
            known = dict(zip(self.rows["station"], self.sites.station, strict=True))
            named = table["station"].astype(object).map(known, na_action="ignore").to_numpy(float)
            found = np.where(np.isnan(named), found, named).astype(int)
        return found

    def find_timeline(self, apart: Sequence[str], asked: bool) -> Timeline | None:
        """The rows' timeline. None if they are of one time, or their times are kept `apart`."""
        with about(self.table, "observations"):
            named = {roles.find(self.table, name) for name in apart}
        if named & {"time", *Metadata(self.table).derived.get("time", [])}:
            return None
        return Timeline.of(self.rows, self.stations, asked) if "time" in self.table else None

    def take_time_as_an_axis(self, timeline: Timeline) -> None:
        time, station = np.full(len(self.table), np.nan), np.full(len(self.table), -1)
        time[self.usable], station[self.usable] = timeline.read(self.rows["time"]), self.stations
        self.timeline = timeline
        self.all_sites = self.all_sites._replace(time=time, station=station)
        self.leave_out(np.isnan(time[self.usable]), "missing time")

    def check_one_field(self, apart: Sequence[str], notes: Notes, cases: str | None) -> None:
        apart = [*apart, *["time"] * (self.timeline is not None)]
        with about(self.table, "observations"):
            check_one_field(self.rows, self.places, self.column, apart, notes, cases)
            self.unit = self.unit or roles.unit_of(self.rows, self.column)

    def leave_out(self, marked: np.ndarray, reason: str) -> None:
        """Leave out those that are marked, of the rows usable so far."""
        self.reason[np.flatnonzero(self.usable)[marked]] = reason
        if not self.usable.any():
            counts = ", ".join(f"{count:,} {why}" for why, count in self.left_out.items())
            with about(self.table, "observations"):
                raise InputError(f"no usable row is left: {counts}.")


def read_network(
    source: TableLike,
    value: str,
    around: MeanOptions,
    points: pd.DataFrame | None,
    notes: Notes,
    **reading: Unpack[Reading],
) -> Network:
    """Read the stations. `points` is the table at which the analysis is wanted."""
    where, used_only = reading.pop("where", ()), reading.pop("used_only", False)
    table = as_table(source, {}, value, **reading)
    with about(table, "observations"):
        column = roles.find(table, value)
        chosen = selected(table, where, used_only)
        values = np.full(len(table), np.nan)
        values[chosen] = cells.numbers(table[chosen], column)
        frame = Frame.of(table, around.crs, points)
        axes = frame.columns_in(table) or ("lat", "lon")
        if column in axes and frame.flat:
            raise InputError(f"{column!r} is taken as a coordinate, so it cannot be the value too.")
        heights = elevation_column(table, column) if around.elevation else None
        notes += reading_notes(table, column, *axes, heights)
        sites = frame.read(table, chosen, heights, notes)
    if frame.lengths != "km":
        notes.add(
            "unscaled_plane",
            f"{' and '.join(axes)} state no unit, so lengths are in their own, not in km.",
        )
    network = Network(table, column, None, sites, values, np.full(len(table), "", object), frame)
    network.leave_out(~chosen, "not selected")
    network.leave_out(~np.isfinite(network.values), "missing value")
    network.leave_out(~network.sites.placed, "missing position")
    reasons = reasons_to_leave_out(network.rows, [column], notes, located=True)
    for reason in (COPY, FLAGGED):
        network.leave_out(reasons == reason, reason)
        reasons = reasons[reasons != reason]
    return network
