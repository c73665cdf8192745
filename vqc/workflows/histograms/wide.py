"""Wide tables: a row for each histogram, and a column for each bin."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, columns
from vqc.io.formats.counts import CountArray, edges_about
from vqc.io.table import Reading
from vqc.workflows.results import with_own_headings
from vqc.workflows.tables import TableLike, about, as_table, reading_notes

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_INTERVAL = re.compile(rf"[\[(]?\s*({_NUMBER})\s*(?:[-–,:;_]|to|\.\.)\s*({_NUMBER})\s*[\])]?")
_NUMBERED = re.compile(rf"(\D*?)({_NUMBER})")


def read_wide(source: TableLike, by: list[str], told_edges: bool, reading: Reading) -> CountArray:
    """Read a wide table. Its bins are headed by numbers, intervals, or one word and a number."""
    where = reading.get("where", ())
    table = with_own_headings(first := as_table(source, **reading | {"where": ()}))
    notes = Notes(reading_notes(first, *first.columns))
    table.attrs = {
        key: first.attrs[key] for key in ("lines", "decimal", "path") if key in first.attrs
    }
    with about(table, "table"):
        table = table.drop(columns=[x for x in table if _is_unnamed(x) and table[x].isna().all()])
        if all(map(_is_unnamed, table)):
            if _starts_with_centres(table, told_edges):
                table = _with_first_row_as_headings(table)
                notes = Notes(note for note in notes if note.kind != "no_header")
            else:
                by = by + [x for x in table if table[x].dtype.kind == "O"]
        table.columns = [unicodedata.normalize("NFKC", str(name)) for name in table]
        if where:
            table = table.iloc[as_table(table.reset_index(drop=True), where=where).index]
        keys = {columns.find(table, name) for name in by}
        bins, edges = _bins([name for name in table if name not in keys], told_edges, notes)
        counts = np.stack([cells.numbers(table, name) for name in bins], axis=1)
    for name in table.columns.difference([*bins, *keys]):
        if re.search(r"\d", name) and table[name].dtype.kind in "fiu":
            sentence = f"The column {name!r} is taken as a label. If a bin, mend its heading."
            notes.add("column_as_label", sentence, column=name)
    return CountArray(
        counts, None, (edges,), table.drop(columns=bins).reset_index(drop=True), None, notes
    )


def _is_unnamed(heading: object) -> bool:
    return re.fullmatch(r"column\d+", str(heading)) is not None


def _starts_with_centres(table: pd.DataFrame, told_edges: bool) -> bool:
    """Whether the first row holds the bins' centres, which the reader has taken for data."""
    numbers = pd.to_numeric(table.iloc[0], errors="coerce").dropna().to_numpy(float)
    gaps = np.diff(numbers)
    if len(table) < 2 or len(gaps) < 2 or not ((gaps > 0).all() or (gaps < 0).all()):
        return False
    whole_below = not (
        table.iloc[1:9, -len(numbers) :].apply(pd.to_numeric, errors="coerce") % 1
    ).any(axis=None)
    unlike_counts = np.ptp(gaps) <= 0.02 * abs(gaps.mean()) or ((numbers % 1).any() and whole_below)
    return bool(unlike_counts or (gaps[0] > 0 and not told_edges))


def _with_first_row_as_headings(table: pd.DataFrame) -> pd.DataFrame:
    body = table.iloc[1:].copy()
    for name in body:  # a word above a column of whole numbers made text of them
        if (
            body[name].dtype.kind == "O"
            and body[name].astype(str).str.fullmatch(r"0|[1-9]\d{0,14}").all()
        ):
            body[name] = body[name].astype("int64")
    body.columns = [f"key{k + 1}_" if pd.isna(x) else str(x) for k, x in enumerate(table.iloc[0])]
    return body.rename(columns={"key1_": "index"})


def _bins(
    headings: list[str], told_edges: bool, notes: Notes
) -> tuple[list[str], np.ndarray | None]:
    """Find the columns that are bins, in order, and their edges if the headings give those."""
    # Outside brackets, a comma is a decimal mark.
    plain = {
        x: x.strip() if re.search(r"[\[(]", x) else x.strip().replace(",", ".") for x in headings
    }
    spans = {x: found.groups() for x in headings if (found := _INTERVAL.fullmatch(plain[x]))}
    if len(spans) > 1:
        names = sorted(spans, key=lambda name: float(spans[name][0]))
        low, high = np.array([spans[name] for name in names], float).T
        for k in np.flatnonzero(low[1:] != high[:-1])[:1]:
            raise InputError(f"the bins {names[k]} and {names[k + 1]} do not meet.")
        return names, np.append(low, high[-1])
    parts = {x: found.groups() for x in headings if (found := _NUMBERED.fullmatch(plain[x]))}
    word, count = (Counter(word for word, _ in parts.values()).most_common(1) or [("", 0)])[0]
    if count < 2:
        raise InputError(
            "`wide` needs a column for each bin, headed by its centre (0.5), its interval (0-1) or "
            f"a word and its number (bin_0). The columns are {columns.listed(headings)}."
        )
    places = {name: float(number) for name, (own, number) in parts.items() if own == word}
    names = sorted(places, key=places.__getitem__)
    if told_edges:
        notes.add(
            "columns_as_bins",
            f"The bins are the {len(names)} columns from {names[0]} to {names[-1]}.",
        )
        return names, None
    notes.add(
        "headings_as_centres",
        f"The headings {names[0]} to {names[-1]} are taken as the bins' centres. Or give `edges`.",
    )
    return names, edges_about(np.array([places[name] for name in names]), notes)
