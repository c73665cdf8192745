"""A dataset made ready to be written by the CF conventions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from vqc.io import units
from vqc.io.libraries import xr
from vqc.io.versions import UNIT_OUTSIDE_CF, as_json, stamp

_ATTRIBUTES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "elevation": {"standard_name": "surface_altitude", "units": "m"},
    "pressure": {"long_name": "pressure"},
    "station": {"long_name": "station identifier"},
    "value": {"long_name": "observed value"},
    "omb": {"long_name": "observation minus background"},
    "oma": {"long_name": "observation minus analysis"},
    "obs_sd": {"long_name": "standard deviation of the observation's error"},
    "p_gross": {"long_name": "probability of a gross error", "units": "1"},
    "analysis": {"long_name": "analysis"},
    "analysis_sd": {"long_name": "standard deviation of the analysis's error"},
    "background": {"long_name": "background"},
    "interval_low": {"long_name": "low end of the interval that holds 95% of good reports"},
    "interval_high": {"long_name": "high end of the interval that holds 95% of good reports"},
    "p_exceed": {
        "long_name": "probability that a good report is above the threshold",
        "units": "1",
    },
    "samples": {"long_name": "fields drawn at random from those that the reports allow"},
    "station_bias": {"long_name": "what the station reports above the field, at the median"},
}


def as_cf(dataset: xr.Dataset, settings: Mapping[str, Any]) -> xr.Dataset:
    dataset, record = dataset.copy(), stamp({})
    dataset.attrs = (
        {"title": "Output of vqc", "history": f"Written by {record['source']}"}
        | dataset.attrs
        | {"Conventions": "CF-1.10", **record, "vqc_settings": as_json(dict(settings))}
    )
    for name, variable in dataset.variables.items():
        attributes = {"long_name": str(name)} | _ATTRIBUTES.get(str(name), {}) | variable.attrs
        if stated := attributes.pop("units", None):
            valid = stated if name in ("lat", "lon") else units.cf_symbol(str(stated))
            attributes |= {"units": valid} if valid else {UNIT_OUTSIDE_CF: stated}
        if name == "time" and variable.dtype.kind == "M":
            attributes.setdefault("standard_name", "time")
        if name == "pressure" and attributes.get("units") == "hPa":
            attributes.setdefault("standard_name", "air_pressure")
        variable.attrs = attributes
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
    return _with_projection(dataset)


def _with_projection(dataset: xr.Dataset) -> xr.Dataset:
    """Add the grid mapping of WGS 84 to a grid of latitudes and longitudes that has none."""
    fields = [v for v in dataset.data_vars.values() if {"lat", "lon"} <= set(v.dims)]
    if not fields or "crs" in dataset.variables or any("grid_mapping" in v.attrs for v in fields):
        return dataset
    import pyproj

    for field in fields:
        dataset.variables[field.name].attrs["grid_mapping"] = "crs"
    for name, axis in (("lat", "Y"), ("lon", "X")):
        dataset[name].attrs["axis"] = axis
    mapping = pyproj.CRS(4326).to_cf() | {"long_name": "coordinate reference system"}
    return dataset.assign_coords(crs=((), np.int32(0), mapping))
