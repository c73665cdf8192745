"""Positions and elevations from a table, checked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import cells, columns, units
from vqc.spatial.sphere import positions

_OTHER_ELEVATIONS = ("altitude", "alt", "height", "z")
_LOWEST, _HIGHEST = -450.0, 8900.0  # land, in metres


class Sites(NamedTuple):
    lat: np.ndarray
    lon: np.ndarray
    elevation: np.ndarray  # NaN where it is not known

    @property
    def placed(self) -> np.ndarray:
        return np.isfinite(self.lat) & np.isfinite(self.lon)

    @property
    def positions(self) -> np.ndarray:
        return positions(self.lat, self.lon)

    def only(self, rows: np.ndarray) -> "Sites":
        return Sites(*(column[rows] for column in self))


def elevation_column(table: pd.DataFrame, value: str | None = None) -> str | None:
    by_key = {columns.key(n.removesuffix(columns.split_unit(n)[1] or "")): n for n in table}
    names = ["elevation" if "elevation" in table else None, *map(by_key.get, _OTHER_ELEVATIONS)]
    return next((name for name in names if name and name != value), None)


def read_sites(
    table: pd.DataFrame, rows: np.ndarray, elevation: str | None, notes: list[str]
) -> Sites:
    """The site of every row. Those that `rows` leaves out are not checked, and have no position."""
    columns.require(table, "lat", "lon")
    lat, lon = (np.where(rows, cells.numbers(table, name), np.nan) for name in ("lat", "lon"))
    for name, values, limit in (("latitude", lat, 90), ("longitude", lon, 360)):
        if (wrong := np.abs(values) > limit).any():
            raise InputError(
                f"{columns.place(table, table.index[wrong.argmax()])}: {name} {values[wrong][0]:g} "
                f"is not between -{limit} and {limit} ({wrong.sum()} such row(s)). Correct it, or "
                "check that latitude and longitude are not swapped."
            )
    height = np.full(len(table), np.nan)
    if elevation is not None:
        height[rows] = cells.numbers(table[rows], elevation)
        unit = units.parse(table.attrs["units"].get(elevation))
        if unit and unit.quantity == "length":
            height = height * unit.factor
        elif elevation != "elevation":
            notes.append(f"Took column {elevation!r} as the elevation, in metres.")
        if (impossible := (height < _LOWEST) | (height > _HIGHEST)).any():
            notes.append(
                f"Took {impossible.sum():,} elevation(s) outside {_LOWEST:g} to {_HIGHEST:g} m as "
                "unknown."
            )
            height[impossible] = np.nan
    return Sites(lat, lon, height)
