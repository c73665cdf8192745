"""The libraries for tables, grids, times and units. Each loads when first used."""

from typing import TYPE_CHECKING

from vqc._core.lazy import Library

__all__ = ["cf_units", "cftime", "netCDF4", "pd", "xr"]

if TYPE_CHECKING:
    import cf_units
    import cftime
    import netCDF4
    import pandas as pd
    import xarray as xr
else:
    cf_units, cftime, netCDF4 = map(Library, ("cf_units", "cftime", "netCDF4"))
    pd, xr = Library("pandas"), Library("xarray")
