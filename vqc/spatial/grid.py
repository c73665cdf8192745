"""A latitude-longitude grid that covers a network."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vqc.errors import InputError
from vqc.spatial.sphere import EARTH_RADIUS_KM

_KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)
_BYTES_PER_NODE = 1000  # at the peak of an analysis
_STRAY = 3.0  # times the distance from the middle within which nine stations in ten lie


class Grid(NamedTuple):
    lat: np.ndarray
    lon: np.ndarray  # rising, so past 180 where it crosses the date line

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def nodes(self) -> list[np.ndarray]:
        return [axis.ravel() for axis in np.meshgrid(self.lat, self.lon, indexing="ij")]


def width_of(bounds: Sequence[float]) -> float:
    """In degrees, eastward from its west edge."""
    return bounds[3] - bounds[2] + 360 * (bounds[3] < bounds[2])


def grid_within(bounds: Sequence[float], spacing: float) -> Grid:
    """From edge to edge, in cells that are about square at the middle latitude."""
    if len(bounds) != 4 or not np.isfinite(bounds).all():
        raise InputError("`bounds` takes four numbers: south, north, west and east.")
    south, north, west, east = bounds
    width = width_of(bounds)
    if not (-90 <= south < north <= 90 and 0 < width <= 360):
        raise InputError(
            f"`bounds` {south:g} {north:g} {west:g} {east:g} is no region. The order is south, "
            "north, west, east, with latitudes between -90 and 90."
        )
    step = spacing / _KM_PER_DEGREE
    rows = (north - south) / step
    columns = width * math.cos(math.radians((south + north) / 2)) / step
    _check_memory((rows + 2) * (columns + 2), spacing)
    lat = np.linspace(south, north, max(round(rows), 1) + 1)
    lon = np.linspace(west, west + width, max(round(columns), 1) + 1 + (width == 360))
    return Grid(lat, lon[:-1] if width == 360 else lon)


def bounds_around(
    lat: np.ndarray, lon: np.ndarray, points: np.ndarray, margin: float
) -> tuple[list[float], int]:
    """South, north, west and east of a network, with a margin in km; and the strays left out."""
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    core = distance <= _STRAY * max(np.quantile(distance, 0.9, method="lower"), 10 * margin)
    lat, lon, strays = lat[core], lon[core], int(np.sum(~core))
    pad = margin / _KM_PER_DEGREE
    south, north = float(max(lat.min() - pad, -90)), float(min(lat.max() + pad, 90))
    lon = np.sort((lon + 180) % 360 - 180)
    gaps = np.diff(lon, append=lon[0] + 360)
    pad /= max(math.cos(math.radians((south + north) / 2)), 1e-6)
    if gaps.max() <= max(2 * pad, 90):  # the network goes round a pole
        reach = (north - south) / 2
        south, north = -90 if south - reach < -90 else south, 90 if north + reach > 90 else north
        return [south, north, -180, 180], strays
    west = lon[(gaps.argmax() + 1) % len(lon)]
    return [south, north, float(west - pad), float(west + 360 - gaps.max() + pad)], strays


def _check_memory(nodes: float, spacing: float) -> None:
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 2**34
    if nodes * _BYTES_PER_NODE > memory:
        raise InputError(
            f"A grid of {spacing:g} km has {nodes:.2g} points, and would need about "
            f"{nodes * _BYTES_PER_NODE / 2**30:,.0f} GB of this machine's {memory / 2**30:.0f} GB "
            "of memory. Raise `grid`, or narrow `bounds`."
        )
