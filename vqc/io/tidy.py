"""From a reader's columns to the tidy table: names, types, missing values and units."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from vqc.errors import InputError
from vqc.io import cells, columns, roles, units
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata, rename_columns
from vqc.io.roles import TIDY, Roles
from vqc.io.time_columns import add_time


def recognise(table: pd.DataFrame, given: Mapping[str, str], known: Roles) -> None:
    """Rename columns to their tidy names in place, and record those given for other roles.

    Units in headings move to the metadata.
    """
    facts = Metadata(table)
    if facts.is_plain:
        _split_headings(table)
    for name in given.keys() - known.keys():
        raise InputError(
            f"{name!r} is no role of a column here. In `columns`, the file's own heading goes on "
            f"the right, and the role on the left is one of {columns.listed(known, 60)}."
        )
    told = {name: roles.find(table, heading) for name, heading in given.items()}
    chosen = {name: told.pop(name) for name in TIDY if name in told}
    facts.named |= told
    for name, role in TIDY.items() if facts.is_plain else ():
        fitting = role.fitting(heading for heading in table if heading not in chosen.values())
        fitting.sort(key=lambda heading: heading != name)
        # Of two names for a station, either serves. Of two latitudes, neither may be guessed.
        if fitting and (len(fitting) == 1 or fitting[0] == name or name not in roles.NUMERIC):
            chosen.setdefault(name, fitting[0])
    renamed = {heading: name for name, heading in chosen.items()}
    renamed |= {
        name: f"{name}_original" for name in chosen if name in table and name not in renamed
    }
    rename_columns(table, [renamed.get(heading, heading) for heading in table])
    facts.headings |= {new: old for old, new in renamed.items() if new != old}
    for name in [name for name in facts.named if name in TIDY]:  # by the format itself
        if (heading := facts.named.pop(name)) in table and name not in table:
            table[name], facts.derived[name] = table[heading], [heading]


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
    facts = Metadata(table)
    for name in seen:
        facts.notes.add("repeated_heading", f"Numbered the {counts[name]} columns called {name!r}.")
    rename_columns(table, names)
    stated = {name: unit for name, (_, unit) in zip(names, parts, strict=True) if unit}
    facts.units = stated | facts.units


def standardise(table: pd.DataFrame, missing: list[str], fills: Sequence[float]) -> None:
    """Give the tidy columns their types and units, and mark what is missing, in place.

    Args:
        fills: The codes that may stand for missing data without saying so.
    """
    for name in roles.NUMERIC:
        if name in table:
            table[name] = cells.numbers(table, name)
    codes = cells.parse_numbers(pd.Series(missing)).dropna().tolist() if missing else []
    for name in table if missing or fills else ():
        _mark_missing(table, name, missing, codes, () if name in roles.LABELS else fills)
    for name, role in TIDY.items():
        if role.unit and name in table:
            _convert(table, name, role.unit)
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
    add_time(table)


def _mark_missing(
    table: pd.DataFrame, name: str, words: list[str], codes: list[float], fills: Sequence[float]
) -> None:
    column = table[name]
    if column.dtype.kind == "O" and words:
        table[name] = column.mask(column.isin(words))
    elif column.dtype.kind in "fiu":
        values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
        guessed = cells.fill_values(values, name, fills) if fills else []
        for code in dict.fromkeys([*codes, *guessed]):
            if (found := cells.same_number(values, code)).any():
                values = np.where(found, np.nan, values)
                table[name] = values
                counts = Metadata(table).fill_values.setdefault(name, {})
                counts[f"{code:.7g}"] = counts.get(f"{code:.7g}", 0) + int(found.sum())


def _convert(table: pd.DataFrame, name: str, symbol: str) -> None:
    stated = Metadata(table).units.get(name)
    new = units.parse(symbol)
    old = new and units.parse_among_words(stated, new.quantity)
    if name in ("lat", "lon") and re.fullmatch(
        r"(?i)(°|deg\w*?)?[ _]?(w|west|s|south)", stated or ""
    ):
        table[name], old = -table[name], new
        Metadata(table).converted.append(name)
    if old and new and old.quantity == new.quantity:
        table[name] = units.convert(table[name], old, new)
        Metadata(table).converted += [name] * (old != new)
        Metadata(table).units[name] = symbol


def in_one_unit(table: pd.DataFrame) -> None:
    """Convert O−A and the observations' sd to the unit of O−B, in place."""
    stated = Metadata(table).units
    new = units.parse(stated.get("omb")) if "omb" in table else None
    for name in ("oma", "obs_sd"):
        old = units.parse(stated.get(name)) if name in table else None
        if not (old and new) or math.isclose(factor := units.ratio(old, new), 1):
            continue
        if math.isnan(factor):
            raise InputError(f"omb is in {stated['omb']}, and {name} in {stated[name]}.")
        table[name], stated[name] = table[name] * factor, stated["omb"]
        Metadata(table).converted.append(name)
        Metadata(table).notes.add(
            "unit_converted", f"Converted {name} {units.conversion(old, new)}."
        )
