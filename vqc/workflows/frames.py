"""Where a job's positions lie: on the sphere, or on a plane that a CRS may tie to the Earth."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, roles, units
from vqc.io.libraries import xr
from vqc.io.metadata import Metadata
from vqc.io.netcdf.cf import is_in_degrees, projected, unprojected
from vqc.spatial.sphere import KM_PER_DEGREE, around
from vqc.workflows.sites import PLANE, Sites, read_elevations, read_sites

_ASTRAY, _DOUBTFUL = 8.0, 1.0  # degrees outside the area that a CRS is meant for
_DISTORTED = 0.1
_NO_UNIT = "unit not stated"
_SAME_PLACE = 0.05  # degrees, between a row's x and y and its own latitude and longitude


@dataclass(frozen=True)
class Frame:
    """A coordinate system. Lengths are in km, unless x and y are of no known unit.

    Attributes:
        crs: pyproj's. If it is geographic, x and y are degrees, and the frame is not flat.
        unit: Of the stations' x and y, and so of a grid's.
    """

    flat: bool = False
    crs: Any = None
    unit: str | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, crs: Any, points: pd.DataFrame | None = None) -> Frame:
        """Choose the frame: degrees if possible, unless there is a CRS or the points lack them."""
        system, axes = None if crs is None else _system(crs), plane_columns(table)
        unit = axes and _unit_of(table, axes[0])
        if system is not None and system.is_geographic:
            return cls(False, system)
        if system is not None:
            own = {1.0: "m", 1000.0: "km"}.get(system.axis_info[0].unit_conversion_factor)
            return cls(True, system, unit or own or system.axis_info[0].unit_name)
        wanted = points is not None and not _has_degrees(points) and plane_columns(points)
        if not axes or (_has_degrees(table) and not wanted):
            return cls()
        return cls(False, _system(4326)) if unit == "degree" else cls(True, None, unit)

    @classmethod
    def of_settings(cls, settings: dict[str, Any]) -> Frame:
        """The frame that a result's settings record."""
        crs, unit = settings.get("crs"), settings.get("plane")
        return cls(bool(unit), crs and _system(crs), None if unit == _NO_UNIT else unit)

    @property
    def lengths(self) -> str:
        return "the unit of x and y" if self.flat and self.unit is None else "km"

    @property
    def surface(self) -> str:
        return "sphere" if not self.flat else "plane" if self.unit else "unscaled plane"

    def length_of(self, unit: str | None = None) -> float:
        """The length of one unit of x and y; by default, of the stations' unit."""
        if self.unit is None:
            return 1.0
        known = units.parse(unit or self.unit)
        if self.crs is not None and not (known and known.quantity == "length"):
            return self._system_length
        return known.factor / 1000 if known else 1.0

    @property
    def _system_length(self) -> float:
        return self.crs.axis_info[0].unit_conversion_factor / 1000

    def settings(self) -> dict[str, Any]:
        crs = None if self.crs is None else self.crs.to_string()
        return {"crs": crs, "plane": (self.unit or _NO_UNIT) if self.flat else None}

    def on_plane(self, plane: np.ndarray) -> Sites:
        """The sites at these rows of x and y, which are lengths."""
        lat = lon = np.full(len(plane), np.nan)
        if self.crs is not None:
            lat, lon = unprojected(self.crs, *(plane.T / self._system_length))
        return Sites(lat, lon, np.full(len(plane), np.nan), plane)

    def from_degrees(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        plane = np.column_stack(projected(self.crs, lat, lon)) * self._system_length
        return np.where(np.isfinite(plane), plane, np.nan)

    def read(
        self, table: pd.DataFrame, rows: np.ndarray, elevation: str | None, notes: Notes
    ) -> Sites:
        """Read the sites as `read_sites` does, but from x and y if the frame takes those."""
        if (axes := self.columns_in(table)) is None:
            if self.flat and self.crs is None:
                raise InputError(
                    "it has no x and y, which the stations have. Add them, or tie the stations' to "
                    "latitude and longitude with `crs`."
                )
            if not _has_degrees(table) and (theirs := plane_columns(table)):
                raise InputError(
                    f"it has {' and '.join(theirs)}, and the stations have latitude and longitude. "
                    "Name the plane with `crs`."
                )
            sites = read_sites(table, rows, elevation, notes)
            return sites._replace(plane=self.from_degrees(*sites[:2])) if self.flat else sites
        x, y = (np.where(rows, cells.numbers(table, name), np.nan) for name in axes)
        stated, names = [_unit_of(table, name) for name in axes], " and ".join(axes)
        too_large = np.any((abs(x) > 360) | (abs(y) > 90))
        like_degrees = np.isfinite(x + y).any() and not too_large
        if not self.flat:
            if too_large or {*stated} - {None, "degree"}:
                raise InputError(
                    f"{names} are not degrees, but {self.crs.name} is a CRS of longitude and "
                    "latitude. Give their own `crs`, or none."
                )
            lat, lon = (y, x) if is_in_degrees(self.crs) else unprojected(self.crs, x, y)
            return Sites(lat, lon, read_elevations(table, rows, elevation, notes))
        if "degree" in stated or (like_degrees and self.crs is not None and not any(stated)):
            system = "the stations' plane" if self.crs is None else self.crs.name
            raise InputError(
                f"{names} look like degrees, but {system} is in {self.unit or 'lengths'}. If they "
                "are longitude and latitude, give `crs='EPSG:4326'`."
            )
        if like_degrees and self.unit is None:
            notes.add(
                "plane_like_degrees",
                f"{names} might be degrees, but are taken as a plane. If they are longitude and "
                "latitude, give `crs='EPSG:4326'`.",
            )
        stated = [unit or next(filter(None, stated), None) for unit in stated]
        if stated[0] and self.unit is None:
            notes.add(
                "station_unit_assumed",
                f"{names} are in {stated[0]}, and the stations' state no unit, so theirs are taken "
                f"to be in {stated[0]} too. If they are not, say so in their headings.",
                unit=stated[0],
            )
        sites = self.on_plane(np.column_stack([x, y]) * list(map(self.length_of, stated)))
        if self.crs is not None and sites.placed.any():
            self._check(sites, table, names, notes)
        return sites._replace(elevation=read_elevations(table, rows, elevation, notes))

    def columns_in(self, table: pd.DataFrame) -> tuple[str, str] | None:
        """Its x and y, if those are what place its rows."""
        by_plane = self.flat or (self.crs is not None and not _has_degrees(table))
        return plane_columns(table) if by_plane else None

    def adopted(self, field: xr.DataArray, notes: Notes) -> xr.DataArray:
        """Convert a field's x and y to lengths, if nothing else places it."""
        if "lat" in field.coords:
            return field
        notes.add(
            "field_on_plane",
            f"{field.name} is taken to be on the stations' own x and y.",
            name=field.name,
        )
        scaled = {a: field[a].values * self.length_of(field[a].attrs.get("units")) for a in "xy"}
        return field.assign_coords(scaled)

    def _check(self, sites: Sites, table: pd.DataFrame, names: str, notes: Notes) -> None:
        """Check that the rows lie in the CRS's area, and where their own degrees say."""
        import pyproj

        assert sites.plane is not None
        middle = np.median(sites.plane[sites.placed], axis=0)
        guesses = self.on_plane(np.array([middle, 1000 * middle, middle[::-1], middle / 1000]))
        astray, *others = (_outside(self.crs, *place) for place in zip(*guesses[:2], strict=True))
        hints = (
            "they are in km, say so in their headings",
            "they are swapped, swap them back",
            "they are in metres, correct their headings",
        )
        hint = next((h for h, off in zip(hints, others, strict=True) if off == 0), None)
        where = f"at {guesses.lat[0]:.1f}°N {guesses.lon[0]:.1f}°E"
        where = where if np.isfinite(guesses.lat[0]) else "off the Earth"
        message = f"{names} put the rows {where}, outside the area of {self.crs.name}. Check `crs`"
        if astray > _ASTRAY or (astray > _DOUBTFUL and hint):
            raise InputError(f"{message}; or if {hint}." if hint else f"{message}.")
        if astray > 3 * _DOUBTFUL:
            notes.add("outside_crs", f"{message}.")
        if _has_degrees(table):
            east = around(table["lon"] - sites.lon)
            apart = np.hypot(table["lat"] - sites.lat, east * np.cos(np.radians(sites.lat)))
            if (miss := apart.median()) > _SAME_PLACE:
                raise InputError(
                    f"in {self.crs.name}, {names} are {KM_PER_DEGREE * miss:,.0f} km from the "
                    "table's own latitudes and longitudes. Check `crs`."
                )
        scale = pyproj.Proj(self.crs).get_factors(guesses.lon[0], guesses.lat[0]).areal_scale ** 0.5
        if abs(scale - 1) > _DISTORTED:
            notes.add(
                "distorted_lengths",
                f"Lengths on {self.crs.name} are {scale:.2f} times the true ones here.",
                scale=scale,
            )


def plane_columns(table: pd.DataFrame) -> tuple[str, str] | None:
    fitting = [roles.candidates(table, axis, role) for axis, role in PLANE.items()]
    if not all(fitting):
        return None
    if _has_degrees(table):  # then the plane may not be needed, so a doubt is no error
        x, y = (axis if axis in own else own[0] for axis, own in zip(PLANE, fitting, strict=True))
    else:
        x, y = roles.resolve(table, PLANE).values()
    return x, y


def _has_degrees(table: pd.DataFrame) -> bool:
    return "lat" in table and "lon" in table


def _unit_of(table: pd.DataFrame, name: str) -> str | None:
    stated = Metadata(table).units.get(name)
    if re.match("(?i)deg|°", stated or ""):
        return "degree"
    known = units.parse(stated)
    return known.symbol if known and known.quantity == "length" else None


def _system(crs: Any) -> Any:
    import pyproj

    try:
        system = pyproj.CRS.from_user_input(int(crs) if str(crs).isdigit() else crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise InputError(f"`crs` {crs!r:.60} is not known. Give one such as EPSG:32632.") from None
    if not (system.is_projected or (system.is_geographic and not system.is_derived)):
        raise InputError(f"`crs` {system.name} is no map projection, nor longitude and latitude.")
    return system


def _outside(system: Any, lat: float, lon: float) -> float:
    """How many degrees a place is outside the CRS's area of use."""
    if not np.isfinite(lat + lon):
        return np.inf
    west, south, east, north = (
        system.area_of_use.bounds if system.area_of_use else (0, -90, 360, 90)
    )
    width, along = east - west + 360 * (east < west), (lon - west) % 360
    sideways = max(min(along - width, 360 - along), 0) * np.cos(np.radians(lat))
    return max(south - lat, lat - north, sideways, 0)
