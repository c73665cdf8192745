"""GeoTIFF rasters, through rasterio."""

from __future__ import annotations

import contextlib
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.columns import key, listed
from vqc.io.grids.choosing import FieldRequest, NoSingleField
from vqc.io.libraries import xr
from vqc.io.netcdf.cf import in_system_units, is_in_degrees, reference_system, unprojected
from vqc.io.source import Source, damage_reported, library
from vqc.io.versions import as_json, check_version

_MOST_BANDS = 65_535
_MOST_PIXELS = 25_000_000
_MOST_PROJECTED_PIXELS = 4_000_000  # each needs a latitude and a longitude of its own


@contextlib.contextmanager
def _rasterio() -> Iterator[Any]:
    """Yield rasterio, with GDAL's remarks kept off the terminal."""
    rasterio, logger = library("rasterio", "geotiff", "GeoTIFF"), logging.getLogger("rasterio")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED=False):
            warnings.simplefilter("ignore")
            yield rasterio
    finally:
        logger.setLevel(level)


def read_geotiff(source: Source, request: FieldRequest, notes: Notes) -> xr.DataArray | None:
    import pyproj

    with (
        _rasterio() as rasterio,
        source.on_disk() as path,
        damage_reported("GeoTIFF"),
        rasterio.open(path, driver="GTiff") as raster,
    ):
        version = raster.tags().get("vqc_format_version")
        check_version(version and int(version))
        if (raster.crs is None and not request.on_plane) or raster.transform.is_identity:
            raster.read(1, out_shape=(1, 1))  # a file that is cut short has lost its tags too
            raise InputError("this TIFF has no georeferencing. Export it as GeoTIFF, with its CRS.")
        names = [name or f"band{i}" for i, name in enumerate(raster.descriptions, 1)]
        if (band := _band(names, request)) is None:
            return None
        system: Any = raster.crs and pyproj.CRS.from_wkt(raster.crs.to_wkt())
        flat = not system or (system.is_projected and not request.on_earth)
        if flat and (raster.transform.b or raster.transform.d):
            raise InputError(
                "the raster is rotated relative to x and y. Save it with a CRS and give the "
                "stations' `crs`, or resample it north-up."
            )
        in_degrees = not flat and is_in_degrees(system)
        upright = flat or (in_degrees and raster.transform.is_rectilinear)
        most = _MOST_PIXELS if upright else _MOST_PROJECTED_PIXELS
        step = math.ceil(math.sqrt(raster.height * raster.width / most))
        shape = math.ceil(raster.height / step), math.ceil(raster.width / step)
        if step > 1:
            notes.add(
                "raster_thinned",
                f"{source.path} has over {most:,} pixels, so one in {step} each way is used.",
            )
        data = raster.read(band + 1, out_shape=shape, masked=True)
        values = data.astype(float).filled(np.nan) * raster.scales[band] + raster.offsets[band]
        attributes = {"units": raster.units[band]} if raster.units[band] else {}
        rows = (np.arange(shape[0])[:, None] + 0.5) * raster.height / shape[0]
        columns = (np.arange(shape[1]) + 0.5) * raster.width / shape[1]
        a, b, c, d, e, f = raster.transform[:6]
    if flat:
        unit = {"units": system.axis_info[0].unit_name if system else None}
        axes = {"y": ("y", f + e * rows[:, 0], unit), "x": ("x", c + a * columns, unit)}
        return xr.DataArray(values, axes, ("y", "x"), names[band], attributes)
    if upright and not b:
        positions: Any = {"lat": f + e * rows[:, 0], "lon": c + a * columns}
        return xr.DataArray(values, positions, ("lat", "lon"), names[band], attributes)
    lat, lon = unprojected(system, c + a * columns + b * rows, f + d * columns + e * rows)
    positions = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(values, positions, ("y", "x"), names[band], attributes)


def _band(names: list[str], request: FieldRequest) -> int | None:
    if request.select:
        raise InputError(
            "a GeoTIFF has nothing to `select`. Name a band with `background_variable`."
        )
    wanted = "elevation" if request.terrain else request.variable
    found = [
        i for i, name in enumerate(names) if key(wanted or "analysis") in (key(name), str(i + 1))
    ]
    if found or request.certain:
        return next(iter(found), None)
    if len(names) == 1 and (request.terrain or wanted is None):
        return 0
    remedy = "Terrain needs one band" if request.terrain else request.remedy
    raise NoSingleField(f"it has the bands {listed(names)}. {remedy}.")


def write_geotiff(dataset: xr.Dataset, path: Path, record: dict[str, Any]) -> None:
    """Write a band for each field, time and sample, north first, with nodes at pixels' centres."""
    x, y = ("x", "y") if {"x", "y"} <= set(dataset.dims) else ("lon", "lat")
    names = [name for name in dataset.data_vars if {x, y} <= set(dataset[name].dims)]
    steps = [np.diff(np.sort(dataset[axis])) for axis in (x, y)] if names else []
    if not names or not all(len(step) and np.allclose(step, step[0], rtol=1e-4) for step in steps):
        raise InputError("GeoTIFF needs fields on an even grid. Write .nc instead.")
    grid, factor = dataset[names].sortby(x).sortby(y, ascending=False), 1.0
    crs: str | None = "EPSG:4326"
    if x == "x":
        system = reference_system(dataset["crs"], grid[x]) if "crs" in dataset.variables else None
        crs = system and system.to_wkt()
        factor = in_system_units(xr.ones_like(grid[x]), system)[0] if system else 1.0
    across, down = (factor * float(step.mean()) for step in steps)
    west, north = factor * float(grid[x][0]) - across / 2, factor * float(grid[y][0]) + down / 2
    bands = [band for name in names for band in _bands(grid[name].transpose(..., y, x))]
    if len(bands) > _MOST_BANDS:
        raise InputError(
            f"GeoTIFF holds {_MOST_BANDS:,} bands, not {len(bands):,}. Write .nc instead."
        )
    with _rasterio() as rasterio, rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=grid.sizes[y],
            width=grid.sizes[x],
            count=len(bands),
            dtype="float64",
            crs=crs,
            transform=rasterio.Affine(across, 0, west, 0, -down, north),
            nodata=np.nan,
            compress="deflate",
        ) as raster:
            raster.write(np.array([band.values for band in bands], float))
            raster.descriptions = [band.name for band in bands]
            raster.units = [band.attrs.get("units", "") for band in bands]
            raster.update_tags(**record | {"vqc_settings": as_json(record["vqc_settings"])})
        path.write_bytes(memory.read())  # not by GDAL, which only logs a full disk


def _bands(field: xr.DataArray) -> list[xr.DataArray]:
    """Split a field into bands, each named for its place along the other dimensions."""
    if field.ndim == 2:
        return [field]
    labels = field[field.dims[0]].values
    labels = labels.astype("datetime64[s]") if labels.dtype.kind == "M" else labels
    layers = (field[i].rename(f"{field.name} {label}") for i, label in enumerate(labels))
    return [band for layer in layers for band in _bands(layer)]
