"""Positions and elevations from a table, checked."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, columns, units
from vqc.spatial.sphere import positions

_OTHER_ELEVATIONS = ("altitude", "alt", "height", "hgt", "z")
# As BUFR, CF and the weather services spell it out.
_HEIGHT_OF_STATION = re.compile(
    r"((station|stn|site|surface|ground)(height|hgt|alt|altitude|elev|elevation)"
    r"|(height|altitude|elevation)(ofstation(ground)?|(?=above|a?msl|asl)))"
    r"(above(mean)?sealevel|a?msl|asl)?"
)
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
    stems = {columns.stem(name): name for name in table}
    spelt_out = [name for stem, name in stems.items() if _HEIGHT_OF_STATION.fullmatch(stem)]
    names = ["elevation"] * ("elevation" in table) + spelt_out
    names += [stems[stem] for stem in _OTHER_ELEVATIONS if stem in stems]
    return next((name for name in names if name != value), None)


def read_sites(table: pd.DataFrame, rows: np.ndarray, elevation: str | None, notes: Notes) -> Sites:
    """The site of every row. Those that `rows` leaves out are not checked, and have no position."""
    columns.require(table, "lat", "lon")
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
        stated = table.attrs["units"].get(elevation)
        unit, metre = units.parse(stated), units.parse("m")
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
