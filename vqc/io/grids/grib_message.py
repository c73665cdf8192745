"""The field in one GRIB message, with the position of each value."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from vqc.errors import InputError
from vqc.io.libraries import xr

_MISSING = 1e36
_ALONG_THE_GRID = 8  # bit 5 of flag table 3.3
# ecCodes places these as if every one were scanned west to east, then south to north.
_STEPS = {
    "lambert": ("DxInMetres", "DyInMetres"),
    "lambert_lam": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
    "mercator": ("DiInMetres", "DjInMetres"),
    "lambert_azimuthal_equal_area": ("DxInMetres", "DyInMetres"),
}


class Message(NamedTuple):
    """`x_order` is −1 if x falls along the field's rows. It is 0 unless vectors need turning."""

    field: xr.DataArray
    x_order: int


def decoded(codes: Any, handle: Any, name: str) -> Message:
    def flag(key: str) -> int:
        return codes.codes_get_long(handle, key) if codes.codes_is_defined(handle, key) else 0

    kind = codes.codes_get_string(handle, "gridType")
    if kind in ("sh", "unstructured_grid", "healpix") or kind.startswith("reduced_rot"):
        raise InputError(f"{name} is on a grid of type {kind}. Regrid it, as `cdo remapnn` does.")
    codes.codes_set_double(handle, "missingValue", _MISSING)
    values = codes.codes_get_values(handle)
    values[values == _MISSING] = np.nan
    unit = codes.codes_get_string(handle, "units")
    attributes = {} if unit in ("unknown", "~") else {"units": unit}
    # Flag table 3.4: the directions of i and j, which of them runs first, and whether rows turn.
    signs = -1 if flag("iScansNegatively") else 1, 1 if flag("jScansPositively") else -1
    by_column, alternate = flag("jPointsAreConsecutive"), flag("alternativeRowScanning")
    if kind.startswith("reduced"):
        values, lat, lon = _with_full_rows(values, *_positions(codes, handle))
    else:
        shape = (flag("Ni"), flag("Nj")) if by_column else (flag("Nj"), flag("Ni"))
        values = values.reshape(shape)
        if alternate:
            values[1::2] = values[1::2, ::-1]
        if kind in _STEPS:
            lat, lon = _projected(codes, handle, _STEPS[kind], signs)
        else:
            lat, lon = (x.reshape(shape) for x in _positions(codes, handle))
            steps = np.diff(np.unwrap(lat if by_column else lon, period=360)[:2, :2])
            if alternate and steps.prod() < 0:  # for some grids the library turns the positions too
                lat[1::2], lon[1::2] = lat[1::2, ::-1], lon[1::2, ::-1]
            lat, lon = (lat.T, lon.T) if by_column else (lat, lon)
        values = values.T if by_column else values
        if (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
            lat, lon = lat[:, 0], lon[0]
    if lat.ndim == 1:
        field = xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), name, attributes)
        return Message(field, 0)
    positions = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    x_order = signs[0] if flag("resolutionAndComponentFlags") & _ALONG_THE_GRID else 0
    return Message(xr.DataArray(values, positions, ("y", "x"), name, attributes), x_order)


def _positions(codes: Any, handle: Any) -> list[np.ndarray]:
    return [codes.codes_get_double_array(handle, key) for key in ("latitudes", "longitudes")]


def _projected(
    codes: Any, handle: Any, steps: tuple[str, str], signs: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' latitudes and longitudes by (j, i), stepping from the first in its projection."""
    import pyproj

    def number(key: str) -> float:
        return codes.codes_get_double(handle, key)

    definition = codes.codes_get_string(handle, "projString")
    if "+lat_0=-90" in definition:  # the scale is true at 60° of the pole's own hemisphere
        definition = re.sub(r"lat_ts=(?!-)", "lat_ts=-", definition)
    projection = pyproj.Proj(definition)
    first = projection(
        number("longitudeOfFirstGridPointInDegrees"), number("latitudeOfFirstGridPointInDegrees")
    )
    x, y = (
        start + sign * abs(number(step)) * np.arange(number(count))
        for start, sign, step, count in zip(first, signs, steps, ("Ni", "Nj"), strict=True)
    )
    x, y = np.meshgrid(x, y)
    lon, lat = projection(x, y, inverse=True)
    return lat, lon % 360


def _with_full_rows(values: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
    """Interpolate each row of a reduced grid to the longitudes of the longest."""
    rows = np.split(np.arange(len(lat)), np.flatnonzero(np.diff(lat)) + 1)
    longest = np.unwrap(lon[max(rows, key=len)], period=360)
    full = [np.interp(longest, lon[row], values[row], period=360) for row in rows]
    return [np.array(full), np.array([lat[row[0]] for row in rows]), longest]
