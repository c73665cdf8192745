"""Vectors along a grid's own axes, turned to east and north."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import units
from vqc.io.libraries import xr

_STANDARD = re.compile(r"(?<![a-z])(?:(x|grid_eastward)|y|grid_northward)_(?!coordinate)")
_TRUE = re.compile("(?i)(?<!grid.)(east|north)ward|true (east|north)")
_WIND = re.compile(r"(?i)(?:\d*|wind_?)(?:(u|x_wind)|v|y_wind)(?=[\W_\d]|$|grd|gust|wi?nd|as?$|o$)")
_SURELY_WIND = re.compile(r"(?i)\d*([uv]|[xy]_wind)(_?\d+m?)?")
_X_DIMENSION = re.compile(r"(?i)(^|[\W_])n?(x|i(m|dim)?(?![a-z])|r?lon|col|east|we)")
_CFGRIB_S_FLAG = "GRIB_uvRelativeToGrid"


def turned(parts: list[Any], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The eastward and northward components.

    The direction of x is taken from the nodes themselves, so this holds for any grid whose axes are
    at right angles.

    Args:
        parts: The x and y components, the latitudes and the longitudes, each of shape (y, x).
        order: 1 if x rises along the last axis, and −1 if it falls.
    """
    lat, lon = np.radians(parts[2:])
    nodes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    a, b, c = order * np.gradient(nodes, axis=-1, edge_order=2 if lat.shape[-1] > 2 else 1)
    east = b * np.cos(lon) - a * np.sin(lon)
    north = c * np.cos(lat) - (a * np.cos(lon) + b * np.sin(lon)) * np.sin(lat)
    vector = (parts[0] + 1j * parts[1]) * np.exp(1j * np.arctan2(north, east))
    return vector.real, vector.imag


def components(dataset: xr.Dataset, name: str) -> tuple[str, str] | None:
    """The x and y components, if this field is one of a vector along the grid's own axes."""
    field = dataset.variables[name]
    if (own := _component(name, field)) is None:
        return None
    from_wrf = "stagger" in field.attrs or "XLAT" in dataset.variables
    named = name[0] in "xyXY" or _STANDARD.search(str(field.attrs.get("standard_name")))
    alike = {str(n): each for n, each in dataset.variables.items() if each.dims == field.dims}
    others = [n for n, each in alike.items() if _component(n, each) == (not own[0], own[1])]
    if not (others or named or _SURELY_WIND.fullmatch(name)):  # such as u_star
        return None
    if not (from_wrf or named or _CFGRIB_S_FLAG in field.attrs):
        raise InputError(
            f"{name} could be along the grid's own axes, or to the east or north. Give it a "
            "standard_name that says which, such as x_wind or eastward_wind."
        )
    if len(others) != 1:
        raise no_partner(name)
    return (name, others[0]) if own[0] else (others[0], name)


def _component(name: str, field: xr.Variable) -> tuple[bool, str] | None:
    """Whether it would be along x, and what its name shares with the other component's."""
    standard = str(field.attrs.get("standard_name", ""))
    true = _TRUE.search(standard or field.attrs.get("long_name", ""))
    if not int(field.attrs.get(_CFGRIB_S_FLAG, not true)):
        return None
    if found := _STANDARD.search(standard):
        return bool(found[1]), _STANDARD.sub("", standard) + re.sub("(?i)[uvxy]", "", name)
    unit, found = units.parse(field.attrs.get("units", "m/s")), _WIND.match(name)
    is_wind = found and unit and unit.quantity == "speed"
    return (bool(found[1]), re.sub("(?i)[uvxy]", "", name, count=1)) if found and is_wind else None


def x_axis(
    dataset: xr.Dataset, declared: list[str], lat: xr.Variable, lon: xr.Variable
) -> tuple[Any, int]:
    """The dimension that is the grid's x; and 1 if x rises along it, or −1 if it falls."""
    for name in (name for name in (*declared, "x", "rlon") if name in dataset.variables):
        if (axis := dataset.variables[name]).ndim == 1 and axis.dims[0] in lat.dims:
            return axis.dims[0], 1 if axis.values[0] < axis.values[-1] else -1
    if len(named := [name for name in lat.dims if _X_DIMENSION.search(str(name))]) == 1:
        return named[0], 1
    # In CF's order, y then x, and with both rising, y is a quarter turn to the left of x.
    corner = [each.transpose(*lat.dims).values[:2, :2] for each in (lat, lon)]
    x, y = (turned([1, 0, *own], 1) for own in (corner, [each.T for each in corner]))
    if not x[0][0, 0] * y[1][0, 0] > x[1][0, 0] * y[0][0, 0]:
        raise InputError(
            f"its vectors are along the grid's own axes, and either {lat.dims[0]} or "
            f"{lat.dims[1]} could be x. Name the dimensions x and y."
        )
    return lat.dims[1], 1


def note_turned(name: str, partner: str, is_x: bool, notes: Notes) -> None:
    sentence = (
        f"Turned {name} from the grid's axes to {'east' if is_x else 'north'}, with {partner}."
    )
    notes.add("turned_vector", sentence)


def no_partner(name: str) -> InputError:
    return InputError(
        f"{name} is along the grid's own axes. To turn it to east or north, the other component "
        "must be beside it, on the same nodes and at the same time and level."
    )
