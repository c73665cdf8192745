"""A netCDF file as an xarray Dataset, whose variables are read as they are used."""

from typing import Any

import numpy as np
import xarray as xr

from vqc.io import units
from vqc.io.netcdf.variables import attribute, dimensions, values


class _Lazy:
    """A variable as a duck array, since xarray's reader ignores valid ranges and default fills."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, variable.shape[: len(dimensions(variable))]
        text = variable.dtype is str or variable.dtype.kind == "S"
        dated = " since " in str(attribute(variable, "units"))
        self.dtype = np.dtype(object if text else "M8[ns]" if dated else float)
        self.ndim = len(self.shape)

    def __array_namespace__(self, **_: Any) -> Any:
        return np

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(values(self.variable), dtype)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return values(self.variable, tuple(part for part in index if part is not Ellipsis))


def as_dataset(file: Any) -> xr.Dataset:
    """The file's variables with their attributes. Each is read only when it is used."""
    variables = {}
    for name, variable in file.variables.items():
        axes = dimensions(variable)
        plain = variable.dtype is str or variable.dtype.kind in "Sfiu"
        if plain and len(set(axes)) == len(axes) and (name not in file.dimensions or axes):
            attributes = {each: variable.getncattr(each) for each in variable.ncattrs()}
            if "units" in attributes:
                attributes["units"] = units.from_cf(attributes["units"])
            variables[name] = xr.Variable(
                axes, _Lazy(variable), attributes, {"dtype": np.dtype(variable.dtype)}
            )
    # With no index, which would read a coordinate at once.
    labels = {name: variables.pop(name) for name in list(variables) if name in file.dimensions}
    return xr.Dataset(variables, xr.Coordinates(labels, indexes={}), file.__dict__)
