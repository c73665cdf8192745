"""One field from a GRIB file of edition 1 or 2. Only the messages that are chosen are decoded."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.columns import key, listed
from vqc.io.formats.messages import handles, open_messages
from vqc.io.grids.choosing import (
    FieldRequest,
    NoSingleField,
    label_meant,
    narrowed,
    undecided_error,
)
from vqc.io.libraries import pd, xr
from vqc.io.source import MOST_BYTES, Source

_NAMES = ("shortName", "cfVarName", "name")
_TERRAIN = ("orog", "z", "gh", "h", "hsurf")  # at the surface
_SYNONYMS = {
    "validtime": "time",
    "number": "member",
    **dict.fromkeys(["typeoflevel", "leveltype"], "level_type"),
    **dict.fromkeys(["isobaricinhpa", "heightaboveground", "pressure"], "level"),
}
_WINDS = ("u", "v", "10u", "10v", "100u", "100v")
_MISSING = 1e36


def read_grib(source: Source, request: FieldRequest, notes: Notes) -> xr.DataArray | None:
    with open_messages(source) as (codes, file):
        contents = _contents(codes, file)
        rows = _of_variable(contents, request)
        if rows is None:
            return None
        rows = rows[:1] if request.terrain else _selected(rows, request, notes)
        fields = [_decoded(codes, file, row, notes) for row in rows.itertuples()]
    field = fields[0].copy(data=np.mean(fields, axis=0))
    timed = rows["time"].nunique() == 1 and not request.terrain
    return field.assign_coords(valid_time=rows["time"].iloc[0]) if timed else field


def _contents(codes: Any, file: BinaryIO) -> pd.DataFrame:
    """A row for each field."""
    rows: list[dict[str, Any]] = []
    names: dict[Any, dict[str, str]] = {}
    for handle in handles(codes, file, "GRIB"):
        number = partial(codes.codes_get_long, handle)
        text = partial(codes.codes_get_string, handle)
        offset, parameter = number("offset"), number("paramId")
        if not parameter:  # one that the library's tables lack, named by its numbers
            keys = ["discipline", "parameterCategory", "parameterNumber"]
            keys = keys if number("edition") == 2 else ["table2Version", "indicatorOfParameter"]
            parameter = "p" + ".".join(str(number(each)) for each in keys)
            names[parameter] = dict.fromkeys(_NAMES, parameter)
        elif parameter not in names:
            names[parameter] = {name: text(name) for name in _NAMES}
        same = rows and rows[-1]["offset"] == offset
        rows.append(
            names[parameter]
            | {
                "offset": offset,
                "part": rows[-1]["part"] + 1 if same else 0,
                "level_type": text("typeOfLevel"),
                "level": codes.codes_get_double(handle, "level"),
                "time": f"{number('validityDate'):08d}{number('validityTime'):04d}",
                "step": text("stepRange"),
                "member": number("number") if codes.codes_is_defined(handle, "number") else 0,
                "points": number("numberOfPoints"),
            }
        )
    if not rows:
        raise InputError("this GRIB file holds no field.")
    contents = pd.DataFrame(rows)
    return contents.assign(time=pd.to_datetime(contents["time"], format="%Y%m%d%H%M"))


def _of_variable(contents: pd.DataFrame, request: FieldRequest) -> pd.DataFrame | None:
    ground = contents["shortName"].str.lower().isin(_TERRAIN)
    ground &= (contents["level_type"] == "surface") | (contents["shortName"] == "orog")
    if request.terrain and (ground.any() or request.certain):
        return contents[ground] if ground.any() else None
    if request.variable is None:
        rest = contents[~ground & (contents["shortName"] != "lsm")]
        found = rest if len(rest) else contents
    else:
        wanted = key(request.variable)
        fitting = (contents[contents[name].map(key) == wanted] for name in _NAMES)
        found = next((rows for rows in fitting if len(rows)), contents[:0])
    if found["shortName"].nunique() == 1 and not (request.terrain and len(found) > 1):
        return found
    held = [
        f"{name} ({rows['name'].iloc[0]})"
        for name, rows in contents.groupby("shortName", sort=False)
    ]
    if request.terrain:
        raise InputError(f"it has no orog, or z at the surface. It holds {', '.join(held)}.")
    problem = (
        f"it has no field {request.variable!r}" if request.variable else "it has no single field"
    )
    raise NoSingleField(f"{problem}. {request.remedy}. It holds {', '.join(held)}.")


def _selected(rows: pd.DataFrame, request: FieldRequest, notes: Notes) -> pd.DataFrame:
    name = rows["shortName"].iloc[0]
    labels = rows[["level_type", "level", "time", "step", "member", "points"]]
    if labels.duplicated().any():  # alike in all of these, so only their order tells them apart
        labels = labels.assign(copy=labels.groupby(list(labels)).cumcount())
    select = {
        _SYNONYMS.get(key(word)) or label_meant(word, list(labels), name): value
        for word, value in request.select.items()
    }
    chosen, undecided = narrowed(labels, select, "time", request.time, notes)
    if undecided:
        raise undecided_error({label: chosen[label] for label in undecided}, request)
    if chosen["points"].nunique() > 1:
        raise InputError(f"{name} is on grids of {listed(chosen['points'].unique())} points.")
    return rows.loc[chosen.index]


def _decoded(codes: Any, file: BinaryIO, row: Any, notes: Notes) -> xr.DataArray:
    if row.points * 8 > MOST_BYTES:
        raise InputError(f"{row.shortName} claims {row.points:,} points, which is over the limit.")
    # A new stream, since the library keeps its own place in each, and its place in the message.
    with Path(file.name).open("rb", 0) as again:
        again.seek(row.offset)
        codes.codes_grib_multi_support_reset_file(again)
        try:
            for part, handle in enumerate(handles(codes, again, "GRIB")):
                if part == row.part:
                    return _field(codes, handle, row.shortName, notes)
        finally:
            codes.codes_grib_multi_support_reset_file(again)
    raise EOFError


def _field(codes: Any, handle: Any, name: str, notes: Notes) -> xr.DataArray:
    def flag(key: str) -> bool:
        return bool(codes.codes_is_defined(handle, key) and codes.codes_get_long(handle, key))

    kind = codes.codes_get_string(handle, "gridType")
    if kind in ("sh", "unstructured_grid", "healpix") or kind.startswith("reduced_rot"):
        raise InputError(f"{name} is on a grid of type {kind}. Regrid it, as `cdo remapnn` does.")
    codes.codes_set_double(handle, "missingValue", _MISSING)
    values = codes.codes_get_values(handle)
    values[values == _MISSING] = np.nan
    lat, lon = (codes.codes_get_double_array(handle, k) for k in ("latitudes", "longitudes"))
    unit = codes.codes_get_string(handle, "units")
    attributes = {} if unit in ("unknown", "~") else {"units": unit}
    if kind.startswith("reduced"):
        values, lat, lon = _with_full_rows(values, lat, lon)
    else:
        shape = [codes.codes_get_long(handle, key) for key in ("Nj", "Ni")]
        by_column = flag("jPointsAreConsecutive")
        values, lat, lon = (
            x.reshape(shape[::-1] if by_column else shape) for x in (values, lat, lon)
        )
        if flag("alternativeRowScanning"):
            values[1::2] = values[1::2, ::-1]
            steps = np.diff(np.unwrap(lat if by_column else lon, period=360)[:2, :2])
            if steps.prod() < 0:  # for some grids the library turns the positions too
                lat[1::2], lon[1::2] = lat[1::2, ::-1], lon[1::2, ::-1]
        if by_column:
            values, lat, lon = values.T, lat.T, lon.T
        if (lat == lat[:, :1]).all() and (lon == lon[:1]).all():
            lat, lon = lat[:, 0], lon[0]
    if lat.ndim == 1:
        return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"), name, attributes)
    if name in _WINDS and flag("uvRelativeToGrid"):
        notes.add(
            "grid_relative_wind",
            f"{name} is along the grid's own axes, not east or north. It is not turned.",
        )
    positions = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(values, positions, ("y", "x"), name, attributes)


def _with_full_rows(values: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
    """Interpolate each row of a reduced grid to the longitudes of the longest."""
    rows = np.split(np.arange(len(lat)), np.flatnonzero(np.diff(lat)) + 1)
    longest = np.unwrap(lon[max(rows, key=len)], period=360)
    full = [np.interp(longest, lon[row], values[row], period=360) for row in rows]
    return [np.array(full), np.array([lat[row[0]] for row in rows]), longest]
