"""netCDF: safe opening, the CF conventions, and any file of observations as a table."""

from vqc.io.netcdf.variables import (
    attribute as attribute,
    dimensions as dimensions,
    open_netcdf as open_netcdf,
    spread as spread,
    stripped as stripped,
    values as values,
)
