"""ECMWF's ODB-2 files. The vertical coordinates are those of ODB's `src/ddl/vertco_type.h`."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.netcdf import stripped
from vqc.io.source import check_rows, damage_reported, library

_MODEL_PRESSURE = 15
_VERTICAL = {"pressure": (1, 11, _MODEL_PRESSURE), "channel": (3, 4, 7), "depth": (10,)}
_NAMES = {
    "variable": ["varno"],
    "type": ["reportype", "obstype"],
    "station": ["statid"],
    "profile": ["seqno"],
    "lat": ["lat"],
    "lon": ["lon"],
    "elevation": ["stalt"],
    "value": ["obsvalue"],
    "omb": ["fg_depar"],
    "oma": ["an_depar"],
    "obs_sd": ["final_obs_error", "obs_error"],
}


class _Strict(io.BytesIO):
    """Bytes that raise an error at their end, past which pyodc would read zeros."""

    inside_frame = False

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        if size is not None and len(data) < size and (data or self.inside_frame):
            raise EOFError("it ends inside a frame")
        return data


def read_odb(data: bytes) -> pd.DataFrame:
    pyodc = library("pyodc", "odb", "ODB-2")
    with damage_reported("ODB-2"):
        file = _Strict(data)
        frames = pyodc.Reader(file, aggregated=False).frames
        count = sum(frame.nrows for frame in frames)
        check_rows(count)
        if not 0 < 2 * count <= len(data):
            raise InputError(f"its header claims {count} rows, which the file does not hold.")
        file.inside_frame = True
        table = pd.concat([_decoded(frame) for frame in frames], ignore_index=True)
        return _tidied(table)


def _decoded(frame: Any) -> pd.DataFrame:
    table = frame.dataframe()
    for name in table:
        if table[name].dtype.kind == "O":
            text = any(isinstance(cell, str) for cell in table[name])
            table[name] = stripped(table[name].to_numpy()) if text else table[name].astype(float)
    return table.dropna(axis=1, how="all")


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    full_name = {name.split("@")[0]: name for name in reversed(table.columns)}

    def column(name: str) -> pd.Series | None:
        return table[full_name[name]] if name in full_name else None

    tidy, notes = {}, Notes()
    date, clock = column("date"), column("time")
    if date is not None and clock is not None:
        stamp = (date * 1e6 + clock).map("{:014.0f}".format)
        tidy["time"] = pd.to_datetime(stamp, format="%Y%m%d%H%M%S", errors="coerce")
    level, kind = column("vertco_reference_1"), column("vertco_type")
    if level is not None and kind is not None:
        for name, codes in _VERTICAL.items():
            if kind.isin(codes).any():
                tidy[name] = level.where(kind.isin(codes))
        if count := (kind == _MODEL_PRESSURE).sum():
            notes.add(
                "model_pressure",
                f"Took vertco_type {_MODEL_PRESSURE}, in {count:,} row(s), as a pressure, as ODB's "
                "own header does. Other code lists call it a lidar range.",
            )
    if (status := column("datum_status")) is not None:
        tidy["used"] = status.fillna(0).astype(np.int64) % 2 == 1
    elif (active := column("datum_status.active")) is not None:
        tidy["used"] = active == 1
    radians = column("latlon_rad")
    renamed = {}
    for name, candidates in _NAMES.items():
        if own := next((full_name[each] for each in candidates if each in full_name), None):
            renamed[own] = name
    clashes = [name for name in table if name in [*renamed.values(), *tidy] and name not in renamed]
    table = table.rename(columns=renamed | {name: f"{name}@odb" for name in clashes})
    if radians is not None and (radians == 1).all() and {"lat", "lon"} <= set(table):
        # The flag outlives conversion to degrees, so it holds only if the values agree.
        lat, lon = table["lat"], table["lon"]
        if lat.abs().max() <= np.pi / 2 and lon.abs().max() <= 2 * np.pi:
            tidy |= {"lat": np.degrees(lat), "lon": np.degrees(lon)}
    table = table.assign(**tidy)
    facts = Metadata(table)
    facts.format, facts.units, facts.notes = "ODB-2", {"pressure": "Pa", "depth": "m"}, notes
    facts.headings = {name: own for own, name in renamed.items()}
    return table
