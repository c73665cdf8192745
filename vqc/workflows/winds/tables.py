"""Aircraft reports, points and routes from tables, in metres, seconds and m/s."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, columns, roles, times, units
from vqc.io.metadata import Metadata
from vqc.io.roles import Role, stated_unit
from vqc.io.table import Reading
from vqc.workflows.exclusions import reasons_to_leave_out
from vqc.workflows.sites import read_sites
from vqc.workflows.tables import TableLike, about, as_table, reading_notes, table_beside

_ROLES = {
    "u": Role("u uwind windu ucomponent eastwardwind", "m s-1"),
    "v": Role("v vwind windv vcomponent northwardwind", "m s-1"),
    "speed": Role("windspeed wspd ws ff speed", "m s-1"),
    "direction": Role("winddirection windfromdirection winddir wdir wd dd direction", "degree"),
    "u_background": Role("ubackground ub", "m s-1"),
    "v_background": Role("vbackground vb", "m s-1"),
    "altitude": Role("altitude alt pressurealtitude height elevation", "m"),
    "altitude_ft": Role(unit="m"),
    "altitude_m": Role(unit="m"),
    "aircraft": Role(
        "aircraft aircraftid icao icao24 tailnumber registration flight callsign station", text=True
    ),
    "route": Role("route routeid routename flight flightid callsign name station", text=True),
    "airspeed": Role("airspeed trueairspeed tas", "m s-1"),
    "time": Role("time starttime start"),
}
_OF_REPORTS = {name: role for name, role in _ROLES.items() if name not in ("route", "airspeed")}
_OF_TARGETS = {name: role for name, role in _ROLES.items() if name != "aircraft"}
_WITH_UNIT = {"altitude_ft": "ft", "altitude_m": "m"}
_LOWEST, _HIGHEST = -1000.0, 21000.0  # m
_LATEST = 1e11  # seconds: later than this, a number is something else
_SPEED_OF_SOUND = 340.0  # m/s
_FEWEST_ANGLES = 20  # distinct ones, before a narrow range of them counts as radians
_FEWEST_STUCK = 5  # reports


class Events(NamedTuple):
    """The place, time and background of each row of a table, with NaN for what it lacks."""

    table: pd.DataFrame
    positions: np.ndarray
    heights: np.ndarray
    times: np.ndarray | None
    background: np.ndarray | None

    @property
    def complete(self) -> np.ndarray:
        parts = [part for part in self[1:] if part is not None]
        return np.isfinite(np.column_stack(parts)).all(axis=1)


class WindReports(NamedTuple):
    events: Events
    winds: np.ndarray
    aircraft: np.ndarray  # a number for each report's
    left_out: np.ndarray  # why a report is not to be used, or ""


@dataclass(frozen=True)
class WindReader:
    """A reader of reports, points and routes. Its units apply where headings state none."""

    reading: Reading
    altitude_unit: str | None
    speed_unit: str | None
    direction: str
    notes: Notes = field(default_factory=Notes)
    _other_speed_units: dict[str, str] = field(default_factory=dict)  # by column, so far

    def __post_init__(self) -> None:
        for name, text, quantity, examples in (
            ("`altitude_unit`", self.altitude_unit, "length", "ft or m"),
            ("`speed_unit`", self.speed_unit, "speed", "m/s, kt or km/h"),
        ):
            if text and getattr(units.parse(text), "quantity", None) != quantity:
                raise InputError(f"{name} takes a unit such as {examples}, not {text!r}.")

    def reports(self, source: TableLike) -> WindReports:
        given = (self.reading.get("columns") or {}).items()
        own = {
            role: heading for role, heading in given if role in _OF_REPORTS or role not in _ROLES
        }
        table = _side_by_side(as_table(source, _OF_REPORTS, **self.reading | {"columns": own}))
        with about(table, "observations"):
            winds, events = self._winds(table), self._events(table)
            if events.times is None:
                roles.refuse_lack(table, "time")
            name = self._find(table, "aircraft")
        if name is None:
            self.notes.add(
                "no_aircraft_column",
                "No column names the aircraft, so each report stands alone: none is averaged, "
                "and their errors are taken as independent. The sds may be too small. Name that "
                "column with `columns`.",
            )
        known = np.full(len(table), -1)
        if name:
            known = pd.factorize(
                table[name].mask(table[name].isin(cells.MISSING_WORDS)), sort=True
            )[0]
        if name and (nameless := np.sum(known < 0)):
            self.notes.add(
                "unnamed_aircraft",
                f"{nameless:,} report(s) name no aircraft, so each stands alone. If they share "
                "one, the sds near them are too small.",
            )
        if (stuck := _stuck_at_zero(winds, known)).any():
            self.notes.add(
                "stuck_at_zero",
                f"Took {stuck.sum():,} wind(s) as missing, from aircraft that mostly report "
                "exactly zero.",
            )
        parts = (
            roles.candidates(table, n, _ROLES[n])[:1]
            for n in ("u", "v", "speed", "direction", "altitude")
        )
        reasons = reasons_to_leave_out(table, [n for own in parts for n in own], self.notes, True)
        winds = np.where((stuck | (reasons != ""))[:, None], np.nan, winds)
        aircraft = np.where(known < 0, -1 - np.arange(len(table)), known)
        return WindReports(events, winds, aircraft, reasons)

    def targets(self, source: TableLike) -> Events:
        table = _side_by_side(table_beside(source, self.reading, _OF_TARGETS))
        with about(table, "points"):
            return self._events(table)

    def route_columns(self, table: pd.DataFrame) -> tuple[pd.Series, np.ndarray]:
        """Each waypoint's route and airspeed."""
        if (airspeed := self._speeds(table, "airspeed")) is None:
            roles.refuse_lack(table, "airspeed")
        column = str(self._find(table, "airspeed"))
        if not (self.speed_unit or stated_unit(table, column)):
            if (airspeed > _SPEED_OF_SOUND).any():
                raise _no_speed_unit(column, "it would be supersonic in m/s")
            self.notes.add(
                "unit_assumed", f"Took {column!r} to be in m/s. In knots, call it airspeed_kt."
            )
        if name := self._find(table, "route"):
            return cells.as_integers(table[name]), airspeed
        if any(table[column].dtype.kind not in "fiuM" for column in table):
            roles.refuse_lack(table, "route")
        self.notes.add("one_route", "No column names the route, so all the waypoints make one.")
        return pd.Series("1", table.index), airspeed

    def _find(self, table: pd.DataFrame, name: str) -> str | None:
        return roles.resolve(table, {name: _ROLES[name]}).get(name)

    def _numbers(self, table: pd.DataFrame, column: str, role: str, unit: str | None) -> Any:
        self.notes.extend(n for n in reading_notes(table, column) if n not in self.notes)
        return roles.measured(table, column, _ROLES[role], unit)

    def _speeds(self, table: pd.DataFrame, *names: str) -> Any:
        found = [self._find(table, name) for name in names]
        if not all(found):
            return None
        speeds = [self._numbers(table, str(c), "speed", self.speed_unit or "m/s") for c in found]
        stated = {str(column): stated_unit(table, str(column)) for column in found}
        for column, unit in stated.items():
            if unit and getattr(units.parse(unit), "factor", 1) != 1:
                self._other_speed_units[column] = unit
        bare = [column for column, unit in stated.items() if not unit]
        if bare and self._other_speed_units and not self.speed_unit:
            column, unit = next(iter(self._other_speed_units.items()))
            raise _no_speed_unit(bare[0], f"{column!r} is in {unit}")
        return np.column_stack(speeds) if len(names) > 1 else speeds[0]

    def _winds(self, table: pd.DataFrame) -> np.ndarray:
        polar = {"speed", "direction"} & set(Metadata(table).named)
        if not polar and (winds := self._speeds(table, "u", "v")) is not None:
            return winds
        speed, bearing = self._speeds(table, "speed"), self._find(table, "direction")
        if speed is None or bearing is None:
            roles.refuse_lack(table, *(("speed", "direction") if polar else ("u", "v")))
        degrees = self._numbers(table, bearing, "direction", "degree")
        angles = np.unique(np.abs(degrees[np.isfinite(degrees)]))
        if len(angles) >= _FEWEST_ANGLES and angles[-1] < 6.3 and not stated_unit(table, bearing):
            raise InputError(
                f"column {bearing!r} never passes 2π, so it may be in radians. To state its unit, "
                f"call it {bearing}_rad or {bearing}_deg."
            )
        if (wrong := (speed < 0) | (np.abs(degrees) > 360)).any():
            self.notes.add(
                "impossible_winds",
                f"Took {wrong.sum():,} impossible speed(s) or direction(s) as missing.",
            )
        self.notes.add(
            "speed_and_direction",
            f"Took {self._find(table, 'speed')!r} as the wind's speed, and {bearing!r} as the "
            f"direction that it blows {self.direction}.",
        )
        speed = np.where(wrong, np.nan, -speed if self.direction == "from" else speed)
        angle = np.radians(degrees)
        return speed[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])

    def _events(self, table: pd.DataFrame) -> Events:
        self.notes.extend(n for n in reading_notes(table, "lat", "lon") if n not in self.notes)
        sites = read_sites(table, np.ones(len(table), bool), None, self.notes)
        positions = np.full((len(table), 3), np.nan)
        positions[sites.placed] = sites.only(sites.placed).positions
        time = self._find(table, "time")
        background = self._speeds(table, "u_background", "v_background")
        seconds = None if time is None else _seconds(table, time)
        return Events(table, positions, self._heights(table), seconds, background)

    def _heights(self, table: pd.DataFrame) -> np.ndarray:
        named = [(Metadata(table).named.get(name), unit) for name, unit in _WITH_UNIT.items()]
        column, unit = next((each for each in named if each[0]), (None, self.altitude_unit))
        if (column := column or self._find(table, "altitude")) is None:
            if "pressure" in table and Metadata(table).units.get("pressure") == "hPa":
                self.notes.add(
                    "pressure_altitude",
                    "Took the altitudes from `pressure`, by the standard atmosphere.",
                )
                return _pressure_altitude(table["pressure"].to_numpy(float))
            roles.refuse_lack(table, "altitude_ft")
        if column.lower() in ("height", "elevation") and not Metadata(table).is_plain:
            unit = "m"  # as those formats define it
        if not (unit or stated_unit(table, column)):
            raise InputError(
                f"column {column!r} may be in feet or in metres. Say `altitude_unit` ft or m, or "
                "call it altitude_ft or altitude_m."
            )
        heights = self._numbers(table, column, "altitude", unit)
        impossible = (heights < _LOWEST) | (heights > _HIGHEST)
        if impossible.mean() > 0.05:
            raise InputError(
                f"{impossible.sum():,} altitude(s) in {column!r} are outside {_LOWEST:g} to "
                f"{_HIGHEST:g} m. Check their unit."
            )
        if impossible.any():
            self.notes.add(
                "impossible_altitudes",
                f"Took {impossible.sum():,} impossible altitude(s) as missing.",
            )
        return np.where(impossible, np.nan, heights)


def _seconds(table: pd.DataFrame, column: str) -> np.ndarray:
    """Read a column of times as UTC seconds since 1970. Plain numbers are seconds already."""
    if table[column].dtype.kind not in "fiu":
        when = times.required(table, column)
    else:
        when = None if column in Metadata(table).units else times.as_times(table[column])
    if when is not None:
        return (when - pd.Timestamp(0)).dt.total_seconds().to_numpy(float)
    seconds = cells.numbers(table, column)
    if doubt := _not_seconds(table, column, seconds[np.isfinite(seconds)]):
        raise InputError(
            f"{column!r} is not in seconds: {doubt}. Write each time as 2017-01-11T12:30:00Z, or "
            "in seconds since 1970."
        )
    return seconds


def _not_seconds(table: pd.DataFrame, column: str, values: np.ndarray) -> str | None:
    unit = Metadata(table).units.get(column) or "s"
    if not re.fullmatch(r"(s|secs?|seconds?|utc)( since 1970\S*( 00\S*)?)?", unit.lower()):
        return f"its unit is {unit}"
    if not values.size:
        return None
    if np.abs(values).max() > _LATEST:
        return f"it reaches {np.abs(values).max():g}"
    if np.any(values % 1) and np.ptp(values) < 10 and 30_000 < values[0] < 70_000:
        return "it looks like a spreadsheet's days"
    if values.max() < 1e6 and "date" in map(columns.key, table):
        return "the date is in another column"
    return None


def _pressure_altitude(pressure: np.ndarray) -> np.ndarray:
    """The altitude in m of a pressure in hPa, in ICAO's standard atmosphere."""
    pressure = np.where(pressure > 0, pressure, np.nan)
    troposphere = 44_330.8 * (1 - (pressure / 1013.25) ** 0.190263)
    return np.where(pressure > 226.32, troposphere, 11_000 + 6341.6 * np.log(226.32 / pressure))


def _no_speed_unit(column: str, doubt: str) -> InputError:
    return InputError(
        f"column {column!r} states no unit, and {doubt}. Say `speed_unit` kt or m/s, or put the "
        f"unit in its heading: {column}_kt."
    )


def _stuck_at_zero(winds: np.ndarray, aircraft: np.ndarray) -> np.ndarray:
    """Find the zeros of aircraft that mostly report zero, which quality control would accept."""
    zero = pd.Series((winds == 0).all(axis=1))
    own = zero.groupby(aircraft)
    stuck = zero & (own.transform("sum") >= _FEWEST_STUCK) & (own.transform("mean") > 0.5)
    return stuck.to_numpy() & (aircraft >= 0) & (zero.mean() < 0.5)


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a row for each component, as GSI's files have, into a row for each report."""
    if not {"variable", "profile", "value"} <= set(table) or "u" not in set(table["variable"]):
        return table
    u, v = (table[table["variable"] == name].drop_duplicates("profile") for name in "uv")
    if len(u) + len(v) < table["variable"].isin(["u", "v"]).sum():
        raise InputError(
            f"{Metadata(table).path}: a profile has several winds, not one pair. Keep one "
            "level with `where`, or put u and v in columns of their own."
        )
    v = v.set_index("profile").reindex(u["profile"]).set_axis(u.index)
    paired = u.drop(columns=["variable", "value", "omb", "oma"], errors="ignore")
    paired = paired.assign(u=u["value"], v=v["value"])
    if "omb" in table:
        paired = paired.assign(
            u_background=paired["u"] - u["omb"], v_background=paired["v"] - v["omb"]
        )
    unit = Metadata(table).units.get("value")
    stated = {name: unit for name in ("u", "v", "u_background", "v_background") if unit}
    Metadata(paired).units |= stated
    return paired
