"""The one parser of times: text, digits, clocks, and counts from a date."""

from __future__ import annotations

import functools
import re
import warnings
from typing import Any

import numpy as np

from vqc._core.notes import Note
from vqc.errors import InputError
from vqc.io.cells import MISSING_WORDS
from vqc.io.columns import key, place
from vqc.io.libraries import cftime, pd, xr
from vqc.io.roles import TIME_PARTS

_DATE = re.compile(r"\d{4}[-/._ ]?\d\d?[-/._ ]?\d|\d([-/. ])\w+\1\d")
_UNDERSCORED = r"^(\d{4})[-_](\d\d)[-_](\d\d)_(\d\d)[:_]?(\d\d)(?:[:_]?(\d\d))?$"
_DATE_THEN_CLOCK = r"^(\S+)((?: \d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?(?: ?(?:UTC|GMT|Z))?)?)$"
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?([AaPp])\.?[Mm]\.?)?Z?")
_EPOCH_SECONDS = 3e8, 5e9  # 1979 to 2128


def from_text(column: pd.Series) -> tuple[pd.Series | None, Note | None]:
    """UTC times, if the cells can be read in only one way. If they cannot, the reason."""
    if not _DATE.search(example := first_text(column)):
        return None, None
    in_arrow = getattr(column.dtype, "storage", None) == "pyarrow"  # each is quickest as it is held
    codes, distinct = pd.factorize(column.array if in_arrow else np.asarray(column.array, object))
    readings = _readings(np.asarray(distinct, object), example)
    if readings and readings[0].equals(readings[-1]):
        return pd.Series(readings[0].array.take(codes, allow_fill=True), column.index), None
    cause = "day and month could be either way round" if readings else "not all are of one form"
    sentence = f"Left times such as {example!r} as text: {cause}. Write them year first."
    return None, Note("times_as_text", sentence, example=example, cause=cause)


def first_text(column: pd.Series) -> str:
    """The first cell that is text and no word for missing; or "" if there is none."""
    cells = column if column.dtype.kind == "O" else ()
    return next((cell for cell in cells if isinstance(cell, str) and cell not in MISSING_WORDS), "")


def moment(written: Any) -> pd.Timestamp:
    """One time that the user gives, in UTC. It is NaT unless it can be read in just one way."""
    text = str(written).strip()
    readings = {times[0] for times in _readings(np.array([text], object), text)}
    return readings.pop() if len(readings) == 1 else pd.NaT


def _readings(cells: np.ndarray, example: str) -> list[pd.DatetimeIndex]:
    """The times by each order of day and month that fits all the cells."""
    absent = pd.Index(cells).isin(MISSING_WORDS)
    if re.match(_UNDERSCORED, example):
        cells = np.array([re.sub(_UNDERSCORED, _as_iso, str(cell)) for cell in cells], object)
    readings = [times for times in _parsed(cells, example) if (times.notna() | absent).all()]
    if not readings and (date := re.match(_DATE_THEN_CLOCK, example)):
        # Spreadsheets write clocks in many ways: 1:00 PM, with seconds or not, or none at midnight.
        parts = pd.Series(cells).astype(str).str.extract(_DATE_THEN_CLOCK)
        clocks = pd.to_datetime("1970-01-01" + parts[1], format="mixed", utc=True, errors="coerce")
        since = pd.TimedeltaIndex(clocks - pd.Timestamp(0, tz="UTC"))
        whole = (dates + since for dates in _parsed(parts[0].to_numpy(object), date[1]))
        readings = [times for times in whole if (times.notna() | absent).all()]
    return readings


def _parsed(cells: np.ndarray, example: str) -> list[pd.DatetimeIndex]:
    """The cells by each form that the example may have, with NaT for those that do not fit."""
    formats: set[str | None] = {"ISO8601"}
    if not re.match(r"\d{4}", example):
        guess = pd.tseries.api.guess_datetime_format
        with warnings.catch_warnings(action="ignore"):  # that the example fits only the other order
            formats = {guess(example, dayfirst=order) for order in (True, False)}
    elif re.fullmatch(r"\d{8}(\d\d){1,3}", example):  # as 2024031812
        formats = {"%Y%m%d%H%M%S"[: len(example) - 2]}
    parse = functools.partial(pd.to_datetime, cells, utc=True, errors="coerce")
    return [parse(format=format).tz_localize(None) for format in formats if format]


def _as_iso(found: re.Match[str]) -> str:
    return "{}-{}-{}T{}:{}:{}".format(*found.groups("00"))


def as_times(column: pd.Series) -> pd.Series | None:
    """Any column as times, if it holds them. Numbers count only under a name that says so."""
    if column.dtype.kind == "M":
        return column.dt.tz_convert(None) if column.dt.tz else column
    if column.dtype.kind == "O":
        return from_text(column)[0]
    if column.dtype.kind not in "fiu" or TIME_PARTS["date"].rank(str(column.name)) is None:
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


def required(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of text or dates as times, or an error that says why it holds none."""
    if (times := as_times(column := table[name])) is not None:
        return times
    distinct = column[~column.isin(MISSING_WORDS)].dropna().drop_duplicates()
    unread = pd.to_datetime(distinct, errors="coerce", format="mixed", utc=True).isna()
    if (doubt := from_text(column)[1]) and not unread.any():
        raise InputError(
            f"its times cannot be read: {doubt.facts['cause']}. Write them year first."
        )
    row = unread.idxmax() if len(unread) else column.index[0]
    raise InputError(
        f"{place(table, row)}: {column[row]!r:.40} is not a time. Write it as 2024-03-18T12:30."
    )


def clock(column: pd.Series) -> pd.Series | None:
    """A column as times or, where there is no date, as the time since midnight."""
    for read in (as_times, time_of_day):
        if (when := read(column)) is not None:
            return when
    name = key(str(column.name))
    if column.dtype.kind not in "fiu":
        return None
    if name in ("hour", "minute"):
        return pd.to_timedelta(column, unit=name)
    if name in ("time", "hhmm") and 100 <= column.max() <= 2400 and (column % 100 < 60).all():
        return pd.to_timedelta(column // 100 * 60 + column % 100, unit="min")
    return None


def of_rows(table: pd.DataFrame) -> pd.Series | None:
    """The table's column `time` as times, if it has one that holds them."""
    return as_times(table["time"]) if "time" in table else None


def time_of_day(column: pd.Series) -> pd.Series | None:
    """Cells such as 06:30, as the time since midnight."""
    if not _CLOCK.fullmatch(first_text(column)):
        return None
    column = column.mask(column.isin(MISSING_WORDS))
    parts = column.astype(object).str.extract(f"^{_CLOCK.pattern}$")
    hour, minute, second = (parts[i].astype(float) for i in range(3))
    if hour.count() < column.count():
        return None
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * parts[3].isin(["p", "P"]))
    return pd.to_timedelta(3600 * hour + 60 * minute + second.fillna(0), unit="s")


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
