"""The rows that no job uses: those that the file flags as bad, and exact copies."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from vqc._core.notes import Note
from vqc.io.flags import flagged
from vqc.io.libraries import pd

FLAGGED, COPY = "flagged as bad", "exact copy"
_SHORTEST_PASTE = 20  # rows, which chance would not repeat in their order


def reasons_to_leave_out(
    table: pd.DataFrame, names: Collection[str | None], notes: list[Note], located: bool = False
) -> np.ndarray:
    """Why each row is left out, or "" if it is not.

    Args:
        names: The columns that the job uses.
        located: Each row stands for one place and time, even if the table does not say which.
    """
    reasons = np.full(len(table), "", object)
    reasons[flagged(table, {*names, "lat", "lon"})] = FLAGGED
    reasons[_copies(table, located)] = COPY
    for kind, reason, words in (
        ("flagged_values", FLAGGED, "that the file flags as bad. To use them, pass `keep_flagged`"),
        ("copied_rows", COPY, "that repeat an earlier one exactly"),
    ):
        if count := int(np.count_nonzero(reasons == reason)):
            notes.append(Note(kind, f"Left out {count:,} row(s) {words}.", count=count))
    return reasons


def _copies(table: pd.DataFrame, located: bool) -> np.ndarray:
    """Which rows copy an earlier one. With no place and time, rounded values repeat by chance."""
    if located or ("time" in table and ("lat" in table or "station" in table)):
        return _repeats(table)
    # Then only a table that starts again from its first row has been pasted.
    starts = np.arange(_SHORTEST_PASTE, len(table) - _SHORTEST_PASTE + 1)
    starts = starts[len(table) % starts == 0]
    for length in (n for n in starts if table.iloc[0].equals(table.iloc[n])):
        rows = pd.util.hash_pandas_object(table, index=False).to_numpy().reshape(-1, length)
        if (rows == rows[0]).all() and len(pd.unique(rows[0])) >= _SHORTEST_PASTE:
            return np.arange(len(table)) >= length
    return np.zeros(len(table), bool)


def _repeats(table: pd.DataFrame) -> np.ndarray:
    """`duplicated`, which is quicker among only the rows whose numbers repeat."""
    mixed = np.zeros(len(table), np.uint64)
    for _, column in table.select_dtypes("float").items():
        mixed = mixed * np.uint64(31) + pd.util.hash_array(column.to_numpy(float, na_value=0.0))
    suspects = pd.Index(mixed).duplicated(keep=False)
    as_text = dict.fromkeys(table.columns[table.dtypes.eq(object)], str)  # a cell may be a list
    suspects[suspects] = table[suspects].astype(as_text).duplicated().to_numpy()
    return suspects
