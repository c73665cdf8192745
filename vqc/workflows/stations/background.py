"""The background of a station analysis: a constant or a field, adjusted for elevation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from vqc.errors import InputError
from vqc.fields.trend import local_slope
from vqc.io import units
from vqc.io.columns import tidy_name
from vqc.io.grids.netcdf import read_grid, read_terrain
from vqc.io.source import PathLike
from vqc.spatial.interpolation import bilinear, local_mean
from vqc.workflows.sites import Sites

FieldLike = xr.DataArray | PathLike

_GRAVITY = 9.80665
_FAR = 10.0  # sds of a departure
# Pairs of units so far apart that no weather can be taken for the difference, and how near, in
# the first of them, observations must be to a background.
_UNMISTAKABLE = {("K", "degC"): 10.0, ("Pa", "hPa"): 20_000.0}


def field_at(field: xr.DataArray, sites: Sites) -> np.ndarray:
    lat, lon = field["lat"], field["lon"]
    if lat.ndim == lon.ndim == 1:
        field = field.transpose(*lat.dims, *lon.dims)
    else:
        field, lat, lon = xr.broadcast(field, lat, lon)
    values, grid_lat, grid_lon = (np.asarray(part, float) for part in (field, lat, lon))
    return bilinear(values, grid_lat, grid_lon, sites.lat, sites.lon)


def load_field(
    source: FieldLike, variable: str | None, select: Mapping[str, Any] | None
) -> xr.DataArray:
    if not isinstance(source, xr.DataArray):
        return read_grid(source, variable, select)
    names = {name: tidy_name(str(name)) for name in source.coords}
    field = source.rename({old: new for old, new in names.items() if new in ("lat", "lon")})
    field = field.squeeze()
    if field.ndim != 2 or not {"lat", "lon"} <= set(field.coords):
        raise InputError(
            f"A field needs two dimensions and coordinates lat and lon. This has {source.dims} "
            f"and {tuple(source.coords)}."
        )
    return field


def load_terrain(source: FieldLike | None, background: Any) -> xr.DataArray | None:
    """In metres: the terrain given, or else that in the background's file."""
    terrain: xr.DataArray | None
    if isinstance(source, xr.DataArray):
        terrain = load_field(source, None, None)
    elif source is not None:
        terrain = read_terrain(source)
    else:
        in_a_file = not isinstance(background, float | xr.DataArray | None)
        terrain = read_terrain(background, required=False) if in_a_file else None
    if terrain is None:
        return None
    unit = units.parse(terrain.attrs.get("units", "m"))
    if unit is None or unit.quantity not in ("length", "geopotential"):
        raise InputError(
            f"The terrain, {terrain.name}, is in {terrain.attrs['units']}, so it is no height or "
            "geopotential."
        )
    return terrain * (unit.factor if unit.quantity == "length" else 1 / _GRAVITY)


@dataclass(frozen=True)
class Ground:
    """The elevation of any place: the terrain's, or else that of the stations around it."""

    terrain: xr.DataArray | None
    stations: Sites  # those whose elevation is known

    def at(self, sites: Sites) -> np.ndarray:
        height = np.full(len(sites.lat), np.nan)
        if self.terrain is not None:
            height = field_at(self.terrain, sites)
        if (unknown := np.isnan(height)).any():
            known, wanted = self.stations, sites.only(unknown)
            height[unknown] = local_mean(known.positions, known.elevation, wanted.positions)
        return height

    def filled(self, sites: Sites) -> Sites:
        elevation, unknown = sites.elevation.copy(), np.isnan(sites.elevation)
        if unknown.any():
            elevation[unknown] = self.at(sites.only(unknown))
        return sites._replace(elevation=elevation)


@dataclass(frozen=True)
class StationBackground:
    """A level, plus a gradient times the height above the one at which that level holds."""

    level: float | xr.DataArray
    ground: Ground | None
    gradient: float = 0.0  # for each km

    def __call__(self, sites: Sites) -> np.ndarray:
        if isinstance(self.level, xr.DataArray):
            flat = field_at(self.level, sites)
        else:
            flat = np.full(len(sites.lat), self.level)
        return flat + self.gradient * self.height(sites) if self.gradient else flat

    def height(self, sites: Sites) -> np.ndarray:
        """In km: above the ground for a field, and above the median station for a constant."""
        if self.ground is None:
            return np.zeros(len(sites.lat))
        gridded = isinstance(self.level, xr.DataArray)
        base = self.ground.at(sites) if gridded else np.median(self.ground.stations.elevation)
        # To the millimetre, or rounding on level ground could pass for a slope.
        return np.round(sites.elevation - base, 3) / 1000

    def with_fitted_gradient(self, sites: Sites, values: np.ndarray) -> "StationBackground":
        slope = local_slope(sites.positions, self.height(sites), values - self(sites))
        return replace(self, gradient=self.gradient + (slope or 0.0))

    def with_fitted_level(self, sites: Sites, values: np.ndarray) -> "StationBackground":
        return replace(self, level=self.level + float(np.median(values - self(sites))))


def in_units_of(
    values: np.ndarray, unit: str | None, field: xr.DataArray, sites: Sites, notes: list[str]
) -> tuple[xr.DataArray, str | None]:
    """The field in the observations' unit, and that unit. Only a sure guess is made."""
    stated = field.attrs.get("units")
    old, new = units.parse(stated), units.parse(unit)
    if old and unit is None:
        new = _evident_unit(values, field_at(field, sites), old)
        unit = new.symbol
        if new != old:
            notes.append(f"The observations state no unit, but by their size they are in {unit}.")
    if old and new and old != new:
        if old.quantity != new.quantity:
            raise InputError(
                f"The background is in {stated}, and the observations in {unit}: not one quantity. "
                "Check `value`, `units` and `background_variable`."
            )
        notes.append(f"Converted the background from {old.symbol} to {new.symbol}.")
        return units.convert(field, old, new), unit
    if stated and unit and not (old and new) and stated != unit:
        notes.append(f"Cannot convert {stated} to {unit}, so the background is taken as it is.")
    return field, unit or stated


def _evident_unit(values: np.ndarray, background: np.ndarray, stated: units.Unit) -> units.Unit:
    for pair, nearness in _UNMISTAKABLE.items():
        for unit in filter(None, map(units.parse, pair if stated.symbol in pair else ())):
            miss = np.median(values - units.convert(background, stated, unit)) * unit.factor
            if abs(miss) < nearness:
                return unit
    return stated


def check_offset(omb: np.ndarray, sd: float | None, gridded: bool, notes: list[str]) -> None:
    """Catch a background in other units, whatever the files say."""
    offset = float(np.median(omb))
    sd = sd or 2 * float(np.quantile(np.abs(omb - offset), 0.9)) or np.inf
    if abs(offset) > _FAR * sd or (abs(abs(offset) - 273) < 20 and sd < 100):
        message = (
            f"The observations are typically {offset:+.4g} from the background, where an sd of "
            f"{sd:.3g} is expected. Are they in the same units?"
        )
        if gridded:
            raise InputError(f"{message} State theirs with `units`, or raise `background_sd`.")
        notes.append(message)
