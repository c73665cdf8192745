"""What the netCDF readers share: safe opening, and variables as plain arrays."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from vqc.errors import InputError
from vqc.io.classic_netcdf import check_classic
from vqc.io.source import MOST_BYTES, Source, damage_reported

_PADDING = bytes(2**13)  # the library reads a classic header in blocks, past a small file's end


@contextlib.contextmanager
def open_netcdf(source: Source) -> Iterator[Any]:
    if source.kind != "netcdf":
        raise InputError("this is not a netCDF file.")
    with damage_reported("netCDF"):
        on_disk = source.content is None
        with source.path.open("rb") if on_disk else io.BytesIO(source.read()) as file:
            check_classic(file)
        memory = None if source.content is None else source.content + _PADDING
        # An absolute path, so that the library never takes a name for an address.
        with netCDF4.Dataset(source.path.absolute(), memory=memory) as dataset:
            yield dataset


def attribute(holder: Any, name: str) -> Any:
    return holder.getncattr(name) if name in holder.ncattrs() else None


def dimensions(variable: Any) -> tuple[str, ...]:
    """Its dimensions, but for the one that a string's characters run along."""
    return tuple(variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions)


def values(variable: Any, index: Any = Ellipsis) -> np.ndarray:
    """Text stripped, times decoded, and NaN for whatever the file declares to be missing."""
    if index is Ellipsis and np.prod(variable.shape, dtype=float) * 8 > MOST_BYTES:
        raise InputError(f"{variable.name} claims shape {variable.shape}, which is over the limit.")
    variable.set_auto_chartostring(False)
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # about attributes of the wrong type
        data = variable[index]
        if variable.dtype is str or variable.dtype.kind == "S":
            return _text(np.ma.filled(data, b""), variable.dtype == "S1")
        data = np.ma.asarray(data)
        if data.dtype.kind == "f" or np.ma.is_masked(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
    data = np.asarray(data, data.dtype.newbyteorder("="))
    unit = attribute(variable, "units")
    return _times(data, variable) if isinstance(unit, str) and " since " in unit else data


def _text(data: np.ndarray, characters: bool) -> np.ndarray:
    if characters and data.ndim:
        data = np.ascontiguousarray(data).view(f"S{data.shape[-1]}")[..., 0]
    return stripped(np.asarray(data).ravel()).reshape(np.shape(data))


def stripped(text: np.ndarray) -> np.ndarray:
    """Padded names as plain strings, and NaN where they are blank."""
    codes, distinct = pd.factorize(text.astype(object))
    names = [
        name.decode(errors="replace") if isinstance(name, bytes) else name for name in distinct
    ]
    names = [name.split("\0")[0].strip() or np.nan for name in names]
    return np.array([*names, np.nan], object)[codes]


def _times(data: np.ndarray, variable: Any) -> np.ndarray:
    attributes = {name: attribute(variable, name) for name in ("units", "calendar")}
    raw = xr.Dataset({"t": ("n", data.ravel(), {k: v for k, v in attributes.items() if v})})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            decoded = xr.decode_cf(raw)["t"].to_numpy()
        except (ValueError, OverflowError):
            return data
    return decoded.reshape(data.shape) if decoded.dtype.kind == "M" else data
