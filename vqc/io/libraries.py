"""The libraries for tables, grids and units. Each loads when first used."""

from typing import TYPE_CHECKING

from vqc._lazy import Library

__all__ = ["cf_units", "netCDF4", "pd", "xr"]

if TYPE_CHECKING:
    import cf_units
    import netCDF4
    import pandas as pd
    import xarray as xr
else:
    cf_units, netCDF4, pd, xr = map(Library, ("cf_units", "netCDF4", "pandas", "xarray"))
