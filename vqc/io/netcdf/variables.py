"""What the netCDF readers share: safe opening, and variables as plain arrays."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io import times
from vqc.io.libraries import netCDF4, pd
from vqc.io.netcdf.classic import check_classic
from vqc.io.source import MOST_BYTES, Source, damage_reported
from vqc.io.versions import check_version


@contextlib.contextmanager
def open_netcdf(source: Source) -> Iterator[Any]:
    if source.kind != "netcdf":
        raise InputError("this is not a netCDF file.")
    with damage_reported("netCDF"), source.on_disk() as path:
        with path.open("rb") as file:
            check_classic(file)
        with netCDF4.Dataset(path) as dataset:
            check_version(attribute(dataset, "vqc_format_version"))
            yield dataset


def attribute(holder: Any, name: str) -> Any:
    return holder.getncattr(name) if name in holder.ncattrs() else None


def dimensions(variable: Any) -> tuple[str, ...]:
    """Its dimensions, but for the one that a string's characters run along."""
    return tuple(variable.dimensions[:-1] if _is_spelt_out(variable) else variable.dimensions)


def _is_spelt_out(variable: Any) -> bool:
    """Whether its last dimension spells strings. If numbers share that one, it holds flags."""
    if variable.dtype != "S1" or not variable.ndim:
        return False
    others = variable.group().variables.values()
    return not any(v.dtype != "S1" and variable.dimensions[-1] in v.dimensions for v in others)


def values(variable: Any, index: Any = Ellipsis) -> np.ndarray:
    """Read a variable, with text stripped, times decoded, and NaN for what is missing."""
    lengths = zip(variable.shape, () if index is Ellipsis else index, strict=False)
    shape = [len(range(n)[part]) if isinstance(part, slice) else 1 for n, part in lengths]
    if np.prod([*shape, *variable.shape[len(shape) :]], dtype=float) * 8 > MOST_BYTES:
        raise InputError(f"{variable.name} claims shape {variable.shape}, which is over the limit.")
    variable.set_auto_chartostring(False)
    if variable.dtype == "S1":  # where the fill is a space, a name would end at its first word
        variable.set_auto_mask(attribute(variable, "_FillValue") not in (b" ", " "))
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # about attributes of the wrong type
        data = variable[index]
        if variable.dtype is str or variable.dtype.kind == "S":
            return _text(np.ma.filled(data, b""), _is_spelt_out(variable))
        data = np.ma.asarray(data)
        if data.dtype.kind == "f" or np.ma.is_masked(data):
            data = np.ma.filled(data.astype(np.float64), np.nan)
    data = np.asarray(data, data.dtype.newbyteorder("="))
    unit = attribute(variable, "units")
    if isinstance(unit, str) and " since " in unit:
        return times.decoded(data, unit, attribute(variable, "calendar"))
    return data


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


def spread(data: np.ndarray, own: tuple[str, ...], sizes: dict[str, int]) -> np.ndarray:
    """One value for each combination of `sizes`, the last varying fastest."""
    ordered = data.transpose([own.index(name) for name in sizes if name in own])
    shape = [size if name in own else 1 for name, size in sizes.items()]
    return np.broadcast_to(ordered.reshape(shape), tuple(sizes.values())).ravel()
