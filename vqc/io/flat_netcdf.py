"""Any netCDF file whose variables lie along one dimension, or along stations and times."""

from typing import Any

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import netcdf
from vqc.io.columns import listed
from vqc.io.source import check_rows
from vqc.io.writers import check_version


def read_flat_netcdf(dataset: Any) -> pd.DataFrame:
    check_version(netcdf.attribute(dataset, "vqc_format_version"))
    variables = dataset.variables
    shapes = [netcdf.dimensions(variable) for variable in variables.values()]
    bounds = {netcdf.attribute(variable, "bounds") for variable in variables.values()}
    kept = [shape for name, shape in zip(variables, shapes, strict=True) if name not in bounds]
    # The rows run over the dimensions that the most variables can be spread along.
    axes = max(kept, key=lambda a: (sum(set(b) <= set(a) for b in kept), len(a)), default=())
    if not axes or len(set(axes)) < len(axes):
        raise InputError("it holds no variable along a dimension, and is no GSI or IODA file.")
    sizes = {name: len(dataset.dimensions[name]) for name in axes}
    check_rows(int(np.prod(list(sizes.values()), dtype=float)))

    columns, units, skipped = {}, {}, []
    for (name, variable), shape in zip(variables.items(), shapes, strict=True):
        if not set(shape) <= set(axes):
            skipped.append(name)
        elif shape or netcdf.attribute(variable, "grid_mapping_name") is None:
            columns[name] = spread(netcdf.values(variable), shape, sizes)
            if columns[name].dtype.kind in "fiu" and (unit := netcdf.attribute(variable, "units")):
                units[name] = str(unit)
            if netcdf.attribute(variable, "dtype") == "bool":
                columns[name] = columns[name].astype(bool)
    table = pd.DataFrame(columns)
    notes = [f"Skipped {listed(skipped)}: not along {listed(axes)}."] if skipped else []
    table.attrs = {"format": "netCDF", "units": units, "notes": notes}
    return table


def spread(data: np.ndarray, own: tuple[str, ...], sizes: dict[str, int]) -> np.ndarray:
    """One value for each combination of `sizes`, the last varying fastest."""
    ordered = data.transpose([own.index(name) for name in sizes if name in own])
    shape = [size if name in own else 1 for name, size in sizes.items()]
    return np.broadcast_to(ordered.reshape(shape), tuple(sizes.values())).ravel()
