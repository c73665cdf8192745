"""Where and when a station analysis is wanted: at a table's points, or on a grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import columns, times
from vqc.io.libraries import xr
from vqc.io.netcdf.cf import grid_mapping
from vqc.io.table import Reading
from vqc.spatial import grid as grids
from vqc.workflows.frames import Frame
from vqc.workflows.sites import Sites, elevation_column
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.reports.layers import REPEATS
from vqc.workflows.stations.reports.timeline import middle_time
from vqc.workflows.stations.settings import Wanted
from vqc.workflows.tables import about, reading_notes, table_beside

_SAMPLE_COST = 0.05  # of a sample's memory, against an analysis's


def points_table(wanted: Wanted, reading: Reading) -> pd.DataFrame | None:
    return None if wanted.at is None else table_beside(wanted.at, reading)


def point_sites(table: pd.DataFrame, data: Departures, wanted: Wanted, notes: Notes) -> Sites:
    network = data.network
    grids.check_memory(len(table), 1 + _SAMPLE_COST * wanted.samples)
    with about(table, "at"):
        heights = elevation_column(table) if data.prior.ground else None
        notes += reading_notes(table, *(network.frame.columns_in(table) or ("lat", "lon")), heights)
        sites = network.frame.read(table, np.ones(len(table), bool), heights, notes)
        if not sites.placed.any():
            raise InputError("no row has a position.")
        if network.timeline is not None:
            hours = network.timeline.read(table["time"]) if "time" in table else sites.lat * np.nan
            if (timeless := np.isnan(hours) & sites.placed).any():
                raise InputError(
                    f"{columns.place(table, table.index[timeless.argmax()])}: the point has no "
                    f"`time`, and the reports are of several times ({timeless.sum():,} such "
                    "row(s)). Give it one, or choose one time of the reports with `where`."
                )
            sites = sites._replace(time=hours, station=network.stations_at(table, sites))
        elif (when := times.of_rows(table)) is not None and (time := middle_time(network.rows)):
            other = ((when - time).abs() > REPEATS).sum()
            if other:
                notes.add(
                    "other_times",
                    f"{other:,} point(s) are of other times, but get the field of {time}.",
                )
        if data.covariates is not None:
            sites = sites._replace(covariates=data.covariates.at(table, sites, notes))
    return sites


@dataclass(frozen=True)
class Mesh:
    """A grid at one time or several. `layout` has its coordinates, and `dims` the nodes' order."""

    bounds: list[float]
    nodes: Sites
    layout: xr.Dataset
    dims: tuple[str, ...]

    @classmethod
    def of(cls, wanted: Wanted, data: Departures, notes: Notes) -> Mesh:
        assert wanted.grid is not None
        frame, timeline, hours = data.network.frame, data.network.timeline, None
        if timeline is not None:
            hours = timeline.named(wanted.listed_times) if wanted.listed_times else timeline.slots
        elif wanted.times is not None:
            raise InputError("`times` needs reports of several times, in a column of times.")
        layers = (1 if hours is None else len(hours)) * (1 + _SAMPLE_COST * wanted.samples)
        bounds = _bounds(wanted, data, notes)
        if frame.flat:
            mesh = grids.plane_grid_within(bounds, wanted.grid / frame.length_of(), layers)
            nodes = frame.on_plane(np.column_stack(mesh.nodes[::-1]) * frame.length_of())
            layout, dims = _plane_layout(mesh, nodes, frame), ("y", "x")
        else:
            mesh = grids.grid_within(bounds, wanted.grid, layers)
            lat, lon = mesh.nodes
            nodes = Sites(lat, lon, np.nan * lat)
            layout, dims = xr.Dataset(coords={"lat": mesh.north, "lon": mesh.east}), ("lat", "lon")
        if data.covariates is not None:
            nodes = nodes._replace(covariates=data.covariates.at(None, nodes, notes))
        if timeline is None or hours is None:
            return cls(bounds, nodes, layout, dims)
        count, labels = len(nodes.lat), timeline.written(hours)
        nodes = nodes.only(np.tile(np.arange(count), len(hours)))._replace(time=hours.repeat(count))
        labels = labels.tz_localize(None) if isinstance(labels, pd.DatetimeIndex) else labels
        return cls(bounds, nodes, layout.assign_coords(time=labels), ("time", *dims))


def _bounds(wanted: Wanted, data: Departures, notes: Notes) -> list[float]:
    if wanted.bounds is not None:
        return list(wanted.bounds)
    stations, frame, spacing = data.sites, data.network.frame, float(wanted.grid or 0)
    if stations.plane is None:
        bounds, strays = grids.bounds_around(*stations[:2], stations.positions, spacing)
    else:
        unit = frame.length_of()
        bounds, strays = grids.plane_bounds_around(stations.plane / unit, spacing / unit)
    if strays:
        notes.add(
            "stray_stations",
            f"{strays:,} far-away station(s) did not set the grid's extent. To cover them, pass "
            "`bounds`.",
        )
    return bounds


def _plane_layout(mesh: grids.Grid, nodes: Sites, frame: Frame) -> xr.Dataset:
    coords: dict[str, Any] = {}
    for name, values in zip("yx", mesh, strict=True):
        attributes = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
        coords[name] = name, values, attributes | ({"units": frame.unit} if frame.unit else {})
    if frame.crs is not None:
        coords["crs"] = (), np.int32(0), grid_mapping(frame.crs, frame.unit)
        coords["lat"], coords["lon"] = (
            (("y", "x"), each.reshape(mesh.shape)) for each in nodes[:2]
        )
    return xr.Dataset(coords=coords)
