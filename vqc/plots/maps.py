"""A region drawn as a map, by longitude and latitude or on a plane."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from vqc.io.metadata import Metadata
from vqc.plots.coastlines import coastlines
from vqc.plots.parts import with_unit
from vqc.spatial.grid import bounds_around, plane_bounds_around, width_of
from vqc.spatial.sphere import around
from vqc.workflows.frames import Frame
from vqc.workflows.sites import Sites

_MARGIN = 0.03
_SHAPES = 0.25, 2.5  # the least and the greatest height of a map, over its width


@dataclass(frozen=True)
class Map:
    """`bounds` are south, north, west and east: in degrees, or in the unit of the stations' x."""

    frame: Frame
    bounds: list[float]

    @classmethod
    def around(cls, frame: Frame, *tables: pd.DataFrame) -> "Map":
        x, y = np.hstack([_positions(frame, table) for table in tables])
        if frame.flat:
            margin = _MARGIN * max(*(np.ptp(np.quantile(v, [0.01, 0.99])) for v in (x, y))) or 1
            return cls(frame, plane_bounds_around(np.column_stack([x, y]), margin)[0])
        points = Sites(y, x, np.nan * x).positions
        margin = _MARGIN * np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0).max() or 10
        return cls(frame, bounds_around(y, x, points, margin)[0])

    def dots(self, axes: Axes, table: pd.DataFrame, **style: Any) -> Any:
        x, y = _positions(self.frame, table)
        style = {"s": np.clip(25_000 / max(len(table), 1), 1, 40), "linewidths": 0} | style
        return axes.scatter(self._unbroken(x), y, rasterized=True, **style)

    def finish(self, axes: Axes, title: str) -> None:
        """Coasts, labels and the shape in which a kilometre is as long eastward as northward."""
        south, north, west, east = self.bounds
        if self.frame.flat:
            axes.set(xlabel=with_unit("x", self.frame.unit), ylabel=with_unit("y", self.frame.unit))
            axes.ticklabel_format(scilimits=(-4, 8), useOffset=False)
            stretch = 1.0
        else:
            axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
            east, stretch = west + width_of(self.bounds), 1 / np.cos(np.radians(south + north) / 2)
            axes.xaxis.set_major_formatter(FuncFormatter(_longitude))
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
        axes.plot(*self._coasts, color="0.15", linewidth=0.5, gid="coastlines")
        # A thin region gets a margin, so that it is neither a sliver nor distorted.
        shape = stretch * (north - south) / (east - west)
        taller = (north - south) * max(_SHAPES[0] / shape - 1, 0) / 2
        wider = (east - west) * max(shape / _SHAPES[1] - 1, 0) / 2
        axes.set(xlim=(west - wider, east + wider), ylim=(south - taller, north + taller))
        axes.set(title=title, aspect=stretch)

    def _unbroken(self, x: np.ndarray) -> np.ndarray:
        return x if self.frame.flat else around(x, self.bounds[2] + width_of(self.bounds) / 2)

    @functools.cached_property
    def _coasts(self) -> tuple[np.ndarray, np.ndarray]:
        frame, bounds = self.frame, self.bounds
        if frame.flat and frame.crs is None:
            return np.empty(0), np.empty(0)
        if frame.flat:
            y, x = np.meshgrid(*np.linspace(bounds[::2], bounds[1::2], 21).T)
            nodes = frame.on_plane(np.column_stack([x.ravel(), y.ravel()]) * frame.length_of())
            lat, lon = (each[np.isfinite(nodes.lat + nodes.lon)] for each in nodes[:2])
            if not len(lat):
                return np.empty(0), np.empty(0)
            bounds = bounds_around(lat, lon, Sites(lat, lon, np.nan * lat).positions, 10)[0]
        (south, north, west, _), width = bounds, width_of(bounds)
        lon, lat = coastlines(south, north, width).T
        lon, reach = around(lon, west + width / 2), max(width, north - south)
        # A projection may fold the far side of the Earth onto the map.
        near = (np.abs(lon - west - width / 2) < reach) & (
            np.abs(lat - (south + north) / 2) < reach
        )
        near[1:] &= ~(np.abs(np.diff(lon)) > 180)
        lon, lat = np.where(near, [lon, lat], np.nan)
        x, y = (frame.from_degrees(lat, lon) / frame.length_of()).T if frame.flat else (lon, lat)
        return x, y


def _positions(frame: Frame, table: pd.DataFrame) -> np.ndarray:
    """Two rows, eastward and northward, in the map's own units."""
    names, units = Metadata(table).coordinates, Metadata(table).units
    own = {axis: pd.to_numeric(table[name]).to_numpy(float) for axis, name in names.items()}
    if "x" in own:
        stated = [units.get(names[axis]) for axis in "xy"]
        lengths = [frame.length_of(unit or next(filter(None, stated), None)) for unit in stated]
        return np.array([own["x"], own["y"]]) * np.array(lengths)[:, None] / frame.length_of()
    if frame.flat:
        return frame.from_degrees(own["lat"], own["lon"]).T / frame.length_of()
    return np.array([own["lon"], own["lat"]])


def _longitude(value: float, _: Any) -> str:
    return f"{value - 360 * (value > 180):.8g}".replace("-", "−")
