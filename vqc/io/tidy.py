"""From a reader's columns to the tidy table: names, types, missing values and units."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from vqc._core.notes import Note
from vqc.errors import InputError
from vqc.io import cells, columns, times, units
from vqc.io.libraries import pd

_TIDY_UNITS = {"lat": "degree", "lon": "degree", "elevation": "m", "pressure": "hPa"}


def recognise(table: pd.DataFrame, given: Mapping[str, str], synonyms: bool) -> None:
    """Rename columns to their tidy names, in place. Units in headings move to the attributes."""
    if synonyms:
        _split_headings(table)
    chosen = {}
    for name, heading in given.items():
        if name not in columns.TIDY:
            raise InputError(
                f"{name!r} is no tidy name. In `columns`, the file's own heading goes on the "
                f"right, and the name on the left is one of {columns.listed(columns.TIDY)}."
            )
        chosen[name] = columns.find(table, heading)
    for name in columns.TIDY if synonyms else ():
        free = [heading for heading in table if heading not in chosen.values()]
        fitting = [heading for heading in free if columns.tidy_name(heading) == name]
        fitting.sort(key=lambda heading: (heading != name, columns.rank(heading, name)))
        # Of two names for a station, either serves. Of two latitudes, neither may be guessed.
        if fitting and (len(fitting) == 1 or fitting[0] == name or name not in columns.NUMERIC):
            chosen.setdefault(name, fitting[0])
    renamed = {heading: name for name, heading in chosen.items()}
    renamed |= {
        name: f"{name}_original" for name in chosen if name in table and name not in renamed
    }
    table.columns = pd.Index([renamed.get(heading, heading) for heading in table])
    attrs = table.attrs
    for facts in ("units", "fill_values"):
        attrs[facts] = {renamed.get(name, name): fact for name, fact in attrs[facts].items()}
    attrs["headings"] |= {new: old for old, new in renamed.items() if new != old}
    for name, heading in attrs.pop("roles", {}).items():  # what the format itself says they are
        if name not in table and heading in table:
            table[name], attrs["derived"][name] = table[heading], [heading]


def _split_headings(table: pd.DataFrame) -> None:
    headings = [" ".join(str(heading).split()) for heading in table.columns]
    parts = [columns.split_unit(heading) for heading in headings]
    counts = Counter(name for name, _ in parts)
    names = [n if counts[n] == 1 else whole for (n, _), whole in zip(parts, headings, strict=True)]
    counts, seen = Counter(names), Counter[str]()
    for i, name in enumerate(list(names)):
        while counts[name] > 1 and (names[i] == name or names.count(names[i]) > 1):
            seen[name] += 1
            names[i] = f"{name}_{seen[name]}"
    table.attrs["notes"] += [
        Note("repeated_heading", f"Numbered the {counts[name]} columns called {name!r}.")
        for name in seen
    ]
    new = dict(zip(table.columns, names, strict=True))
    table.attrs["fill_values"] = {new.get(n, n): c for n, c in table.attrs["fill_values"].items()}
    table.columns = pd.Index(names)
    stated = {name: unit for name, (_, unit) in zip(names, parts, strict=True) if unit}
    table.attrs["units"] = stated | table.attrs["units"]


def standardise(table: pd.DataFrame, missing: list[str], fill_values: bool) -> None:
    """Give the tidy columns their types and units, and mark what is missing, in place."""
    for name in columns.NUMERIC:
        if name in table:
            table[name] = cells.numbers(table, name)
    codes = cells.parse_numbers(pd.Series(missing)).dropna().tolist() if missing else []
    for name in table if missing or fill_values else ():
        _mark_missing(table, name, missing, codes, fill_values)
    for name, symbol in _TIDY_UNITS.items():
        if name in table:
            _convert(table, name, symbol)
    if "station" in table and table["station"].dtype.kind in "fiu":
        table["station"] = table["station"].map("{:.15g}".format, na_action="ignore")
    if "used" in table:
        if (used := cells.flags(table["used"])) is None:
            raise InputError("the column `used` must hold true and false, or 1 and 0.")
        table["used"] = used
    for name in ("type", "channel", "profile"):
        if name in table and table[name].dtype.kind == "f" and (table[name] % 1 == 0).all():
            table[name] = table[name].astype(np.int64)
    in_one_unit(table)
    _add_time(table)


def _mark_missing(
    table: pd.DataFrame, name: str, words: list[str], codes: list[float], guess: bool
) -> None:
    column = table[name]
    if column.dtype.kind == "O" and words:
        table[name] = column.mask(column.isin(words))
    elif column.dtype.kind in "fiu":
        values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
        guessed = cells.fill_values(values, name) if guess and name not in columns.LABELS else []
        for code in dict.fromkeys([*codes, *guessed]):
            if (found := cells.same_number(values, code)).any():
                values = np.where(found, np.nan, values)
                table[name] = values
                counts = table.attrs["fill_values"].setdefault(name, {})
                counts[f"{code:.7g}"] = counts.get(f"{code:.7g}", 0) + int(found.sum())


def _convert(table: pd.DataFrame, name: str, symbol: str) -> None:
    stated = table.attrs["units"].get(name)
    old, new = units.parse(stated), units.parse(symbol)
    if name in ("lat", "lon") and re.fullmatch(
        r"(?i)(°|deg\w*?)?[ _]?(w|west|s|south)", stated or ""
    ):
        table[name], old = -table[name], new
        table.attrs["converted"].append(name)
    if old and new and old.quantity == new.quantity:
        table[name] = units.convert(table[name], old, new)
        table.attrs["converted"] += [name] * (old != new)
        table.attrs["units"][name] = symbol


def in_one_unit(table: pd.DataFrame) -> None:
    """Convert O−A and the observations' sd to the unit of O−B, in place."""
    stated = table.attrs["units"]
    new = units.parse(stated.get("omb")) if "omb" in table else None
    for name in ("oma", "obs_sd"):
        old = units.parse(stated.get(name)) if name in table else None
        if not (old and new) or math.isclose(factor := units.ratio(old, new), 1):
            continue
        if math.isnan(factor):
            raise InputError(f"omb is in {stated['omb']}, and {name} in {stated[name]}.")
        table[name], stated[name] = table[name] * factor, stated["omb"]
        table.attrs["converted"].append(name)
        table.attrs["notes"].append(
            Note("unit_converted", f"Converted {name} {units.conversion(old, new)}.")
        )


def _add_time(table: pd.DataFrame) -> None:
    """Read `time`. If there is none, or it lacks the date or hour, make it from other columns."""
    if "time" in table and table["time"].dtype.kind == "O":
        found, doubt = times.from_text(table["time"])
        table["time"] = table["time"] if found is None else found
        if doubt and doubt not in table.attrs["notes"]:
            table.attrs["notes"].append(doubt)
    partial = "time" not in table or times.time_of_day(table["time"]) is not None
    if (partial or table["time"].dtype.kind == "M") and (made := times.assembled(table)):
        table["time"], table.attrs["derived"]["time"] = made
    if "time" in table and table["time"].dtype.kind == "M":
        table["time"] = times.as_times(table["time"])
