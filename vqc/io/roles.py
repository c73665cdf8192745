"""The roles that columns play in a job, and the one resolver that finds them."""

from __future__ import annotations

import difflib
import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from vqc.errors import InputError
from vqc.io import cells, units
from vqc.io.columns import key, listed, split_unit, stem
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata


@dataclass(frozen=True)
class Role:
    """What a job needs a column for.

    Attributes:
        synonyms: Patterns for its heading, the likeliest first. They meet the heading without its
            letter case, punctuation and unit.
        unit: The unit that the job computes in.
        text: Its cells are names, so 007 and 4E12 stay as they are.
        suffixed: A unit may end the heading, as in `u_kt`. One in brackets always may.
    """

    synonyms: str = ""
    unit: str | None = None
    text: bool = False
    suffixed: bool = True

    @functools.cached_property
    def _pattern(self) -> re.Pattern[str]:
        words = enumerate(self.synonyms.split())
        return re.compile("|".join(f"(?P<_{rank}>{word})" for rank, word in words) or "(?!)")

    def rank(self, heading: str) -> int | None:
        """Which synonym the heading is, if any."""
        found = self._pattern.fullmatch(key(split_unit(heading)[0]))
        found = found or (self._pattern.fullmatch(stem(heading)) if self.suffixed else None)
        return int(str(found.lastgroup)[1:]) if found else None

    def fitting(self, headings: Iterable[str]) -> list[str]:
        """The headings that are its synonyms, the likeliest first."""
        ranks = {name: rank for name in headings if (rank := self.rank(str(name))) is not None}
        return sorted(ranks, key=ranks.__getitem__)


Roles = Mapping[str, Role]

_tidy = functools.partial(Role, suffixed=False)
# The reader renames these columns, for every job.
TIDY = {
    "variable": _tidy("variable varname variablename"),
    "type": _tidy("type obstype observationtype"),
    "station": _tidy(
        "station stationid stationidentification stid statid stn stnid sourceid siteid wmoid wmo "
        "stationnumber stationcode site id stationname",
        text=True,
    ),
    "channel": _tidy("channel chan channelnumber"),
    "profile": _tidy("profile"),
    "time": _tidy("time datetime timestamp validtime obstime ts"),
    "lat": _tidy("lat latitude lats latitudes navlat latdeg latitudedeg stationlatitude", "degree"),
    "lon": _tidy(
        "lon longitude long lng lons longitudes navlon londeg longitudedeg stationlongitude",
        "degree",
    ),
    "x": Role(),  # of a plane. No heading is renamed to these unless the user says so
    "y": Role(),
    "elevation": Role(
        "elevation elev stationelevation stationheight stationaltitude stalt masl", "m"
    ),
    "pressure": _tidy("pressure", "hPa"),
    "value": _tidy("value obs observation obsvalue"),
    "omb": _tidy("omb ob ombg omf fgdepar innovation obsminusbackground"),
    "oma": _tidy("oma oa oman andepar obsminusanalysis"),
    "obs_sd": _tidy("obssd obserror sigmao"),
    "used": _tidy("used"),
}
NUMERIC = ("lat", "lon", "elevation", "pressure", "omb", "oma", "obs_sd")
LABELS = ("variable", "type", "station", "channel", "profile")
# Every job reads these too, under their own headings.
TIME_PARTS = {
    "hour": Role("hour hh hr hourutc hhmm", suffixed=False),
    "minute": Role("minute min mi mn mm", suffixed=False),
    "second": Role("second sec ss", suffixed=False),
    "year": Role("year yyyy yy yr", suffixed=False),
    "month": Role("month mon mo mm", suffixed=False),
    "day": Role("day dd dy da", suffixed=False),
    "date": Role(r"\w*(time|date|datum|valid|epoch)\w* utc day ts"),
    "clock": Role(r"(obs\w*|report|valid|local)?(time|hour|hhmm|utc)((utc|gmt)\d*|z|ofday|local)?"),
}
UNITS = Role("units?")
COMMON = {**TIDY, **TIME_PARTS, "units": UNITS}


@functools.lru_cache(maxsize=2**14)
def tidy_name(heading: str) -> str | None:
    """The tidy column that this heading is a usual name for."""
    return next((name for name, role in TIDY.items() if role.rank(heading) is not None), None)


def candidates(
    table: pd.DataFrame, name: str, role: Role, without: Iterable[str | None] = ()
) -> list[str]:
    """The column that was named for a role; or else those that could play it, the likeliest first.

    Args:
        without: Columns that serve for something else.
    """
    named = Metadata(table).named
    if named.get(name) in table:
        return [named[name]]
    taken = {*without, *(column for other, column in named.items() if other not in TIME_PARTS)}
    return role.fitting(column for column in table if column not in taken)


def resolve(
    table: pd.DataFrame, roles: Roles, without: Iterable[str | None] = ()
) -> dict[str, str]:
    """The column for each role that has one. A column serves the first role that it fits."""
    found: dict[str, str] = {}
    for name, role in roles.items():
        fitting = candidates(table, name, role, [*without, *found.values()])
        best = [each for each in fitting if role.rank(str(each)) == role.rank(str(fitting[0]))]
        # One quantity in two units is no ambiguity.
        if best[1:] and name not in best and not all(stated_unit(table, each) for each in best):
            raise InputError(
                f"{name} could be any of {listed(best)}. Say which with "
                f"`columns={{{name!r}: NAME}}`."
            )
        if best:
            found[name] = name if name in best else best[0]
    return found


def refuse_lack(table: pd.DataFrame, *names: str) -> NoReturn:
    options = " ".join(f"`columns={{{name!r}: NAME}}`" for name in names)
    raise InputError(
        f"no single column is recognised as {' and '.join(map(repr, names))}. Name it with "
        f"{options}. The columns are {listed(table)}."
    )


def find(table: pd.DataFrame, wanted: str) -> str:
    """The column that the user means: by its tidy name or the file's own, in any letter case."""
    own = {heading: name for name, heading in Metadata(table).headings.items()}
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
    headings = [*table.columns, *Metadata(table).headings.values()]
    return key(split_unit(wanted)[0]) in {key(split_unit(str(name))[0]) for name in headings}


def stated_unit(table: pd.DataFrame, column: str) -> str | None:
    return Metadata(table).units.get(column) or split_unit(column)[1]


def measured(table: pd.DataFrame, column: str, role: Role, assumed: str | None) -> np.ndarray:
    """A column's numbers in its role's unit. `assumed` is theirs if the table states none."""
    stated = stated_unit(table, column) or assumed
    new = units.parse(role.unit)
    assert new is not None
    old = units.parse_among_words(stated, new.quantity)
    if old is None or units.conversion(old, new) is None:
        raise InputError(f"column {column!r} is in {stated!r}, which is no unit of {new.quantity}.")
    return units.convert(cells.numbers(table, column), old, new)


def unit_of(table: pd.DataFrame, name: str) -> str | None:
    """The unit of the values, from their heading or from a column of units that agree."""
    if stated := Metadata(table).units.get(name):
        return str(stated)
    for column in candidates(table, "units", UNITS)[:1]:
        return one_unit(
            x for x in table[column].dropna().astype(str).unique() if x not in cells.MISSING_WORDS
        )
    return None


def one_unit(stated: Iterable[str | None]) -> str | None:
    found = {units.parse(text) or text: text for text in stated if text}
    if len(found) > 1:
        raise InputError(
            f"the values are in several units: {listed(found.values())}. Take one at a time."
        )
    return next(iter(found.values()), None)
