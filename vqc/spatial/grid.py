"""A grid that covers a network: of latitudes and longitudes, or on a plane."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vqc._core.parallel.memory import require_memory
from vqc.errors import InputError
from vqc.spatial.sphere import KM_PER_DEGREE, around

_BYTES_PER_NODE = 1000  # at the peak of an analysis
_STRAY = 3.0  # times the distance from the middle within which nine stations in ten lie


class Grid(NamedTuple):
    north: np.ndarray  # latitudes, or y
    east: np.ndarray  # rising, so past 180 where it crosses the date line

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.north), len(self.east)

    @property
    def nodes(self) -> list[np.ndarray]:
        return [axis.ravel() for axis in np.meshgrid(self.north, self.east, indexing="ij")]


def width_of(bounds: Sequence[float]) -> float:
    """A region's width in degrees, eastward from its west edge."""
    return bounds[3] - bounds[2] + 360 * (bounds[3] < bounds[2])


def grid_within(bounds: Sequence[float], spacing: float, layers: float = 1) -> Grid:
    """A grid from edge to edge, whose cells are about square at the middle latitude."""
    south, north, west, east = _edges(bounds)
    width = width_of(bounds)
    if not (-90 <= south < north <= 90 and 0 < width <= 360):
        raise InputError(
            f"`bounds` {south:g} {north:g} {west:g} {east:g} is no region. The order is south, "
            "north, west, east, with latitudes between -90 and 90."
        )
    step = spacing / KM_PER_DEGREE
    rows = (north - south) / step
    columns = width * math.cos(math.radians((south + north) / 2)) / step
    check_memory((rows + 2) * (columns + 2), layers)
    lat = np.linspace(south, north, max(round(rows), 1) + 1)
    lon = np.linspace(west, west + width, max(round(columns), 1) + 1 + (width == 360))
    return Grid(lat, lon[:-1] if width == 360 else lon)


def plane_grid_within(bounds: Sequence[float], spacing: float, layers: float = 1) -> Grid:
    """A grid of squares of exactly this size, which covers the bounds from the south-west."""
    south, north, west, east = _edges(bounds)
    if not (south < north and west < east):
        raise InputError(
            f"`bounds` {south:g} {north:g} {west:g} {east:g} is no region. The order is the least "
            "and the greatest y, then the least and the greatest x."
        )
    rows, columns = (np.ceil(side / spacing - 1e-6) + 1 for side in (north - south, east - west))
    check_memory(rows * columns, layers)
    return Grid(
        south + spacing * np.arange(max(rows, 2)), west + spacing * np.arange(max(columns, 2))
    )


def _edges(bounds: Sequence[float]) -> Sequence[float]:
    if len(bounds) != 4 or not np.isfinite(bounds).all():
        raise InputError("`bounds` takes four numbers: south, north, west and east.")
    return bounds


def _core(points: np.ndarray, margin: float) -> np.ndarray:
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    return distance <= _STRAY * max(np.quantile(distance, 0.9, method="lower"), 10 * margin)


def plane_bounds_around(points: np.ndarray, spacing: float) -> tuple[list[float], int]:
    """`bounds_around` for rows of x and y. The edges are whole multiples of the spacing."""
    core = _core(points, spacing)
    west, south = (np.ceil(points[core].min(axis=0) / spacing) - 1) * spacing
    east, north = (np.floor(points[core].max(axis=0) / spacing) + 1) * spacing
    return [float(edge) for edge in (south, north, west, east)], int(np.sum(~core))


def bounds_around(
    lat: np.ndarray, lon: np.ndarray, points: np.ndarray, margin: float
) -> tuple[list[float], int]:
    """South, north, west and east of a network, with a margin in km; and the strays left out."""
    core = _core(points, margin)
    lat, lon, strays = lat[core], lon[core], int(np.sum(~core))
    pad = margin / KM_PER_DEGREE
    south, north = float(max(lat.min() - pad, -90)), float(min(lat.max() + pad, 90))
    lon = np.sort(around(lon))
    gaps = np.diff(lon, append=lon[0] + 360)
    pad /= max(math.cos(math.radians((south + north) / 2)), 1e-6)
    if gaps.max() <= max(2 * pad, 90):  # the network goes round a pole
        reach = (north - south) / 2
        south, north = -90 if south - reach < -90 else south, 90 if north + reach > 90 else north
        return [south, north, -180, 180], strays
    west = lon[(gaps.argmax() + 1) % len(lon)]
    return [south, north, float(west - pad), float(west + 360 - gaps.max() + pad)], strays


def check_memory(nodes: float, layers: float) -> None:
    """Refuse too large a grid. `layers` counts the times, and samples by their share of memory."""
    remedy = "the points: raise `grid`, narrow `bounds`, or give fewer in `at`"
    remedy += "; or ask for fewer `times` or `samples`" * (layers > 1)
    require_memory({remedy: nodes * layers * _BYTES_PER_NODE}, f"An analysis at {nodes:.2g} points")
