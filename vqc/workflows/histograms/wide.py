"""Wide tables: a row for each histogram, and a column for each bin."""

import re
import unicodedata
from collections import Counter
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells, columns, roles
from vqc.io.formats.counts import CountArray, edges_about
from vqc.io.metadata import Metadata
from vqc.io.roles import Role
from vqc.io.table import Reading
from vqc.io.text.reader import without_totals
from vqc.workflows.exclusions import reasons_to_leave_out
from vqc.workflows.histograms.totals import is_total
from vqc.workflows.results import with_own_headings
from vqc.workflows.tables import TableLike, about, as_table, reading_notes

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_INTERVAL = re.compile(rf"[\[(]?\s*({_NUMBER})\s*(?:[-–,:;_]|to|\.\.)\s*({_NUMBER})\s*[\])]?")
_NUMBERED = re.compile(rf"\[?(\D*?)((?<=[^\W\d_])[-.])?({_NUMBER})]?")


def read_wide(source: TableLike, by: list[str], told_edges: bool, reading: Reading) -> CountArray:
    """Read a wide table. Its bins are headed by numbers, intervals, or one word and a number."""
    first = as_table(source, {"count": Role()}, **reading | {"where": ()})
    table, facts = with_own_headings(first), Metadata(first)
    own, notes = Metadata(table), Notes(reading_notes(first, *first.columns))
    own.lines, own.decimal, own.path = facts.lines, facts.decimal, facts.path
    with about(table, "table"):
        table = table.drop(columns=[x for x in table if _is_unnamed(x) and table[x].isna().all()])
        if all(map(_is_unnamed, table)):
            if headings := _commented_headings(table, facts.comment, told_edges):
                table.columns = headings
            elif _starts_with_centres(table, told_edges):
                table = without_totals(_with_first_row_as_headings(table), notes)
            else:
                by = by + [x for x in table if table[x].dtype.kind == "O"]
            if not all(map(_is_unnamed, table)):
                notes = Notes(note for note in notes if note.kind != "no_header")
        table.columns = [unicodedata.normalize("NFKC", str(name)) for name in table]
        keys = {roles.find(table, name) for name in by}
        bins, edges = _bins([name for name in table if name not in keys], told_edges, notes)
        counts = np.stack([cells.numbers(table, name) for name in bins], axis=1)
        wanted = reasons_to_leave_out(table, bins, notes, located=len(bins) < table.shape[1]) == ""
        labels = table.drop(columns=bins)
        wanted[wanted] = ~is_total(counts[wanted], labels[wanted], notes)
        if where := reading.get("where"):
            whole = table.reset_index(drop=True)
            wanted &= whole.index.isin(as_table(whole, {"count": Role()}, where=where).index)
        labels, counts = labels[wanted], counts[wanted]
    for name in table.columns.difference([*bins, *keys]):
        if re.search(r"\d", name) and table[name].dtype.kind in "fiu":
            sentence = f"The column {name!r} is taken as a label. If a bin, mend its heading."
            notes.add("column_as_label", sentence, column=name)
    return CountArray(counts, None, (edges,), labels.reset_index(drop=True), None, notes)


def _commented_headings(table: pd.DataFrame, comment: str, told_edges: bool) -> list[str] | None:
    """Headings from the bins' centres or edges in a comment, as `numpy.savetxt` writes them."""
    bins = [name for name in table if table[name].dtype.kind in "fiu"]
    if Metadata(table).decimal == ",":
        comment = comment.replace(",", ".")
    phrases = re.split(r"\n|:\s|=|(?<=\d) \(", comment)  # so that "run 7: " adds no edge
    lines = [re.findall(rf"(?<![\w.]){_NUMBER}(?![\w.])", phrase) for phrase in phrases]
    # They may be wrapped over lines, with remarks above and below.
    runs = (run for first in reversed(range(len(lines))) for run in accumulate(lines[first:]))
    fitting = (run for run in runs if len(run) - len(bins) in (0, 1))
    ordered = (run for run in fitting if len({*np.sign(np.diff(np.array(run, float)))}) == 1)
    if len(bins) < 2 or (words := min(ordered, key=len, default=None)) is None:
        return None
    if len(words) > len(bins):
        words = [f"[{min(pair, key=float)}, {max(pair, key=float)})" for pair in pairwise(words)]
    elif re.search(r"(?i)\bedges\b", comment) and not (
        re.search("(?i)cent|mid", comment) or told_edges
    ):
        raise InputError(f"its comment gives {len(words)} edges for as many columns. Give `edges`.")
    named = dict(zip(bins, words, strict=True))
    return [named.get(name, f"key{k + 1}_") for k, name in enumerate(table)]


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
    body = table[(table.ne(table.iloc[0]) & table.notna()).any(axis=1)].copy()  # nor its repeats
    for name in body:  # a word above a column of whole numbers made text of them
        if body[name].dtype.kind == "O":
            body[name] = cells.as_integers(body[name])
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
    word, count = (Counter(word for word, *_ in parts.values()).most_common(1) or [("", 0)])[0]
    if count < 2:
        raise InputError(
            "`wide` needs a column for each bin, headed by its centre (0.5), its interval (0-1) or "
            f"a word and its number (bin_0). The columns are {columns.listed(headings)}."
        )
    places = _numbers(
        word, {name: rest for name, (own, *rest) in parts.items() if own == word}, told_edges
    )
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


def _numbers(word: str, endings: dict[str, list[str]], told_edges: bool) -> dict[str, float]:
    """Each heading's number, from any - or . after the word's last letter, and the digits.

    That mark only joins a count to the word in bin-1, bin-2. R's X.2, X.1, X0 has . for a minus.
    """
    bare = {name: float(digits) for name, (_, digits) in endings.items()}
    counted = told_edges or (np.diff(sorted(bare.values())) == 1).all()
    falling = (np.diff(list(bare.values())) < 0).all()
    if counted and not falling and all(mark for mark, _ in endings.values()):
        return bare
    return {
        name: float(("-" if mark and (word == "X" or "." in digits) else mark or "") + digits)
        for name, (mark, digits) in endings.items()
    }
