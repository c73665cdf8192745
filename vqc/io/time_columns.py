"""Each row's time in UTC, from whichever of a table's columns hold its parts."""

from __future__ import annotations

import re

import numpy as np

from vqc.errors import InputError
from vqc.io.columns import key
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.roles import TIME_PARTS, candidates
from vqc.io.times import as_times, first_text, from_parts, from_text, time_of_day

_UTC = re.compile(r"(?i)(?:utc|gmt)(?: ?([-+−])(1[0-4]|0?\d)(?::?(\d\d))?\b)?")
# Hours east of UTC. CST, IST and BST each stand for several zones.
_ZONES = {"CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10}
_ZONES |= {"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8}
_OWN_ZONE = re.compile(r":\d\d\S*? ?(Z|UTC|GMT|[-+]\d)")
_NO_HOUR = (99, 999, 9999, -9, -99)
_OTHER_EVENT = re.compile(r"start|begin|end|open|clos|install|creat|updat|receiv|issue|ref|init")
_MISTYPED = 0.05  # the most hours or minutes that may be out of range, and then count as missing


def add_time(table: pd.DataFrame) -> None:
    """Read `time`. If there is none, or it lacks the date or hour, make it from other columns."""
    facts = Metadata(table)
    if "time" in facts.converted:
        return
    zones = {name: _zone(table, name) for name in table}  # while the cells are as written
    if "time" in table and table["time"].dtype.kind == "O":
        found, doubt = from_text(table["time"])
        table["time"] = table["time"] if found is None else found
        if doubt and doubt not in facts.notes:
            facts.notes.append(doubt)
    told = [role for role in TIME_PARTS if role in facts.named and "time" not in facts.derived]
    partial = "time" not in table or time_of_day(table["time"]) is not None
    if (partial or table["time"].dtype.kind == "M") and (made := _assembled(table)):
        table["time"], facts.derived["time"] = made
    for role in (role for role in told if facts.named[role] not in facts.derived.get("time", [])):
        raise InputError(
            f"column {facts.named[role]!r} is named as the {role}, but makes no time. A time needs "
            "a date, or a year, month and day; then a clock, or an hour, minute and second."
        )
    if "time" in table and table["time"].dtype.kind == "M":
        table["time"] = as_times(table["time"])
        offsets = [zones[name] for name in facts.derived.get("time", ["time"]) if zones.get(name)]
        if offsets and _has_clock(table["time"]):  # a date alone keeps its day
            table["time"] -= pd.Timedelta(minutes=offsets[0])
            facts.converted.append("time")
            facts.units.pop("time", None)


def _zone(table: pd.DataFrame, name: str) -> int | None:
    """The minutes east of UTC that a heading states, as `Time (GMT-05:00)` does."""
    facts = Metadata(table)
    unit = facts.units.get(name)
    unit = f"UTC{_ZONES[unit]:+}" if unit in _ZONES else unit
    if not (found := _UTC.search(f"{facts.headings.get(name, name)} {unit}")):
        return None
    if not found[1] or table[name].dtype.kind == "M" or _OWN_ZONE.search(first_text(table[name])):
        return 0  # the cells have the last word
    return (60 * int(found[2]) + int(found[3] or 0)) * (1 if found[1] == "+" else -1)


def _assembled(table: pd.DataFrame) -> tuple[pd.Series, list[str]] | None:
    """The time of each row, and the columns it is from, where `time` is missing or not whole."""
    parts = _parts(table)
    used = [parts[name] for name in ("year", "month", "day") if name in parts]
    if "time" in table and table["time"].dtype.kind == "M":
        if not ("hour" in parts or "clock" in Metadata(table).named) or table["time"].dt.hour.any():
            return None
        used, dates = ["time"], table["time"]
    elif len(used) == 3 and "date" not in Metadata(table).named:
        dates = from_parts(*(_whole(table[name]) for name in used))
    else:
        names, told = candidates(table, "date", TIME_PARTS["date"], ["time"]), Metadata(table).named
        names = [n for n in names if "date" in told or not _OTHER_EVENT.search(key(n)[-12:])]
        read = ((n, as_times(table[n].rename("date" if "date" in told else n))) for n in names)
        found = [(name, times) for name, times in read if times is not None]
        # The most exact of them; of equals, the text, which is how a person would select.
        found.sort(key=lambda each: (-each[1].nunique(), table[each[0]].dtype.kind in "fiu"))
        same = found[:1] + [each for each in found[1:] if _is_same_time(each, found[0])]
        same.sort(key=lambda each: _zone(table, each[0]) is None)  # UTC before a local time
        used, dates = ([same[0][0]], same[0][1]) if same else ([], None)
    if dates is None:
        return None
    if _has_clock(dates):
        return dates, used
    if (clock := _clock_beside(table, used[0], parts.get("hour"))) is not None:
        return dates + clock, [*used, clock.name]
    for part, unit in (("hour", "h"), ("minute", "min"), ("second", "s")):
        if part not in parts or (values := _counted(table, part, parts[part])) is None:
            break
        dates, used = dates + pd.to_timedelta(values, unit).dt.round("ms"), [*used, parts[part]]
    return dates, used


def _clock_beside(table: pd.DataFrame, date: str, hour: str | None) -> pd.Series | None:
    """The column of clocks that goes with a date, unless the column of hours suits it better.

    One in a stated zone comes first, and a local one last. A local date reverses that.
    """

    def rank(name: str) -> int:
        own = 0 if _zone(table, name) is not None else 2 if "local" in key(name) else 1
        return -own if "local" in key(date) else own

    for name in sorted(candidates(table, "clock", TIME_PARTS["clock"]), key=rank):
        if hour and "clock" not in Metadata(table).named and rank(hour) < rank(name):
            break
        if (since_midnight := time_of_day(table[name])) is not None:
            return since_midnight.rename(name)
    return None


def _counted(table: pd.DataFrame, part: str, name: str) -> pd.Series | None:
    """A column's hours, minutes or seconds; or None if it holds another thing, as lead times."""
    values = _whole(table[name])
    values = values.mask(values.isin(_NO_HOUR))
    hundreds = values.quantile(1 - _MISTYPED, interpolation="higher") >= 100
    if part == "hour" and (hundreds or key(name) == "hhmm"):  # as 0630
        values = (values // 100 + values % 100 / 60).mask(values % 100 >= 60, np.inf)
    if part == "minute" and ((values % 1 > 0).any() or "max" in map(key, table)):
        return None
    wrong = (values < 0) | (values > (24 if part == "hour" else 60))
    if wrong.sum() >= _MISTYPED * values.count():
        return None
    return values.mask(wrong) if part == "hour" else values.mask(wrong).fillna(0)


def _is_same_time(*pair: tuple[str, pd.Series]) -> bool:
    """Whether two columns, by name and times, differ only in zone, as Date Local and Date GMT."""
    return len({(re.sub("utc|gmt|local|lst", "", key(n)), _has_clock(x)) for n, x in pair}) == 1


def _has_clock(times: pd.Series) -> bool:
    return bool((times > times.dt.normalize()).any())


def _parts(table: pd.DataFrame) -> dict[str, str]:
    """The heading of each part. `mm` is a minute, and `min` no minimum, only after an hour."""
    found: dict[str, str] = {}
    before = dict(zip(table.columns[1:], table.columns, strict=False))
    for part in ("hour", "minute", "second", "year", "month", "day"):
        unfit = [*found.values()]
        if part == "minute":
            doubtful = [name for name in table if key(name) in ("mm", "min")]
            unfit += [name for name in doubtful if before.get(name, "") != found.get("hour")]
        if fitting := candidates(table, part, TIME_PARTS[part], unfit):
            found[part] = fitting[0]
    return found


def _whole(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)
