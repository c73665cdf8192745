"""The libraries for tables, grids, times and units. Each loads when first used."""

from typing import TYPE_CHECKING

import lazy_loader

__all__ = ["cf_units", "cftime", "netCDF4", "pd", "xr"]

if TYPE_CHECKING:
    import cf_units
    import cftime
    import netCDF4
    import pandas as pd
    import xarray as xr
else:
    cf_units, cftime, netCDF4 = map(lazy_loader.load, ("cf_units", "cftime", "netCDF4"))
    pd, xr = lazy_loader.load("pandas"), lazy_loader.load("xarray")
