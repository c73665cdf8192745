"""Joining the departures from an analysis to those from its background."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from vqc.errors import InputError

# Values and pressures are no guide: GSI changes them between the two files.
_IDENTITY = ("variable", "type", "station", "channel", "time", "lat", "lon")


def is_named_as_analysis(path: Path) -> bool:
    """GSI's files differ in nothing but their names."""
    words = re.split(r"[^a-z]+", path.name.lower())
    return "anl" in words and "ges" not in words


def add_analysis(table: pd.DataFrame, analysis: pd.DataFrame) -> None:
    """Add `oma`, row for row. A row is used only if both files used it."""
    if "omb" not in table:
        raise InputError("the first has no O−B. Give the background's file first.")
    departures = next((analysis[name] for name in ("oma", "omb") if name in analysis), None)
    if departures is None:
        raise InputError("the second has no departures.")
    if len(table) != len(analysis):
        raise InputError(f"they have {len(table):,} and {len(analysis):,} rows.")
    for name in _IDENTITY:
        if name in table and name in analysis:
            first, second = table[name], analysis[name]
            same = (first == second) | (first.isna() & second.isna())
            if not same.all():
                row = int(np.argmin(same))
                raise InputError(f"row {row + 1} has {name} {first[row]} and {second[row]}.")
    if departures.equals(table["omb"]):
        raise InputError("their departures are the same, so both are the background's.")
    table["oma"] = departures
    if unit := table.attrs["units"].get("omb"):
        table.attrs["units"]["oma"] = unit
    if "used" in table and "used" in analysis:
        table["used"] &= analysis["used"]
