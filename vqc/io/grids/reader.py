"""The one path by which fields are read."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, netcdf
from vqc.io.grids.cf import field_of
from vqc.io.grids.choosing import FieldRequest
from vqc.io.grids.geotiff import read_geotiff
from vqc.io.grids.grib import read_grib
from vqc.io.libraries import xr
from vqc.io.source import PathLike, opened

_ROUNDING = 1e-4  # degrees past a pole


def read_grid(
    path: PathLike, variable: str | None = None, select: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """Read one gridded field from netCDF, GRIB or GeoTIFF, with its `lat` and `lon` in degrees.

    A field that nothing ties to the Earth has only its own `x` and `y`. Missing values are NaN. A
    field of one time has it in the coordinate `valid_time`, and `attrs["notes"]` says what was
    repaired, if anything was.

    Args:
        path: The file. Its content tells its format.
        variable: The field's name. It is needed if the file holds several.
        select: For each other dimension longer than one, the value of its coordinate (a time, a
            member, a level) or "mean". A time may also be given by its position from 0.

    >>> import numpy as np, xarray as xr, vqc
    >>> places = {"member": [0, 1], "lat": [50.0, 51.0], "lon": [7.0, 8.0]}
    >>> values = [np.zeros((2, 2)), np.ones((2, 2))]
    >>> xr.DataArray(values, places, name="t").to_netcdf("example.nc")
    >>> print(vqc.io.read_grid("example.nc", select={"member": "mean"}).values)
    [[0.5 0.5]
     [0.5 0.5]]
    """
    notes = Notes()
    request = FieldRequest(variable, select or {}, on_plane=True, remedy="Choose with `variable`")
    field = find_field(path, request, notes)
    assert field is not None
    return field.assign_attrs(notes=" ".join(notes)) if notes else field


def find_field(
    origin: PathLike | xr.DataArray | xr.Dataset, request: FieldRequest, notes: Notes
) -> xr.DataArray | None:
    """Read the field requested. None only if a certain terrain is wanted, and there is none."""
    if isinstance(origin, xr.DataArray):
        dataset = origin.to_dataset(name=origin.name or "field")
        own = replace(request, variable=str(origin.name or "field"), terrain=False, certain=False)
        return _checked(field_of(dataset, own, notes), request, notes)
    if isinstance(origin, xr.Dataset):
        return _checked(field_of(origin, request, notes), request, notes)
    if not isinstance(origin, str | os.PathLike):
        raise InputError(f"A field is a file or an xarray object, not {type(origin).__name__}.")
    with opened(origin) as source:
        if source.kind == "grib":
            return _checked(read_grib(source, request, notes), request, notes)
        if source.kind == "geotiff":
            return _checked(read_geotiff(source, request, notes), request, notes)
        if source.kind != "netcdf":
            raise InputError(
                f"this is {source.description}. A field needs netCDF, GRIB or GeoTIFF."
            )
        with netcdf.open_netcdf(source) as file:
            from vqc.io.netcdf.dataset import as_dataset  # which loads xarray

            return _checked(field_of(as_dataset(file), request, notes), request, notes)


def _checked(
    field: xr.DataArray | None, request: FieldRequest, notes: Notes
) -> xr.DataArray | None:
    if field is None:
        return None
    if "lat" in field.coords and not request.on_earth:
        raise InputError(
            f"{field.name} is placed by latitude and longitude, and the stations by x and y. Say "
            "which projection x and y are in with `crs`, such as EPSG:32632."
        )
    limits = (
        {"lat": 90 + _ROUNDING, "lon": 720} if "lat" in field.coords else dict.fromkeys("xy", 1e30)
    )
    for name, limit in limits.items():
        if not (np.abs(field[name].values) <= limit).all():
            raise InputError(f"the {name} of {field.name} has missing or impossible values.")
    values = np.array(field.values, float)
    for code in cells.fill_values(values.ravel(), ""):
        coded = cells.same_number(values, code)
        values[coded] = np.nan
        notes.add(
            "fill_values",
            f"Took {coded.sum():,} value(s) of {code:.7g} in {field.name} as missing.",
            name=field.name,
            code=code,
        )
    if "lat" not in field.coords:
        return field.copy(data=values)
    lat = field["lat"]
    return field.copy(data=values).assign_coords(lat=(lat.dims, lat.values.clip(-90, 90)))
