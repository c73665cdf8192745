"""Times, however a file writes them: as text, as counts from a date, or in several columns."""

from __future__ import annotations

import re
import warnings

import numpy as np

from vqc._core.notes import Note
from vqc.io.columns import key
from vqc.io.libraries import cftime, pd, xr

_DATE = re.compile(r"\d{4}[-/._ ]?\d\d?[-/._ ]?\d|\d([-/. ])\w+\1\d")
_UNDERSCORED = r"^(\d{4})[-_](\d\d)[-_](\d\d)_(\d\d)[:_]?(\d\d)(?:[:_]?(\d\d))?$"
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?Z?")
_PARTS = {
    "year": "year yyyy yy yr",
    "month": "month mon mo mm",
    "day": "day dd dy da",
    "hour": "hour hh hr hourutc hhmm",
    "minute": "minute min mi mn mm",
    "second": "second sec ss",
}
_NAMED_AS_TIME = re.compile(r"time|date|datum|valid|epoch|^utc$|^day$|^ts$")
_NAMED_AS_CLOCK = re.compile(r"(obs\w*|report|valid|local)?(time|hour|hhmm|utc)(utc|z|gmt|ofday)?")
_OTHER_EVENT = re.compile(r"start|begin|end|open|clos|install|creat|updat|receiv|issue|ref|init")
_EPOCH_SECONDS = 3e8, 5e9  # 1979 to 2128


def from_text(column: pd.Series) -> tuple[pd.Series | None, Note | None]:
    """UTC times, if the cells can be read in only one way. If they cannot, the reason."""
    example = next((cell for cell in column if isinstance(cell, str)), "")
    if not _DATE.search(example):
        return None, None
    in_arrow = getattr(column.dtype, "storage", None) == "pyarrow"  # each is quickest as it is held
    codes, distinct = pd.factorize(column.array if in_arrow else np.asarray(column.array, object))
    distinct = np.asarray(distinct, object)
    if re.match(_UNDERSCORED, example):
        distinct = np.array([re.sub(_UNDERSCORED, _as_iso, str(c)) for c in distinct], object)
    formats: set[str | None] = {"ISO8601"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the example fits only the other order
        if not re.match(r"\d{4}", example):
            formats = {
                pd.tseries.api.guess_datetime_format(example, dayfirst=order)
                for order in (True, False)
            }
    readings = []
    for format in filter(None, formats):
        times = pd.to_datetime(distinct, format=format, utc=True, errors="coerce")
        if not times.hasnans:
            readings.append(times.tz_localize(None))
    if readings and readings[0].equals(readings[-1]):
        return pd.Series(readings[0].array.take(codes, allow_fill=True), column.index), None
    cause = "day and month could be either way round" if readings else "not all are of one form"
    sentence = f"Left times such as {example!r} as text: {cause}. Write them year first."
    return None, Note("times_as_text", sentence, example=example, cause=cause)


def _as_iso(found: re.Match[str]) -> str:
    return "{}-{}-{}T{}:{}:{}".format(*found.groups("00"))


def as_times(column: pd.Series) -> pd.Series | None:
    """Any column as times, if it holds them. Numbers count only under a name that says so."""
    if column.dtype.kind == "M":
        return column.dt.tz_convert(None) if column.dt.tz else column
    if column.dtype.kind == "O":
        return from_text(column)[0]
    if column.dtype.kind not in "fiu" or not _NAMED_AS_TIME.search(key(str(column.name))):
        return None
    low, high = column.min(), column.max()
    if pd.isna(low):
        return None
    for digits, format in enumerate(("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")):
        if 1850 <= low / 100 ** (digits + 2) <= high / 100 ** (digits + 2) < 2200:
            text = column.map("{:.0f}".format, na_action="ignore")
            if (times := pd.to_datetime(text, format=format, errors="coerce")).count() == (
                column.count()
            ):
                return times
    if 20_000 < low <= high < 80_000 and re.search("date|valid", key(str(column.name))):
        # A spreadsheet's count of days.
        return pd.to_datetime(column, unit="D", origin="1899-12-30").dt.round("s")
    for unit, scale in (("s", 1), ("ms", 1000)):
        if _EPOCH_SECONDS[0] < low / scale <= high / scale < _EPOCH_SECONDS[1]:
            return pd.to_datetime(column, unit=unit)
    return None


def of_rows(table: pd.DataFrame) -> pd.Series | None:
    """The table's column `time` as times, if it has one that holds them."""
    return as_times(table["time"]) if "time" in table else None


def time_of_day(column: pd.Series) -> pd.Series | None:
    """Cells such as 06:30, as the time since midnight."""
    if column.dtype.kind != "O" or not _CLOCK.fullmatch(str(next(iter(column.dropna()), ""))):
        return None
    parts = column.astype(object).str.extract(f"^{_CLOCK.pattern}$").astype(float)
    if parts[0].count() < column.count():
        return None
    return pd.to_timedelta(3600 * parts[0] + 60 * parts[1] + parts[2].fillna(0), unit="s")


def assembled(table: pd.DataFrame) -> tuple[pd.Series, list[str]] | None:
    """The time of each row, and the columns it is from, where `time` is missing or not whole."""
    parts = _parts(table)
    used = [parts[name] for name in ("year", "month", "day") if name in parts]
    if "time" in table and table["time"].dtype.kind == "M":
        if "hour" not in parts or table["time"].dt.hour.any():
            return None
        used, dates = ["time"], table["time"]
    elif len(used) == 3:
        dates = from_parts(*(_whole(table[name]) for name in used))
    else:
        names = [n for n in table if _NAMED_AS_TIME.search(key(n)) and n != "time"]
        read = ((n, as_times(table[n])) for n in names if not _OTHER_EVENT.search(key(n)[-12:]))
        found = [(name, times) for name, times in read if times is not None]
        # The most exact of them; of equals, the text, which is how a person would select.
        found.sort(key=lambda each: (-each[1].nunique(), table[each[0]].dtype.kind in "fiu"))
        used, dates = ([found[0][0]], found[0][1]) if found else ([], None)
    if dates is None:
        return None
    if (dates.dropna() != dates.dropna().dt.normalize()).any():
        return dates, used
    for name in (name for name in table if _NAMED_AS_CLOCK.fullmatch(key(name))):
        if (clock := time_of_day(table[name])) is not None:
            return dates + clock, [*used, name]
    for part, unit in (("hour", "h"), ("minute", "min"), ("second", "s")):
        if part not in parts:
            break
        values = _whole(table[parts[part]])
        if part == "hour" and (values.max() > 24 or key(parts[part]) == "hhmm"):  # as 0630
            values = (values // 100 * 60 + values % 100) / 60
        if part == "minute" and ((values % 1 > 0).any() or "max" in map(key, table)):
            break
        if not 0 <= values.min() <= values.max() <= (24 if part == "hour" else 60):
            break
        dates, used = dates + pd.to_timedelta(values, unit).dt.round("ms"), [*used, parts[part]]
    return dates, used


def _parts(table: pd.DataFrame) -> dict[str, str]:
    """The heading of each part. `mm` is a minute, and `min` no minimum, only after an hour."""
    found: dict[str, str] = {}
    previous = None
    for heading in table:
        fitting = [p for p, words in _PARTS.items() if key(heading) in words.split()]
        if key(heading) in ("mm", "min"):
            fitting = ["minute"] if previous == "hour" else fitting[:-1]
        previous = next(iter(fitting), None)
        if previous and (previous not in found or key(heading) == previous):  # dd may be a wind
            found[previous] = heading
    return found


def _whole(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)


def from_parts(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series | None:
    if not (year.min() >= 1000 and 1 <= month.min() <= month.max() <= 12 and day.max() <= 31):
        return None
    codes, distinct = pd.factorize(year * 10_000 + month * 100 + day)
    text = [f"{number:.0f}" for number in distinct]
    dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    return pd.Series(dates.array.take(codes, allow_fill=True), year.index)


def decoded(counts: np.ndarray, unit: str, calendar: str | None) -> np.ndarray:
    """Decode CF's "days since ...", in any calendar. Dates keep their year, month and day.

    If one is not in the real calendar, such as 30 February, they are all ISO text. Counts that
    cannot be decoded come back as they are.
    """
    attributes = {"units": unit, "calendar": calendar or "standard"}
    known = ~pd.isna(counts.ravel())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            raw = xr.Dataset({"t": ("n", counts.ravel()[known], attributes)})
            dates = xr.decode_cf(raw)["t"].to_numpy()
        except (ValueError, OverflowError):
            return counts
    if dates.dtype.kind != "M":
        dates = in_real_calendar(dates)
    if dates.dtype.kind == "M" and counts.dtype.kind == "f":  # fractions of a day are not exact
        dates = pd.DatetimeIndex(dates).round("ms").to_numpy()
    full = np.full(known.shape, np.nan if dates.dtype.kind == "O" else "NaT", dates.dtype)
    full[known] = dates
    return full.reshape(counts.shape)


def in_real_calendar(dates: np.ndarray) -> np.ndarray:
    """Convert cftime's dates to NumPy's, or else to ISO text. Other arrays stay as they are."""
    if not (dates.size and isinstance(dates.flat[0], cftime.datetime)):
        return dates
    codes, distinct = pd.factorize(dates.ravel())
    text = np.array([date.isoformat() for date in distinct], object)[codes].reshape(dates.shape)
    try:
        return text.astype("datetime64[us]")
    except ValueError:
        return text
