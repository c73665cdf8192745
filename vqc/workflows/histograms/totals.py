"""The rows of a wide table that are totals of others, as a pivot table has them."""

import math
import re

import numpy as np
import pandas as pd

from vqc._core.notes import Notes

_LEAST_TOTAL = 20  # counts; a few sparse rows may add up by chance
_TOTAL = re.compile(r"(?i)\b(sub-?)?totals?\b|^(all|sum)$")


def is_total(counts: np.ndarray, labels: pd.DataFrame, notes: Notes) -> np.ndarray:
    """Mark the totals and subtotals, whatever their labels, and a mean that follows one.

    A total adds up all the rows above it, or those since the last total; or it is the first row,
    and adds up the rest. Two rows may be alike, so the total of one row must be labelled as such.
    """
    known, found = np.nan_to_num(counts), np.zeros(len(counts), bool)
    sizes = np.abs(known).sum(axis=1).tolist()

    def adds_up(row: int, span: slice) -> bool:
        others = known[span][~found[span]]
        filled = min(np.count_nonzero(others.any(axis=axis)) for axis in (0, 1))
        telling = filled > 1 and sizes[row] >= _LEAST_TOTAL
        named = len(others) > 0 and any(_TOTAL.search(str(label)) for label in labels.iloc[row])
        return bool(telling or named) and np.allclose(known[row], others.sum(axis=0), 1e-7, 0)

    start, since, above = 0, 0.0, 0.0  # the row after the last total; the counts since, and in all
    for row, size in enumerate(sizes):
        for expected, span in ((since, slice(start, row)), (above, slice(row))):
            if size and math.isclose(size, expected, rel_tol=1e-6) and adds_up(row, span):
                found[row] = True
        if row and row == start and not found[row] and (known[row] % 1).any():
            found[row] = np.allclose(known[row], known[:row][~found[:row]].mean(axis=0), rtol=0.01)
        if found[row]:
            start, since = row + 1, 0.0
        else:
            since, above = since + size, above + size
    found[:1] = len(found) > 1 and adds_up(0, slice(1, None))
    if count := int(found.sum()):
        notes.add("total_row", f"Left out {count:,} row(s) of totals or means of the others.")
    return found
