"""One two-dimensional field from a netCDF file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vqc.errors import InputError
from vqc.io import netcdf
from vqc.io.cells import HUGE
from vqc.io.columns import key, listed, tidy_name
from vqc.io.source import PathLike, opened

_COORDINATE_UNITS = {"degreesnorth": "lat", "degreenorth": "lat"} | dict.fromkeys(
    ["degreeseast", "degreeeast"], "lon"
)
_HEIGHTS = {"surfacealtitude", "surfacegeopotential", "altitude", "elevation", "orography", "orog"}


def read_grid(
    path: PathLike, variable: str | None = None, select: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """A field on its two horizontal dimensions, with coordinates `lat` and `lon` in degrees.

    Args:
        variable: Needed if the file holds several fields.
        select: For each other dimension longer than one, the value of its coordinate (a time, a
            member, a level) or "mean". A time may also be given by its position from 0.
    """
    with opened(path) as source, netcdf.open_netcdf(source) as dataset:
        return _read(dataset, variable, dict(select or {}))


def read_terrain(path: PathLike, *, required: bool = True) -> xr.DataArray | None:
    """The file's surface height or geopotential; its only field, if that is `required`."""
    with opened(path) as source, netcdf.open_netcdf(source) as dataset:
        named = [name for name, found in dataset.variables.items() if _is_height(name, found)]
        if not (named or required):
            return None
        return _read(dataset, next(iter(named), None), None)


def _is_height(name: str, variable: Any) -> bool:
    names = {key(name), key(str(netcdf.attribute(variable, "standard_name")))}
    return variable.ndim >= 2 and bool(names & _HEIGHTS)


def _read(dataset: Any, name: str | None, select: dict[str, Any] | None) -> xr.DataArray:
    """With no `select`, the field is taken to be the same at all times."""
    lat, lon = _coordinate(dataset, "lat"), _coordinate(dataset, "lon")
    plane = [d for d in dict.fromkeys(lat.dimensions + lon.dimensions) if _length(dataset, d) > 1]
    if len(plane) != 2:
        raise InputError("its latitudes and longitudes do not make a two-dimensional grid.")
    field = _field(dataset, name, plane, (lat.name, lon.name))
    others = [d for d in field.dimensions if d not in plane]
    wanted = {}
    for word, value in (select or {}).items():
        fitting = [d for d in others if d == word] or [d for d in others if key(word) in key(d)]
        if len(fitting) == 1:
            wanted[fitting[0]] = value
        else:
            have = listed(others) or "none"
            raise InputError(f"{field.name} has no dimension {word!r} to select. It has {have}.")
    open_choices = [d for d in others if _length(dataset, d) > 1 and d not in wanted]
    if open_choices and select is not None:
        choices = "; ".join(f"{d} has {_described(_labels(dataset, d))}" for d in open_choices)
        options = " ".join(f"`select={{{d!r}: VALUE}}`" for d in open_choices)
        raise InputError(f"{choices}. Choose with {options}, where VALUE may also be `mean`.")

    index = [
        _position(dataset, d, wanted.get(d)) if d in others else slice(None)
        for d in field.dimensions
    ]
    data = xr.DataArray(netcdf.values(field, tuple(index)).astype(float), dims=field.dimensions)
    data = data.where(abs(data) < HUGE).mean(others, skipna=False).rename(field.name)
    for label, coordinate in (("lat", lat), ("lon", lon)):
        values = xr.DataArray(netcdf.values(coordinate).astype(float), dims=coordinate.dimensions)
        values = values.isel({d: 0 for d in values.dims if d not in plane})
        if not (abs(values) <= (90 if label == "lat" else 720)).all():
            raise InputError(f"{coordinate.name} has missing or impossible values.")
        data = data.assign_coords({label: values.variable})
    stated = {a: netcdf.attribute(field, a) for a in ("units", "standard_name")}
    return data.assign_attrs({a: str(value) for a, value in stated.items() if value is not None})


def _length(dataset: Any, dimension: str) -> int:
    return len(dataset.dimensions[dimension])


def _coordinate(dataset: Any, wanted: str) -> Any:
    def by_unit(variable: Any) -> str | None:
        return _COORDINATE_UNITS.get(key(str(netcdf.attribute(variable, "units"))))

    variables = [variable for variable in dataset.variables.values() if variable.ndim]
    found = [v for v in variables if tidy_name(v.name) == wanted]
    found += [v for v in variables if by_unit(v) == wanted]
    if not found:
        raise InputError(f"it has no {wanted} coordinate. It holds {listed(dataset.variables)}.")
    return found[0]


def _field(dataset: Any, name: str | None, plane: list[str], coordinates: tuple[str, ...]) -> Any:
    fields = {
        own: variable
        for own, variable in dataset.variables.items()
        if set(plane) <= set(variable.dimensions) and own not in coordinates
    }
    if name is not None:
        matches = [name] if name in fields else [own for own in fields if key(own) == key(name)]
    else:
        matches = [own for own in fields if own == "analysis"]
        matches = (
            matches or [own for own in fields if not _is_height(own, fields[own])] or [*fields]
        )
    if len(matches) != 1:
        problem = f"it has no field {name!r}" if name else "it has no single field"
        raise InputError(f"{problem}. Choose among {listed(fields)} with `background_variable`.")
    return fields[matches[0]]


def _labels(dataset: Any, dimension: str) -> np.ndarray:
    if dimension in dataset.variables and netcdf.dimensions(dataset[dimension]) == (dimension,):
        return netcdf.values(dataset[dimension])
    return np.arange(_length(dataset, dimension))


def _described(labels: np.ndarray) -> str:
    shown = labels.astype("datetime64[m]") if labels.dtype.kind == "M" else labels
    return listed(shown) if len(shown) <= 4 else f"{len(shown)} values, {shown[0]} to {shown[-1]}"


def _position(dataset: Any, dimension: str, value: Any) -> slice:
    if value is None:
        return slice(0, 1)
    text, labels = str(value).strip(), _labels(dataset, dimension)
    if text == "mean":
        return slice(None)
    if labels.dtype.kind == "M":
        time = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        matches = pd.DatetimeIndex(labels, tz="UTC") == time
        if text.isdigit() and int(text) < len(labels):
            matches = np.arange(len(labels)) == int(text)
    elif labels.dtype.kind == "O":
        matches = labels == text
    else:
        matches = np.isclose(labels, pd.to_numeric(text, errors="coerce"), rtol=1e-7, atol=0)
    if not matches.any():
        raise InputError(f"{dimension} has {_described(labels)}, and not {text}.")
    return slice(matches.argmax(), matches.argmax() + 1)
