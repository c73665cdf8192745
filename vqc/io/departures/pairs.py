"""Joining the departures from an analysis to those from its background."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io.columns import listed
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.tidy import in_one_unit

# Values and pressures are no guide: GSI changes them between the two files.
_IDENTITY = ("variable", "type", "station", "channel", "profile", "time", "lat", "lon")
_OF_THE_RUN = ("value", "omb", "oma", "obs_sd", "used")


def is_named_as_analysis(path: Path) -> bool:
    """Whether the name says `anl`. GSI's two files differ in nothing else."""
    words = re.split(r"[^a-z]+", path.name.lower())
    return "anl" in words and "ges" not in words


def paired_by_name(sources: Sequence[Any], in_order: bool = False) -> list[tuple[Any, Any]]:
    """Each source with its `anl` file, or with None. Any order will do, as a wildcard gives.

    With `in_order`, files whose names differ in more than `ges` and `anl` pair in their order.
    """
    paths = {i: Path(s) for i, s in enumerate(sources) if not isinstance(s, pd.DataFrame)}
    late = [i for i, path in paths.items() if is_named_as_analysis(path)]
    early = [i for i in paths if i not in late]
    as_first = {re.sub("(?i)(?<![a-z])anl(?![a-z])", "ges", str(paths[i])).lower(): i for i in late}
    partner = {i: as_first[name] for i in early if (name := str(paths[i]).lower()) in as_first}
    early, late = (
        [i for i in early if i not in partner],
        [i for i in late if i not in partner.values()],
    )
    if in_order and len(early) == len(late):
        partner |= dict(zip(early, late, strict=True))
    return [
        (source, sources[partner[i]] if i in partner else None)
        for i, source in enumerate(sources)
        if i not in partner.values()
    ]


def add_analysis(table: pd.DataFrame, analysis: pd.DataFrame) -> None:
    """Add `oma`, row for row. A row is used only if both files used it.

    In plain tables any column may identify a row, so one that differs gets a note.
    """
    if "omb" not in table:
        raise InputError("the first has no O−B. Give the background's file first.")
    departures = next((analysis[name] for name in ("oma", "omb") if name in analysis), None)
    if departures is None:
        raise InputError("the second has no departures.")
    if len(table) != len(analysis):
        raise InputError(f"they have {len(table):,} and {len(analysis):,} rows.")
    shared = [name for name in table if name in analysis and name not in _OF_THE_RUN]
    for name in _IDENTITY:
        if name in shared and not (same := _same(table[name], analysis[name])).all():
            row = int(np.argmin(same))
            raise InputError(
                f"row {row + 1} has {name} {table[name][row]} and {analysis[name][row]}."
            )
    if departures.equals(table["omb"]):
        raise InputError("their departures are the same, so both are the background's.")
    facts, second = Metadata(table), Metadata(analysis).path
    notes, plain = facts.notes, facts.is_plain
    if "oma" not in analysis:
        notes.add(
            "departures_taken_as_oma",
            f"Took the departures in {second} to be O−A, though it calls them O−B.",
        )
    if plain and not shared:
        notes.add(
            "paired_by_order",
            f"No column identifies the rows, so those of {second} are paired by order.",
        )
    others = [name for name in shared if name not in _IDENTITY]
    if plain and (differing := [n for n in others if not _same(table[n], analysis[n]).all()]):
        notes.add(
            "paired_files_differ",
            f"{second} differs from the first file in {listed(differing)}. Rows are paired by "
            "their order, so check that both files have the same one.",
        )
    table["oma"] = departures
    if unit := Metadata(analysis).units.get(departures.name) or Metadata(table).units.get("omb"):
        Metadata(table).units["oma"] = unit
    in_one_unit(table)
    if "used" in table and "used" in analysis:
        table["used"] &= analysis["used"]


def _same(first: pd.Series, second: pd.Series) -> pd.Series:
    return (first == second) | (first.isna() & second.isna())
