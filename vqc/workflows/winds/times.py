"""A column of times as seconds, refusing numbers that are something else."""

import re

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import cells, columns

_LATEST = 1e11  # seconds: later than this, a number is something else


def as_seconds(table: pd.DataFrame, column: str) -> np.ndarray:
    """Since 1970, in UTC."""
    values = table[column]
    if values.dtype.kind not in "Mfiu":
        values = pd.to_datetime(values, utc=True, format="ISO8601", errors="coerce")
        if (wrong := values.isna() & table[column].notna()).any():
            raise InputError(
                f"{columns.place(table, wrong.idxmax())}: {table[column][wrong].iloc[0]!r} is "
                "not a time. Write it as 2017-01-11T12:30:00Z, or in seconds since 1970."
            )
    if values.dtype.kind == "M":
        since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
        return since.dt.total_seconds().to_numpy(float)
    seconds = cells.numbers(table, column)
    if doubt := _not_seconds(table, column, seconds[np.isfinite(seconds)]):
        raise InputError(
            f"{column!r} is not in seconds: {doubt}. Write each time as 2017-01-11T12:30:00Z, or "
            "in seconds since 1970."
        )
    return seconds


def _not_seconds(table: pd.DataFrame, column: str, values: np.ndarray) -> str | None:
    unit = table.attrs["units"].get(column) or "s"
    if not re.fullmatch(r"(s|secs?|seconds?|utc)( since 1970\S*( 00\S*)?)?", unit.lower()):
        return f"its unit is {unit}"
    if not values.size:
        return None
    if np.abs(values).max() > _LATEST:
        return f"it reaches {np.abs(values).max():g}"
    if np.any(values % 1) and np.ptp(values) < 10 and 30_000 < values[0] < 70_000:
        return "it looks like a spreadsheet's days"
    if values.max() < 1e6 and "date" in map(columns.key, table):
        return "the date is in another column"
    hours = pd.Series(np.unique(values)).map("{:.15g}".format)
    if hours.str.fullmatch(r"(19[5-9]|20\d)\d[01]\d[0-3]\d[0-2]\d").all():
        return "it looks like YYYYMMDDHH"
    return None
