"""The background of a station analysis: a constant or a field, adjusted for elevation."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vqc.fields.trend import local_slope
from vqc.workflows.fields import field_at
from vqc.workflows.sites import Sites
from vqc.workflows.stations.ground import Ground


@dataclass(frozen=True)
class StationBackground:
    """A level, plus a gradient times the height above the one at which that level holds."""

    level: float | xr.DataArray
    ground: Ground | None
    gradient: float = 0.0  # for each km

    def __call__(self, sites: Sites) -> np.ndarray:
        if isinstance(self.level, xr.DataArray):
            flat = field_at(self.level, sites)
        else:
            flat = np.full(len(sites.lat), self.level)
        return flat + self.gradient * self.height(sites) if self.gradient else flat

    def height(self, sites: Sites) -> np.ndarray:
        """In km: above the ground for a field, and above the median station for a constant."""
        if self.ground is None:
            return np.zeros(len(sites.lat))
        gridded = isinstance(self.level, xr.DataArray)
        base = self.ground.at(sites) if gridded else np.median(self.ground.stations.elevation)
        # To the millimetre, or rounding on level ground could pass for a slope.
        return np.round(sites.elevation - base, 3) / 1000

    def with_fitted_gradient(self, sites: Sites, values: np.ndarray) -> "StationBackground":
        slope = local_slope(sites.positions, self.height(sites), values - self(sites))
        return replace(self, gradient=self.gradient + (slope or 0.0))

    def with_fitted_level(self, sites: Sites, values: np.ndarray) -> "StationBackground":
        return replace(self, level=self.level + float(np.median(values - self(sites))))
