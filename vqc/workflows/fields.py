"""Labelled fields at the places that a job needs."""

import numpy as np
import xarray as xr

from vqc.io.source import PathLike
from vqc.spatial.interpolation import bilinear
from vqc.workflows.sites import Sites

FieldLike = xr.DataArray | xr.Dataset | PathLike


def field_at(field: xr.DataArray, sites: Sites) -> np.ndarray:
    lat, lon = field["lat"], field["lon"]
    if lat.ndim == lon.ndim == 1:
        field = field.transpose(*lat.dims, *lon.dims)
    else:
        field, lat, lon = xr.broadcast(field, lat, lon)
    values, grid_lat, grid_lon = (np.asarray(part, float) for part in (field, lat, lon))
    return bilinear(values, grid_lat, grid_lon, sites.lat, sites.lon)
