"""Labelled fields at the places that a job needs."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias, Union

import numpy as np

from vqc._core.notes import Notes
from vqc.io.grids.choosing import FieldRequest
from vqc.io.grids.reader import find_field
from vqc.io.libraries import xr
from vqc.io.source import PathLike
from vqc.spatial.interpolation import bilinear, bilinear_on_plane
from vqc.workflows.frames import Frame
from vqc.workflows.sites import Sites

FieldLike: TypeAlias = Union["xr.DataArray", "xr.Dataset", PathLike]


def field_in(
    frame: Frame, source: FieldLike, request: FieldRequest, notes: Notes
) -> xr.DataArray | None:
    """`find_field`, placed in whichever way the frame's own sites are."""
    request = replace(
        request, on_plane=frame.flat, on_earth=not frame.flat or frame.crs is not None
    )
    field = find_field(source, request, notes)
    return None if field is None else frame.adopted(field, notes)


def field_at(field: xr.DataArray, sites: Sites) -> np.ndarray:
    if "lat" not in field.coords:
        assert sites.plane is not None
        values, y, x = (np.asarray(part, float) for part in (field, field["y"], field["x"]))
        return bilinear_on_plane(values, y, x, sites.plane)
    lat, lon = field["lat"], field["lon"]
    if lat.ndim == lon.ndim == 1:
        field = field.transpose(*lat.dims, *lon.dims)
    else:
        field, lat, lon = xr.broadcast(field, lat, lon)
    values, grid_lat, grid_lon = (np.asarray(part, float) for part in (field, lat, lon))
    return bilinear(values, grid_lat, grid_lon, sites.lat, sites.lon)
