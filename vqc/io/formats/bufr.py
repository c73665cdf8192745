"""BUFR reports as a table, with a column for each element under ecCodes's name for it.

A coordinate stays in force until it is given again (WMO Manual on Codes, regulation 94.5.3.3). So a
report has a row for each sensor height, depth, level and period at which it measures something. An
element that recurs within one of those is numbered: cloudType, cloudType_2, ...

Two of one coordinate in a row bound a range (table D, notes to sequence 3 02 041). A significance
qualifier describes what follows it, as a sounding's flags do (sequence 3 03 054).
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from vqc.errors import InputError
from vqc.io import times
from vqc.io.formats.messages import handles, open_messages
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.source import Source, check_rows

# Coordinates that qualify only what follows them, with the names of their columns.
_LAYERS = {
    "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": "sensor_height",
    "heightOfSensorAboveWaterSurface": "sensor_height_above_water",
    "depthBelowLandSurface": "soil_depth",
    "depthBelowWaterSurface": "depth",
    "timePeriod": "period",
    "channelNumber": "channel",
}
_CLOCK = ("year", "month", "day", "hour", "minute", "second")
_ALTITUDES = ("geopotentialHeight", "flightLevel", "heightOrAltitude", "height")
# These belong to the whole report, unless it gives them several times, as a profile does.
_PLACE = (*_CLOCK, "latitude", "longitude", "pressure", *_ALTITUDES)
_RANGES = ("timePeriod", "pressure", "depthBelowLandSurface", "depthBelowWaterSurface", *_ALTITUDES)
_ANGLE = re.compile(r"elevation(_\d+)?")
_IDENTIFIERS = (
    *("shortStationName", "shipOrMobileLandStationIdentifier", "icaoLocationIndicator"),
    *("aircraftRegistrationNumberOrOtherIdentification", "aircraftFlightNumber"),
    *("buoyOrPlatformIdentifier", "stationOrSiteName"),
)
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_STATION = ("blockNumber", "stationNumber", *_IDENTIFIERS, *_ELEVATIONS)
_IDENTIFICATION, _SIGNIFICANCE, _REPLICATION = 1, 8, 31  # classes of table B
_MINUTES = {"a": 525_960, "mon": 43_830, "d": 1440, "h": 60, "min": 1, "s": 1 / 60}
_NO_UNIT = ("CODE TABLE", "FLAG TABLE", "CCITT IA5", "NUMERIC", "")
_SURFACE = (0, 1)  # data categories

Cells = dict[str, np.ndarray]  # for each column, a value for each subset


class _Element(NamedTuple):
    group: int
    unit: str


def read_bufr(source: Source) -> pd.DataFrame:
    rows: list[tuple[np.ndarray, Cells]] = []
    elements: dict[str, _Element] = {}
    reports = 0
    with open_messages(source) as (codes, file):
        for number, handle in enumerate(handles(codes, file, "BUFR"), 1):
            _unpack(codes, handle, number)
            surface = codes.codes_get_long(handle, "dataCategory") in _SURFACE
            for count, items in _subsets(codes, handle, elements):
                numbers = np.arange(reports, reports := reports + count)
                rows += [(numbers, cells) for cells in _layers(items, elements, surface)]
            check_rows(reports)
    if not rows:
        raise InputError("this BUFR file holds no report.")
    return _tabulate(rows, elements)


def _unpack(codes: Any, handle: Any, number: int) -> None:
    try:
        codes.codes_set_long(handle, "unpack", 1)
    except codes.CodesInternalError as error:
        raise InputError(
            f"BUFR message {number} cannot be decoded ({error}). It is damaged, or needs its "
            "maker's local tables: set ECCODES_EXTRA_DEFINITION_PATH to them."
        ) from None


def _subsets(
    codes: Any, handle: Any, elements: dict[str, _Element]
) -> list[tuple[int, list[tuple[str, Any]]]]:
    """Each run of subsets of one shape: their count, and each element's name and values."""
    keys, iterator = [], codes.codes_bufr_keys_iterator_new(handle)
    try:
        while codes.codes_bufr_keys_iterator_next(iterator):
            keys.append(codes.codes_bufr_keys_iterator_get_name(iterator))
    finally:
        codes.codes_bufr_keys_iterator_delete(iterator)

    def read(key: str, name: str) -> Any:
        if elements[name].unit == "CCITT IA5":
            words = codes.codes_get_string_array(handle, key)
            return np.array([word.strip("\0\xff\ufffd ") or np.nan for word in words], object)
        values = codes.codes_get_double_array(handle, key)
        absent = (values == codes.CODES_MISSING_DOUBLE) | (values == codes.CODES_MISSING_LONG)
        values = np.where(absent, np.nan, values.round(10))
        if name == "timePeriod":  # one name, for periods in any unit
            ranked = [key] if "#" in key else [f"#{i + 1}#{name}" for i in range(len(values))]
            values *= [_MINUTES[codes.codes_get_string(handle, f"{k}->units")] for k in ranked]
        return values

    named = [(key, key.rpartition("#")[2]) for key in keys if "->" not in key]
    for name in {name for key, name in named if key[0] == "#"} - {*elements, "operator"}:
        if codes.codes_is_defined(handle, f"#1#{name}->code"):
            group = codes.codes_get_long(handle, f"#1#{name}->code") // 1000
            if group < 100 and group != _REPLICATION:
                elements[name] = _Element(
                    group, codes.codes_get_string(handle, f"#1#{name}->units")
                )
    named = [(key, name) for key, name in named if key[0] == "#" or key == "subsetNumber"]
    if codes.codes_get_long(handle, "compressedData"):
        items = [(name, read(key, name)) for key, name in named if name in elements]
        return [(codes.codes_get_long(handle, "numberOfSubsets"), items)]
    cells = {name: iter(read(name, name)) for name in {n for _, n in named} if name in elements}
    subsets: list[list[tuple[str, Any]]] = [[]]
    for _, name in named:
        if name in cells:
            subsets[-1].append((name, next(cells[name])))
        elif name == "subsetNumber" and subsets[-1]:
            subsets.append([])
    return [(1, items) for items in subsets]


def _layers(
    items: list[tuple[str, Any]], elements: dict[str, _Element], surface: bool
) -> list[Cells]:
    """The rows of one run of subsets."""
    if surface:  # there, it is only the level that a mountain station's geopotential is for
        items = [("pressureLevel" if name == "pressure" else name, value) for name, value in items]
    whole: Cells = {}
    state: Cells = {}
    waiting: list[tuple[str, Any]] = []  # qualifiers, for the next thing that is measured
    layers: dict[Any, Cells] = {}
    seen: dict[tuple[Any, str], int] = {}
    label: Any = ()
    previous = None

    def record(name: str, value: Any) -> None:
        count = seen[label, name] = seen.get((label, name), 0) + 1
        if _is_given(value):
            if label not in layers:
                layers[label] = dict(state)
            layers[label][name if count == 1 else f"{name}_{count}"] = value

    for name, value in items:
        ends_a_range = name == previous and name in _RANGES
        # After one that is cancelled comes a new one; but a period that ends at 0 lacks its start.
        if ends_a_range and not _is_given(state.get(name, whole.get(name))):
            ends_a_range = name == "timePeriod" and not np.any(value)
        previous = None if ends_a_range else name
        moves = name in _PLACE or (name in _STATION and _is_given(value))
        if name in _LAYERS or (moves and name in whole):
            state.pop(f"{name}_end", None)
            if not ends_a_range:
                state[name] = value
            elif name == "timePeriod":  # both count from the report's time
                state[name] = state[name] - np.nan_to_num(value)
                state[f"{name}_end"] = np.where(value == 0, np.nan, value)
            else:
                state[f"{name}_end"] = value
            given = ((n, v) for n, v in sorted(state.items()) if _is_given(v))
            label = tuple((n, v.tobytes()) for n, v in given if not _is_same(v, whole.get(n)))
        elif name in (*_PLACE, *_ELEVATIONS, "pressureLevel") or (
            elements[name].group == _IDENTIFICATION
        ):
            whole.setdefault(name, value)
        elif elements[name].group == _SIGNIFICANCE and _is_given(value):
            waiting.append((name, value))
        else:
            while waiting:
                record(*waiting.pop(0))
            record(name, value)
    for each in waiting:
        record(*each)
    whole.setdefault("hour", np.zeros(()))  # a daily report has none; a missing one stays missing
    return [whole | cells for cells in layers.values()] or [whole]


def _is_given(value: Any) -> bool:
    return bool((value == value).any()) if isinstance(value, np.ndarray) else value == value


def _is_same(value: Any, first: Any) -> bool:
    return first is not None and np.array_equal(value, first)


def _tabulate(rows: list[tuple[np.ndarray, Cells]], elements: dict[str, _Element]) -> pd.DataFrame:
    report = np.concatenate([numbers for numbers, _ in rows])
    check_rows(len(report))
    found: Cells = {}
    start = 0
    for numbers, cells in rows:
        part = slice(start, start := start + len(numbers))
        for name, value in cells.items():
            if name not in found:
                text = _unit(name, elements) == "CCITT IA5"
                found[name] = np.full(len(report), np.nan, object if text else float)
            found[name][part] = value
    order = np.argsort(report, kind="stable")
    found = {name: values[order] for name, values in found.items() if _is_given(values)}
    units = {n: unit for n in found if (unit := _unit(n, elements)).upper() not in _NO_UNIT}

    def first_of(names: tuple[str, ...]) -> Any:
        merged = None
        for values in (found[name] for name in names if name in found):
            merged = values if merged is None else np.where(merged == merged, merged, values)
        return merged

    if {"blockNumber", "stationNumber"} <= set(found):
        wmo = found["blockNumber"] * 1000 + found["stationNumber"]
        found["wmo"] = np.array([f"{n:05.0f}" if n == n else np.nan for n in wmo], object)
    tidy = {
        "station": first_of(("wmo", *_IDENTIFIERS)),
        "profile": report[order],
        "time": _time(found),
        "elevation": first_of(_ELEVATIONS),
        "altitude": first_of(_ALTITUDES),
    }
    names = {"latitude": "lat", "longitude": "lon"} | _LAYERS
    names |= {f"{name}_end": f"{short}_end" for name, short in _LAYERS.items()}
    # ecCodes's `elevation` is an angle, and a tidy table's a height.
    angles = {n: n.replace("elevation", "elevationAngle") for n in found if _ANGLE.fullmatch(n)}
    names |= angles
    own = {names.get(n, n): v for n, v in found.items() if n not in ("wmo", *_CLOCK)}
    table = pd.DataFrame({name: v for name, v in tidy.items() if v is not None} | own)
    units = {names.get(name, name): unit for name, unit in units.items()}
    facts = Metadata(table)
    facts.format, facts.layers = "BUFR", [name for name in _LAYERS.values() if name in table]
    facts.units = units | {"elevation": "m", "altitude": "m", "period": "min", "period_end": "min"}
    facts.headings = {new: old for old, new in names.items() if new in table and old not in angles}
    return table


def _unit(column: str, elements: dict[str, _Element]) -> str:
    name = "pressure" if column == "pressureLevel" else column.partition("_")[0]
    return elements[name].unit if name in elements else ""


def _time(found: Cells) -> np.ndarray | None:
    if not set(_CLOCK[:3]) <= set(found):
        return None
    dates = times.from_parts(*(pd.Series(found[name]) for name in _CLOCK[:3]))
    minute, second = (np.nan_to_num(found.get(name, 0.0)) for name in _CLOCK[4:])
    seconds = 3600 * found.get("hour", np.nan) + 60 * minute + second
    return (
        None
        if dates is None
        else dates.to_numpy() + np.round(1000 * np.asarray(seconds)).astype("m8[ms]")
    )
