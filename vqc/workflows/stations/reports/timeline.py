"""The times of station reports, as an axis of the analysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import columns, times
from vqc.io.times import clock
from vqc.workflows.stations.reports.layers import REPEATS, SPLIT_SHARE

_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Timeline:
    """The axis of time: hours from `origin` or, if that is None, a table's own numbers.

    Attributes:
        slots: The times about which the reports gather.
        step: Between a station's reports.
        revisited: Whether stations report again and again, as opposed to passing by.
    """

    origin: pd.Timestamp | pd.Timedelta | None
    slots: np.ndarray
    step: float
    revisited: bool

    @classmethod
    def of(cls, table: pd.DataFrame, stations: np.ndarray, asked: bool) -> "Timeline | None":
        """The rows' timeline, or None for one time. Repeats within minutes need `asked`."""
        when = clock(table["time"])
        if when is None and table["time"].dtype.kind not in "fiu":
            return None
        origin = None if when is None else when.min()
        hours = table["time"].astype(float) if when is None else (when - origin) / _HOUR
        least = 0 if when is None or asked else REPEATS / _HOUR
        if not hours.max() - hours.min() > least:
            return None
        each = hours.groupby(stations)
        revisited = (each.transform("max") - each.transform("min") > least).mean() >= SPLIT_SHARE
        if when is None and not (revisited or asked):
            return None
        order = np.lexsort((hours, stations))
        gaps = np.diff(hours.to_numpy()[order])[np.diff(stations[order]) == 0]
        step = np.median(gaps[gaps > 0]) if revisited else 2 * REPEATS / _HOUR
        return cls(origin, _gathered(np.sort(hours.dropna()), step / 2), step, bool(revisited))

    def read(self, column: pd.Series) -> np.ndarray:
        """A column of times on this axis, with NaN where there is none."""
        when = clock(column.rename("time"))
        if self.origin is None and column.dtype.kind in "fiu":
            return column.to_numpy(float, na_value=np.nan)
        if column.isna().all():
            return np.full(len(column), np.nan)
        if self.origin is None or when is None or type(when.min()) is not type(self.origin):
            raise InputError(
                f"the time {column.dropna().iloc[0]} is not written as the reports' are, such as "
                f"{self.written(self.slots[:1])[0]}."
            )
        return ((when - self.origin) / _HOUR).to_numpy(float, na_value=np.nan)

    def named(self, wanted: Sequence[Any]) -> np.ndarray:
        """The times that the user listed, on this axis."""
        column = pd.Series([str(each).strip() for each in wanted], dtype=object)
        if self.origin is None:
            column = pd.to_numeric(column, errors="coerce")
        elif isinstance(self.origin, pd.Timestamp):
            column = column.map(times.moment)
        if column.isna().any() or np.isnan(hours := self.read(column)).any():
            raise InputError(
                f"`times` takes times such as {self.written(self.slots[:1])[0]}, not "
                f"{columns.listed(wanted)}."
            )
        return np.unique(hours)

    def written(self, hours: np.ndarray) -> Any:
        if self.origin is None:
            return hours
        return self.origin + pd.to_timedelta(hours, "h").round("ms")

    def described(self) -> dict[str, Any]:
        first, last = map(str, self.written(self.slots[[0, -1]]))
        return {"count": len(self.slots), "first": first, "last": last, "step": float(self.step)}

    def stamp(self, hours: float) -> pd.Timestamp | None:
        dated = isinstance(self.origin, pd.Timestamp)
        return self.written(np.array([hours]))[0] if dated else None

    def slot(self, hours: np.ndarray) -> np.ndarray:
        """The number of the nearest slot."""
        return np.searchsorted((self.slots[1:] + self.slots[:-1]) / 2, hours)

    def is_beyond(self, hours: np.ndarray) -> np.ndarray:
        return (hours < self.slots[0] - self.step) | (hours > self.slots[-1] + self.step)

    def has_reports(self, hours: np.ndarray) -> np.ndarray:
        reach = self.step / 2 if self.origin is None else min(self.step / 2, REPEATS / _HOUR)
        return np.abs(hours - self.slots[self.slot(hours)]) <= reach


def as_hours(column: pd.Series) -> np.ndarray:
    """Times as hours from a fixed origin, so that those of different tables can be compared."""
    if column.dtype.kind in "fiu" or (when := clock(column.rename("time"))) is None:
        return column.to_numpy(float, na_value=np.nan)
    if when.dtype.kind == "M":
        when = when - pd.Timestamp(0)
    return (when / _HOUR).to_numpy(float, na_value=np.nan)


def middle_time(table: pd.DataFrame) -> pd.Timestamp | None:
    when = times.of_rows(table)
    return None if when is None or when.isna().all() else when.quantile(0.5, "lower")


def _gathered(ordered: np.ndarray, width: float) -> np.ndarray:
    """The middle of each run of times that lie within `width` of its first."""
    slots, first = [], 0
    while first < len(ordered):
        end = max(np.searchsorted(ordered, ordered[first] + width), first + 1)
        slots.append(ordered[(first + end) // 2])
        first = int(end)
    return np.array(slots)
