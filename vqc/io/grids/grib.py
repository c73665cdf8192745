"""One field from a GRIB file of edition 1 or 2. Only the messages that are chosen are decoded."""

from __future__ import annotations

import re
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
    described,
    label_meant,
    narrowed,
    undecided_error,
)
from vqc.io.grids.grib_message import Message, decoded
from vqc.io.grids.vectors import no_partner, note_turned, turned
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
_LABELS = ["level_type", "level", "time", "step", "period", "product", "member", "points"]
# What is no value of the quantity itself: by code table 4.7, and by ECMWF's types of data.
_DERIVED = dict.fromkeys((0, 1, 6), "mean") | dict.fromkeys((2, 3, 4), "spread")
_DERIVED |= {8: "minimum", 9: "maximum"}
_PRODUCTS = {
    "ensemble_mean": "em taem wem",
    "ensemble_spread": "es taes wes ses cs",
    "probability": "ep fp pd cpf",
    "error": "ea ef",
    "increment": "4i",
    "extreme_index": "efi efic sot",
}
_TYPES = {name: product for product, names in _PRODUCTS.items() for name in names.split()}
_METHODS = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}  # as CF names them
# In edition 1, ECMWF's forecasts give these totals under the step at which they end.
_SINCE_THE_START = re.compile(
    "tp|cp|lspf?|[cl]?sf|es?|pev|smlt|(s|ss)?ro|sund|s[sl]hf|(ew|ns)ss|[lm]gws|gwd|bld|vimd"
    "|s[st]rd?c?|t[st]rc?|tisr|[cf]dir|dsrp|uvb|par"
)
_HOURS = {"": 1, "h": 1, "m": 1 / 60, "s": 1 / 3600, "D": 24}
_COMPONENT = re.compile(r"(?i)\b(?:(u|eastward|zonal)|v|northward|meridional)\b")


def read_grib(source: Source, request: FieldRequest, notes: Notes) -> xr.DataArray | None:
    with open_messages(source) as (codes, file):
        contents = _contents(codes, file)
        rows = _of_variable(contents, request)
        if rows is None:
            return None
        rows = rows[:1] if request.terrain else _selected(rows, request, notes)
        fields = [_field(codes, file, row, contents, notes) for row in rows.itertuples()]
    notes[:] = dict.fromkeys(notes)
    field, first = fields[0].copy(data=np.mean(fields, axis=0)), rows.iloc[0]
    if first["period"] and not request.terrain:
        method, hours = _METHODS.get(first["statistic"], first["statistic"]), first["period"]
        field = field.assign_coords(period=pd.Timedelta(hours=hours))
        field.attrs["cell_methods"] = f"time: {method}"
        notes.add("period", f"{field.name} is the {method} over {hours:g} hours.", hours=hours)
    timed = rows["time"].nunique() == 1 and not request.terrain
    return field.assign_coords(valid_time=first["time"]) if timed else field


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
        step = text("stepRange")
        summed: Any = _SINCE_THE_START.fullmatch(names[parameter]["shortName"])
        summed = summed and step.isdigit() and number("edition") == 1 and text("centre") == "ecmf"
        period = _period(f"0-{step}" if summed else step)
        same = rows and rows[-1]["offset"] == offset
        rows.append(
            names[parameter]
            | {
                "offset": offset,
                "part": rows[-1]["part"] + 1 if same else 0,
                "level_type": text("typeOfLevel"),
                "level": codes.codes_get_double(handle, "level"),
                "time": f"{number('validityDate'):08d}{number('validityTime'):04d}",
                "step": step,
                "period": period,
                "statistic": "accum" if summed else text("stepType") if period else "",
                "product": _product(codes, handle),
                "member": number("number") if codes.codes_is_defined(handle, "number") else 0,
                "points": number("numberOfPoints"),
            }
        )
    if not rows:
        raise InputError("this GRIB file holds no field.")
    contents = pd.DataFrame(rows)
    return contents.assign(time=pd.to_datetime(contents["time"], format="%Y%m%d%H%M"))


def _period(step: str) -> float:
    """The hours of a range of steps, such as 6-12 or 0-30m."""
    if not (found := re.fullmatch(r"(-?\d+)([hmsD]?)-(-?\d+)([hmsD]?)", step)):
        return 0.0
    return int(found[3]) * _HOURS[found[4]] - int(found[1]) * _HOURS[found[2] or found[4]]


def _product(codes: Any, handle: Any) -> str:
    """Whether the field holds values of its quantity, or some statistic of an ensemble."""
    has = partial(codes.codes_is_defined, handle)
    if codes.codes_get_long(handle, "edition") == 2:
        if has("derivedForecast"):
            code = codes.codes_get_long(handle, "derivedForecast")
            return f"ensemble_{_DERIVED.get(code, code)}"
        if has("percentileValue"):
            return f"percentile_{codes.codes_get_long(handle, 'percentileValue')}"
        if has("quantileValue"):
            return f"quantile_{codes.codes_get_long(handle, 'quantileValue')}"
        if has("probabilityType"):
            return "probability"
        if has("typeOfGeneratingProcess") and codes.codes_get_long(
            handle, "typeOfGeneratingProcess"
        ) in (6, 7):  # code table 4.3
            return "error"
    return _TYPES.get(has("marsType") and codes.codes_get_string(handle, "marsType"), "value")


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
    labels = rows[_LABELS]
    if labels.duplicated().any():  # alike in all of these, so only their order tells them apart
        labels = labels.assign(copy=labels.groupby(list(labels)).cumcount())
    select = {
        _SYNONYMS.get(key(word)) or label_meant(word, list(labels), name): value
        for word, value in request.select.items()
    }
    if "product" not in select:
        labels = _of_the_quantity(labels, name)
    if labels["period"].any() and not {"step", "period"} & select.keys():
        labels = _of_the_period(labels, name, request, "time" in select)
    chosen, undecided = narrowed(labels, select, "time", request.time, notes)
    if undecided:
        raise undecided_error({label: chosen[label] for label in undecided}, request)
    if chosen["period"].nunique() > 1 or chosen["product"].nunique() > 1:
        mixed = "period" if chosen["period"].nunique() > 1 else "product"
        raise InputError(f"{name} cannot be averaged, for {mixed} has {described(chosen[mixed])}.")
    if chosen["points"].nunique() > 1:
        raise InputError(f"{name} is on grids of {listed(chosen['points'].unique())} points.")
    return rows.loc[chosen.index]


def _of_the_quantity(labels: pd.DataFrame, name: str) -> pd.DataFrame:
    for product in ("value", "ensemble_mean"):
        if (fitting := labels["product"] == product).any():
            return labels[fitting]
    raise InputError(
        f"{name} holds no values of the quantity, only its {described(labels['product'])}. If that "
        "is wanted, choose it with `select={'product': VALUE}`."
    )


def _of_the_period(
    labels: pd.DataFrame, name: str, request: FieldRequest, told_time: bool
) -> pd.DataFrame:
    """The fields that are gathered over as long as the observations are."""
    if request.period:
        fitting, theirs = np.isclose(labels["period"], request.period), f"{request.period:g}"
    else:  # the time nearest to the observations would pick a period by chance
        by_chance = request.time is not None and not told_time and labels["period"].nunique() > 1
        fitting, theirs = np.full(len(labels), not by_chance), "a time that they do not state"
    if not fitting.any():
        raise InputError(
            f"{name} is gathered over {described(labels['period'])} hours, and the observations "
            f"over {theirs}. Use another file, or choose with `select={{'period': HOURS}}`."
        )
    return labels[fitting]


def _field(
    codes: Any, file: BinaryIO, row: Any, contents: pd.DataFrame, notes: Notes
) -> xr.DataArray:
    """The field of a row of `contents`. A vector's component is to the east or the north."""
    field, order = _message(codes, file, row)
    if not (order and (component := _COMPONENT.search(row.name))):
        return field
    vector = contents["name"].str.replace(_COMPONENT, "", regex=True).str.lower()
    alike = (contents[_LABELS] == contents.loc[row.Index, _LABELS]).all(axis=1)
    others = contents[alike & (vector == vector[row.Index]) & (contents["name"] != row.name)]
    if len(others) != 1:
        raise no_partner(row.shortName)
    other, is_x = _message(codes, file, next(others.itertuples())).field, bool(component[1])
    if not (other["lat"].equals(field["lat"]) and other["lon"].equals(field["lon"])):
        raise no_partner(row.shortName)
    parts = [*((field, other) if is_x else (other, field)), field["lat"], field["lon"]]
    note_turned(row.shortName, str(other.name), is_x, notes)
    return field.copy(data=turned([x.values for x in parts], order)[not is_x])


def _message(codes: Any, file: BinaryIO, row: Any) -> Message:
    if row.points * 8 > MOST_BYTES:
        raise InputError(f"{row.shortName} claims {row.points:,} points, which is over the limit.")
    # A new stream, since the library keeps its own place in each, and its place in the message.
    with Path(file.name).open("rb", 0) as again:
        again.seek(row.offset)
        codes.codes_grib_multi_support_reset_file(again)
        try:
            for part, handle in enumerate(handles(codes, again, "GRIB")):
                if part == row.part:
                    return decoded(codes, handle, row.shortName)
        finally:
            codes.codes_grib_multi_support_reset_file(again)
    raise EOFError
