"""The libraries for gridded data, units and calendars. A plain table needs none of them."""

from typing import TYPE_CHECKING

from vqc._lazy import Library

if TYPE_CHECKING:
    import cf_units as cf_units
    import netCDF4 as netCDF4
    import xarray

    xr = xarray
else:
    cf_units, netCDF4, xr = map(Library, ("cf_units", "netCDF4", "xarray"))
