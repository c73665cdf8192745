"""The background of a station analysis: a constant or a field, with height and covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vqc.fields.transforms import Transform
from vqc.fields.trend import local_slope
from vqc.io.libraries import xr
from vqc.workflows.fields import field_at
from vqc.workflows.sites import Sites
from vqc.workflows.stations.mean.ground import Ground


@dataclass
class Gridded:
    """A background from a file. `read(time)` gives its field for that time."""

    read: Callable[[float | None], xr.DataArray]
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray  # to the values' unit
    _loaded: dict[Any, xr.DataArray] = field(default_factory=dict)

    def at(self, sites: Sites, function: Callable[[Any], Any] = np.asarray) -> np.ndarray:
        """Interpolate the field to the sites, after applying `function` at its nodes."""
        values = np.empty(len(sites.lat))
        for rows, own in self.fields(sites):
            nodes = own.copy(data=function(self.convert(own.to_numpy())))
            values[rows] = field_at(nodes, sites.only(rows))
        return values

    def fields(self, sites: Sites) -> Iterator[tuple[np.ndarray, xr.DataArray]]:
        """Each field that is needed, with the sites that take it."""
        if sites.time is None:
            yield np.ones(len(sites.lat), bool), self._field(None)
            return
        pending = [np.unique(sites.time)] * bool(len(sites.time))
        while pending:  # all the times between two that take one field take it too
            times = pending.pop()
            if (first := self._field(times[0])) is self._field(times[-1]):
                yield (sites.time >= times[0]) & (sites.time <= times[-1]), first
            else:
                pending += np.array_split(times, 2)

    def _field(self, time: float | None) -> xr.DataArray:
        if time not in self._loaded:
            own = self.read(time)
            valid = str(own.coords["valid_time"].values if "valid_time" in own.coords else "")
            self._loaded[time] = self._loaded.setdefault(valid, own)
        return self._loaded[time]


@dataclass(frozen=True)
class StationBackground:
    """The background in the transformed space, with a row for each component.

    It is the `level`, plus the `offsets`, plus a gradient times the height above that at which the
    level holds, plus the covariates' effects.

    Attributes:
        offsets: (components, times), for the `times`; or one column for all time.
        slopes: (components, covariates).
    """

    level: float | Gridded | None
    ground: Ground | None
    gradient: float = 0.0  # for each km
    transform: Transform = field(default_factory=Transform)
    offsets: Any = ((0.0,),)
    times: Any = (0.0,)
    slopes: np.ndarray | None = None

    @property
    def is_gridded(self) -> bool:
        return isinstance(self.level, Gridded)

    def __call__(self, sites: Sites) -> np.ndarray:
        time = np.zeros(len(sites.lat)) if sites.time is None else sites.time
        total = self.level_at(sites) + [np.interp(time, self.times, row) for row in self.offsets]
        if self.slopes is not None and sites.covariates is not None:
            total = total + self.slopes @ sites.covariates.T
        return total + self.gradient * self.height(sites) if self.gradient else total

    def level_at(self, sites: Sites) -> np.ndarray:
        level, forward, parts = self.level, self.transform.forward, range(self.transform.components)
        if not isinstance(level, Gridded):
            return np.array([[0 if level is None else forward(level, k)] for k in parts], float)
        if len(parts) == 1:
            return forward(level.at(sites))[None]
        return np.array([level.at(sites, lambda x, k=k: forward(x, k)) for k in parts])  # type: ignore[misc]

    def settings(self) -> dict[str, Any]:
        """The level that was fitted, if it is one number."""
        if self.level is not None or len(self.times) > 1:
            return {}
        return {"background": float(self.transform.value_of(np.array(self.offsets))[0])}

    def height(self, sites: Sites) -> np.ndarray:
        """The sites' height in km: above a field's ground, or else above the median station."""
        if self.ground is None:
            return np.zeros(len(sites.lat))
        ground = self.ground
        base = ground.at(sites) if self.is_gridded else np.median(ground.stations.elevation)
        # To the millimetre, or rounding on level ground could pass for a slope.
        return np.round(sites.elevation - base, 3) / 1000

    def with_fitted_gradient(self, sites: Sites, values: np.ndarray) -> StationBackground:
        places = sites.positions
        if sites.time is not None:  # neighbours of the same time, not the station itself
            places = np.column_stack([places, sites.time * np.ptp(places, axis=0).max()])
        slope = local_slope(places, self.height(sites), (values - self(sites))[0])
        return replace(self, gradient=self.gradient + (slope or 0.0))
