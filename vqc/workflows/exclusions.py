"""The rows that no job uses: those that the file flags as bad, and exact copies."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from vqc._core.notes import Note
from vqc.io.flags import flagged
from vqc.io.libraries import pd
from vqc.io.roles import LABELS

FLAGGED, COPY = "flagged as bad", "exact copy"
_IDENTITY = (*LABELS, "time", "lat", "lon", "elevation", "pressure")
_FEWEST_PASTED = 20  # different rows, which chance would not all repeat
_REPLICATED = 0.1  # the share of rows that have another value at their own place and time


def reasons_to_leave_out(
    table: pd.DataFrame,
    names: Collection[str | None],
    notes: list[Note],
    located: bool = False,
    binned: bool = False,
) -> np.ndarray:
    """Why each row is left out, or "" if it is not.

    Args:
        names: The columns that the job uses.
        located: The other columns say where and when a row is, whatever they are called.
        binned: Each row is a histogram's bin, so even a short table does not repeat by chance.
    """
    reasons = np.full(len(table), "", object)
    reasons[is_flagged(table, names)] = FLAGGED
    reasons[_copies(table, names, located, 2 if located or binned else _FEWEST_PASTED)] = COPY
    for kind, reason, words in (
        ("flagged_values", FLAGGED, "that the file flags as bad. To use them, pass `keep_flagged`"),
        ("copied_rows", COPY, "that repeat an earlier one exactly"),
    ):
        if count := int(np.count_nonzero(reasons == reason)):
            notes.append(Note(kind, f"Left out {count:,} row(s) {words}.", count=count))
    return reasons


def is_flagged(table: pd.DataFrame, names: Collection[str | None]) -> np.ndarray:
    """Which rows the file flags as bad: in these columns, or in their place or time."""
    return flagged(table, {*names, "lat", "lon", "time"})


def _copies(
    table: pd.DataFrame, names: Collection[str | None], located: bool, fewest: int
) -> np.ndarray:
    """Which rows copy an earlier one.

    Where several readings share a place and time, rounded ones repeat by chance. Then rows are
    copies only if the whole table is there several times over, and has `fewest` different ones.
    """
    if "column1" in table and "column2" not in table and table["column1"].dtype.kind == "i":
        table = table.drop(columns="column1")  # with no heading: a row's number, as pandas writes
    if not (suspects := _may_repeat(table)).any():
        return suspects
    cells = table.astype(dict.fromkeys(table.columns[table.dtypes.eq(object)], str))  # of any kind
    repeats = suspects.copy()
    repeats[suspects] = cells[suspects].duplicated().to_numpy()
    if not repeats.any():
        return repeats
    where = [name for name in table if name not in names and (located or name in _IDENTITY)]
    placed = located or "lat" in table or "station" in table
    if where and placed and cells[~repeats].duplicated(where, keep=False).mean() < _REPLICATED:
        return repeats
    alike = cells.groupby(list(cells), dropna=False, sort=False)
    counts = np.bincount(numbers := alike.ngroup().to_numpy())
    times = np.gcd.reduce(counts) if len(counts) >= fewest else 1
    return alike.cumcount().to_numpy() >= counts[numbers] // times


def _may_repeat(table: pd.DataFrame) -> np.ndarray:
    """The rows whose numbers are those of another, which is quick to find."""
    mixed = np.zeros(len(table), np.uint64)
    for _, column in table.select_dtypes("float").items():
        mixed = mixed * np.uint64(31) + pd.util.hash_array(column.to_numpy(float, na_value=0.0))
    return pd.Index(mixed).duplicated(keep=False)
