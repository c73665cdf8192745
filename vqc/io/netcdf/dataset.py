"""A netCDF file as an xarray Dataset, whose variables are read as they are used."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from vqc.io.netcdf.variables import attribute, dimensions, values


class _Lazy(xr.backends.BackendArray):
    """Reads through `values`, since xarray's own reader ignores valid ranges and default fills."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape[: len(dimensions(variable))]
        text = variable.dtype is str or variable.dtype.kind == "S"
        dated = " since " in str(attribute(variable, "units"))
        self.dtype = np.dtype(object if text else "M8[ns]" if dated else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, index: tuple[Any, ...]) -> np.ndarray:
        return values(self.variable, index or Ellipsis)


def as_dataset(file: Any) -> xr.Dataset:
    """The file's variables with their attributes. Each is read only when it is used."""
    variables = {}
    for name, variable in file.variables.items():
        axes = dimensions(variable)
        plain = variable.dtype is str or variable.dtype.kind in "Sfiu"
        if plain and len(set(axes)) == len(axes) and (name not in file.dimensions or axes):
            attributes = {each: variable.getncattr(each) for each in variable.ncattrs()}
            data = indexing.LazilyIndexedArray(_Lazy(variable))
            variables[name] = xr.Variable(axes, data, attributes)
    # With no index, which would read a coordinate at once.
    labels = {name: variables.pop(name) for name in list(variables) if name in file.dimensions}
    return xr.Dataset(variables, xr.Coordinates(labels, indexes={}), file.__dict__)
