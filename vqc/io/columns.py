"""The names of the tidy table's columns, and finding a column by what the user calls it."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

from vqc.errors import InputError
from vqc.io import units
from vqc.io.libraries import pd

# Each tidy name, then its synonyms with the likeliest first.
SYNONYMS = {
    "variable": "variable varname variablename",
    "type": "type obstype observationtype",
    "station": (
        "station stationid stationidentification stid statid stn stnid sourceid siteid wmoid wmo "
        "stationnumber stationcode site id stationname"
    ),
    "channel": "channel chan channelnumber",
    "profile": "profile",
    "time": "time datetime timestamp validtime obstime ts",
    "lat": "lat latitude lats latitudes navlat latdeg latitudedeg stationlatitude",
    "lon": "lon longitude long lng lons longitudes navlon londeg longitudedeg stationlongitude",
    "x": "",  # of a plane. No heading is renamed to these unless the user says so
    "y": "",
    "elevation": "elevation elev stationelevation stationheight stationaltitude stalt masl",
    "pressure": "pressure",
    "value": "value obs observation obsvalue",
    "omb": "omb ob ombg omf fgdepar innovation obsminusbackground",
    "oma": "oma oa oman andepar obsminusanalysis",
    "obs_sd": "obssd obserror sigmao",
    "used": "used",
}
TIDY = tuple(SYNONYMS)
NUMERIC = ("lat", "lon", "elevation", "pressure", "omb", "oma", "obs_sd")
LABELS = ("variable", "type", "station", "channel", "profile")

_TIDY_NAME = {word: name for name, words in SYNONYMS.items() for word in words.split()}
_PROJECTED = re.compile(r"(utm)?(x|y|east(ing)?|north(ing)?)(coord\w*|utm\w*)?")
_BRACKETED = re.compile(r"""(.*?\S)\s*[\[(]\s*(?:units?\s*=\s*)?["']?([^\[\]()]*?)["']?\s*[\])]""")


def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading into a name and a unit. `Temp (°C)` gives Temp; `temp_c` keeps its name."""
    if match := _BRACKETED.fullmatch(heading):
        return match[1], match[2] or None
    return heading, units.split_suffix(heading)[1]


def stem(heading: str) -> str:
    """The key of a heading without its unit."""
    return key(units.split_suffix(split_unit(heading)[0])[0])


def tidy_name(heading: str) -> str | None:
    """The tidy column that this heading is a usual name for."""
    if (name := _TIDY_NAME.get(key(split_unit(heading)[0]))) is None:
        return "elevation" if _TIDY_NAME.get(stem(heading)) == "elevation" else None
    return name


def rank(heading: str, tidy: str) -> int:
    words = SYNONYMS[tidy].split()
    return words.index(key(heading)) if key(heading) in words else len(words)


def find(table: pd.DataFrame, wanted: str) -> str:
    """The column meant: by its tidy name or the file's own, in any letter case."""
    own = {heading: name for name, heading in table.attrs.get("headings", {}).items()}
    names = {h: n for h, n in own.items() if n in table} | {str(n): n for n in table.columns}
    for same in (str, str.casefold, lambda name: key(split_unit(name)[0]) or name):
        matches = {name for heading, name in names.items() if same(heading) == same(wanted)}
        if len(matches) == 1:
            return matches.pop()
        if matches:
            raise InputError(f"{wanted!r} could be any of {listed(sorted(matches))}. Say which.")
    if (tidy := tidy_name(wanted)) in table and tidy != "value":
        return str(tidy)
    near = difflib.get_close_matches(wanted, names, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"there is no column {wanted!r}.{hint} The columns are {listed(table)}.")


def has(table: pd.DataFrame, wanted: str) -> bool:
    headings = [*table.columns, *table.attrs.get("headings", {}).values()]
    return key(split_unit(wanted)[0]) in {key(split_unit(str(name))[0]) for name in headings}


def require(table: pd.DataFrame, *names: str) -> None:
    for name in names:
        if name in ("lat", "lon") and name not in table:
            _explain_no_position(table)
        if name not in table:
            raise InputError(
                f"no single column is recognised as {name!r}. Name it with "
                f"`columns={{{name!r}: NAME}}`. The columns are {listed(table)}."
            )


def _explain_no_position(table: pd.DataFrame) -> None:
    plane = [name for name in table if _PROJECTED.fullmatch(stem(name))]
    sizes = table[plane].apply(pd.to_numeric, errors="coerce").abs().max()
    lengths = [units.parse(table.attrs.get("units", {}).get(name)) for name in plane]
    if len(plane) > 1 and (sizes.max() > 360 or any(u and u.quantity == "length" for u in lengths)):
        raise InputError(
            f"{' and '.join(plane[:2])} are projected coordinates, not degrees. Convert them to "
            "columns lat and lon, for instance with pyproj."
        )
    if "station" in table and not plane and not any(re.search("lat|lon", key(n)) for n in table):
        raise InputError(
            "it has no positions. Join them by station from another file with `positions`, or "
            f"name them with `columns={{'lat': NAME}}`. The columns are {listed(table)}."
        )


def unit_of(table: pd.DataFrame, name: str) -> str | None:
    """The unit of the values, from their heading or from a column of units that agree."""
    if stated := table.attrs.get("units", {}).get(name):
        return str(stated)
    column = next((c for c in table if key(str(c)) in ("unit", "units")), None)
    if column is None:
        return None
    return one_unit(table[column].dropna().astype(str).unique())


def one_unit(stated: Iterable[str | None]) -> str | None:
    found = {units.parse(text) or text: text for text in stated if text}
    if len(found) > 1:
        raise InputError(
            f"the values are in several units: {listed(found.values())}. Take one at a time."
        )
    return next(iter(found.values()), None)


def place(table: pd.DataFrame, row: int) -> str:
    """Where in its file the row with this label is."""
    for first_row, line in reversed(table.attrs.get("lines", [])):
        if row >= first_row:
            return f"line {line + row - first_row}"
    return f"row {row + 1}"


def as_list(words: str | Iterable[str]) -> list[str]:
    return [words] if isinstance(words, str) else list(words)


def listed(names: Iterable[object], most: int = 40) -> str:
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(word[:40] for word in words[:most]) + more
