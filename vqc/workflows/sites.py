"""Positions and elevations from a table, checked."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, columns, roles, units
from vqc.io.metadata import Metadata
from vqc.io.roles import Role
from vqc.spatial.sphere import positions

_SEA_LEVEL = "(above(mean)?sealevel|a?msl|asl)"
_ELEVATION = Role(
    # As BUFR, CF and the weather services spell it out; then the words that may mean more.
    f"(station|stn|site|surface|ground)(height|hgt|alt|altitude|elev|elevation){_SEA_LEVEL}? "
    f"(height|altitude|elevation)(ofstation(ground)?{_SEA_LEVEL}?|{_SEA_LEVEL}) "
    "altitude alt height hgt z",
    "m",
)
PLANE = {
    "x": Role(r"(utm|coord)?(x|east(ing)?)(coord\w*|utm\w*|k?m)?"),
    "y": Role(r"(utm|coord)?(y|north(ing)?)(coord\w*|utm\w*|k?m)?"),
}
LOWEST, HIGHEST = -450.0, 8900.0  # land, in metres


class Sites(NamedTuple):
    lat: np.ndarray
    lon: np.ndarray
    elevation: np.ndarray  # NaN where it is not known
    plane: np.ndarray | None = None  # rows of x and y as lengths, if distances are measured there
    time: np.ndarray | None = None  # if time is an axis
    station: np.ndarray | None = None  # a number for each that has an effect of its own; or −1
    covariates: np.ndarray | None = None

    @property
    def placed(self) -> np.ndarray:
        if self.plane is not None:
            return np.isfinite(self.plane).all(axis=1)
        return np.isfinite(self.lat) & np.isfinite(self.lon)

    @property
    def positions(self) -> np.ndarray:
        if self.plane is not None:
            return np.pad(self.plane, ((0, 0), (0, 1)))
        return positions(self.lat, self.lon)

    def only(self, rows: np.ndarray) -> "Sites":
        return Sites._make(None if column is None else column[rows] for column in self)


def elevation_column(table: pd.DataFrame, value: str | None = None) -> str | None:
    if "elevation" in table and value != "elevation":
        return "elevation"
    return next(iter(roles.candidates(table, "elevation", _ELEVATION, [value])), None)


def _require_degrees(table: pd.DataFrame) -> None:
    if not (lacking := [name for name in ("lat", "lon") if name not in table]):
        return
    plane = [name for role in PLANE.values() for name in role.fitting(table)]
    sizes = table[plane].apply(pd.to_numeric, errors="coerce").abs().max()
    lengths = [units.parse(Metadata(table).units.get(name)) for name in plane]
    if len(plane) > 1 and (sizes.max() > 360 or any(u and u.quantity == "length" for u in lengths)):
        raise InputError(
            f"{' and '.join(plane[:2])} are projected coordinates, not degrees. Convert them to "
            "columns lat and lon, for instance with pyproj."
        )
    alike = any(re.search("lat|lon", columns.key(name)) for name in table)
    if "station" in table and not (plane or alike):
        raise InputError(
            "it has no positions. Join them by station from another file with `positions`, or "
            f"name them with `columns={{'lat': NAME}}`. The columns are {columns.listed(table)}."
        )
    roles.refuse_lack(table, *lacking)


def read_sites(table: pd.DataFrame, rows: np.ndarray, elevation: str | None, notes: Notes) -> Sites:
    """The site of every row. Those that `rows` leaves out are not checked, and have no position."""
    _require_degrees(table)
    lat, lon = (np.where(rows, cells.numbers(table, name), np.nan) for name in ("lat", "lon"))
    for name, values, limit in (("latitude", lat, 90), ("longitude", lon, 360)):
        if (wrong := np.abs(values) > limit).any():
            raise InputError(
                f"{columns.place(table, table.index[wrong.argmax()])}: {name} {values[wrong][0]:g} "
                f"is not between -{limit} and {limit} ({wrong.sum()} such row(s)). Correct it, or "
                "check that they are degrees, not projected, and are not swapped."
            )
    return Sites(lat, lon, read_elevations(table, rows, elevation, notes))


def read_elevations(
    table: pd.DataFrame, rows: np.ndarray, elevation: str | None, notes: Notes
) -> np.ndarray:
    height = np.full(len(table), np.nan)
    if elevation is not None:
        height[rows] = cells.numbers(table[rows], elevation)
        stated = Metadata(table).units.get(elevation)
        unit, metre = units.parse_among_words(stated, "length"), units.parse(_ELEVATION.unit)
        if unit and metre and units.conversion(unit, metre):
            height = units.convert(height, unit, metre)
        elif unit:
            notes.add(
                "not_an_elevation",
                f"Column {elevation!r} is in {stated}, so it is no elevation.",
                name=elevation,
            )
            height[:] = np.nan
        elif elevation != "elevation" or stated:
            notes.add(
                "elevation_column",
                f"Took column {elevation!r} as the elevation, in metres.",
                name=elevation,
            )
        if (impossible := (height < LOWEST) | (height > HIGHEST)).any():
            notes.add(
                "impossible_elevations",
                f"Took {impossible.sum():,} elevation(s) outside {LOWEST:g} to {HIGHEST:g} m as "
                "unknown.",
                count=int(impossible.sum()),
            )
            height[impossible] = np.nan
    return height
