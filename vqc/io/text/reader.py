"""A text table as a DataFrame, with its own headings."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells
from vqc.io.columns import place
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.roles import NUMERIC, tidy_name
from vqc.io.source import Source
from vqc.io.text.decoding import as_utf8
from vqc.io.text.fixed_width import as_tab_separated
from vqc.io.text.layout import SPACES, TableLayout, find_layout
from vqc.io.text.parser import Parser
from vqc.io.text.rows import TOTAL, regularise

GUARDED = r"^'(?=['=+\-@\t\r])"  # the apostrophe that keeps a spreadsheet from running a cell
_LEADING_ZERO = re.compile(r"0\d+")
_MOST_TOTALS = 4
_TWO_WORDS = re.compile(rb"[^\s\d] \S")
_NAMES = {",": "CSV", "\t": "tab-separated text", SPACES: "space-separated text"}


class TextOptions(NamedTuple):
    missing: list[str]  # besides the usual words
    holds_names: Callable[[str], bool]  # whether the cells under a heading stay text
    decimal: str | None


def read_text(source: Source, encoding: str | None, options: TextOptions) -> pd.DataFrame:
    stored, notes = source.read(), Notes()
    data = as_utf8(stored, encoding, notes)
    path = source.path if data is stored and source.content is None else None
    table = read_separated(data, options, None, path)
    Metadata(table).notes[:0] = notes
    return table


def read_separated(
    data: bytes, options: TextOptions, separator: str | None, path: Path | None = None
) -> pd.DataFrame:
    """Read UTF-8 with pandas's own parser, after regularising the rows only if they need it.

    Args:
        path: A file that holds `data`, if there is one.
    """
    known = cells.MISSING_WORDS | cells.MARKERS | set(options.missing)

    def in_columns() -> pd.DataFrame | None:
        with contextlib.suppress(InputError):
            if not separator and (aligned := as_tab_separated(data, known)):
                table = _read(aligned, find_layout(aligned, known, "\t"), None, options)
                Metadata(table).format = "fixed-width text"
                return table
        return None

    layout = None
    try:
        layout = find_layout(data, known, separator)
        table = _read(data, layout, path, options)
    except InputError:
        if (layout and layout.separator != SPACES) or (table := in_columns()) is None:
            raise
        return table
    # A name of two words and a blank cell leave a row its length, but shift its cells.
    has_words = any(kind.kind == "O" for kind in table.dtypes)
    if layout.separator != SPACES or not has_words:
        return table
    body = data.split(b"\n", layout.first_line - 1)[-1]
    if not _TWO_WORDS.search(body) or (aligned := in_columns()) is None or aligned.equals(table):
        return table
    same_shape = aligned.columns.equals(table.columns) and len(aligned) == len(table)
    gain = _mixed_columns(table) - _mixed_columns(aligned)
    return aligned if gain > 0 or (gain == 0 and same_shape) else table


def _mixed_columns(table: pd.DataFrame) -> int:
    """How many columns hold both numbers and words."""
    texts = (column.dropna().unique() for _, column in table.items() if column.dtype.kind == "O")
    return sum(len({cells.is_number(str(cell)) for cell in text}) > 1 for text in texts)


def _read(
    data: bytes, layout: TableLayout, path: Path | None, options: TextOptions
) -> pd.DataFrame:
    notes, decimal = Notes(), options.decimal
    start = 0
    for _ in range(layout.first_line - 1):
        start = data.index(b"\n", start) + 1
    headings = layout.headings or [""] * layout.width
    headings = [name or f"column{i + 1}" for i, name in enumerate(headings)]
    if not layout.headings:
        notes.add(
            "no_header", "There is no header, so the columns are called column1, column2, ..."
        )

    coded = _coded_columns(layout)
    plain = (cell for row in layout.sample for i, cell in enumerate(row) if i not in coded)
    marks = cells.decimal_marks(plain)
    european = marks == {","} or (not marks and layout.separator == ";" and _has_commas(layout))
    point, evident = decimal or ("," if european else "."), european or marks == {"."}
    names = {i for i, name in enumerate(headings) if options.holds_names(name)}
    codes = {i for i in range(layout.width) if _has_codes(layout, i, headings[i])} | names | coded
    among_numbers = cells.MISSING_WORDS | set(options.missing)
    among_words = (cells.MISSING_WORDS - cells.LABEL_WORDS) | set(options.missing)
    missing = [
        frozenset([""]) if i in names else among_numbers if numeric else among_words
        for i, numeric in enumerate(layout.numeric)
    ]
    edges = (b"'", b" ", b"\t", b"\xa0")  # the last ends a no-break space
    padded = any(data.find(mark, start) >= 0 for mark in edges if mark != layout.separator.encode())
    parser = Parser(layout, missing, codes, point, padded)

    table = parser.clean(data, start, path)
    lines = [[0, layout.first_line]]
    if table is None:
        regular, lines = regularise(data[start:], layout, notes)
        table = parser.regular(regular)
    facts = Metadata(table)
    facts.lines, facts.decimal = lines, point
    markers = {}
    for i in table:
        if table[i].dtype.kind == "O":
            text = _stripped(table[i], missing[i]) if padded else table[i]
            if i not in codes:
                text, markers[headings[i]] = cells.without_markers(text)
                text = _as_numbers(table, text, headings[i], decimal, point if evident else None)
            table[i] = text
    table.columns = pd.Index([re.sub(GUARDED, "", name) for name in headings])
    facts.format, facts.notes = _NAMES.get(layout.separator, "delimited text"), notes
    facts.fill_values = {name: counts for name, counts in markers.items() if counts}
    facts.comment = layout.comment
    return without_totals(table, notes)


def without_totals(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Drop the last rows that are called totals or means, and are."""
    labels = (TOTAL.fullmatch(str(label)) for label in table.iloc[:0:-1, 0].head(_MOST_TOTALS))
    if not (count := len(list(itertools.takewhile(bool, labels)))):
        return table
    above, last = np.split(table.select_dtypes("number").to_numpy(float), [-count])
    sums, sizes = np.nansum(above, axis=0), np.isfinite(above).sum(axis=0).clip(1)
    fits = np.any([np.isclose(last, x, rtol=0.01, atol=0) for x in (sums, sums / sizes)], axis=0)
    if (2 * fits.sum(axis=1) < max(fits.shape[1], 1)).any():
        return table
    sentence = (
        f"Skipped {count} row(s) of totals or means, from {place(table, table.index[-count])}."
    )
    notes.add("total_row", sentence)
    return table[:-count].copy()


def _coded_columns(layout: TableLayout) -> set[int]:
    """The columns in which a comma parts a value from its codes, and marks no decimals."""
    if not any(cells.has_several_parts(cell) for row in layout.sample for cell in row):
        return set()
    # Unless commas also part the cells, a short number such as 46,1 is still a decimal.
    pair = re.compile(r"[-+]?\d+,\w" if layout.separator == "," else r"[-+]?\d{5,},\w")
    sample = ((i, cell) for row in layout.sample for i, cell in enumerate(row))
    coded = {i for i, cell in sample if cells.has_several_parts(cell) or pair.fullmatch(cell)}
    return coded & set(range(layout.width))


def _has_commas(layout: TableLayout) -> bool:
    return any("," in cell and cells.is_number(cell) for row in layout.sample for cell in row)


def _has_codes(layout: TableLayout, column: int, heading: str) -> bool:
    """Whether its whole numbers have leading zeros, which a number would lose."""
    sample = [row[column] for row in layout.sample if column < len(row)]
    fractions = any(cells.is_number(cell) and not cell.isdigit() for cell in sample)
    measured = fractions or tidy_name(heading) in (*NUMERIC, "value", "channel")
    return not measured and any(map(_LEADING_ZERO.fullmatch, sample))


def _stripped(column: pd.Series, words: frozenset[str] | set[str]) -> pd.Series:
    distinct = column.dropna().unique().tolist()
    if pd.api.types.infer_dtype(distinct) == "string":
        joined = "\0" + "\0".join(distinct) + "\0"
        if not any(f"\0{mark}" in joined or f"{mark}\0" in joined for mark in "' \t\u00a0"):
            return column
    text = column.astype(str).str.strip().where(column.notna())
    return text.mask(text.isin(words)).str.replace(GUARDED, "", regex=True)


def _as_numbers(
    table: pd.DataFrame, text: pd.Series, name: str, told: str | None, usual: str | None
) -> pd.Series:
    """The column as numbers if every cell is one, by the decimal mark of the column or the file."""
    words = (cell for cell in text.array if isinstance(cell, str) and cell not in cells.LABEL_WORDS)
    if not all(cells.is_number(cell.replace(" ", "")) for cell in words):
        return text
    text = text.astype(str).where(text.notna() & ~text.isin(cells.LABEL_WORDS))
    present = text.dropna()
    marks = cells.decimal_marks(present.unique())
    if not (marks or told or usual) and (commas := present.str.contains(",")).any():
        raise InputError(
            f"{place(table, commas.idxmax())}: the comma of {present[commas].iloc[0]!r} in column "
            f"{name!r} could mark decimals or thousands. Pass `decimal=','` or `decimal='.'`."
        )
    dots = present.str.contains(".", regex=False)
    if usual == "," and not (marks or told) and dots.any():
        raise InputError(
            f"{place(table, dots.idxmax())}: the file has decimal commas, so the point of "
            f"{present[dots].iloc[0]!r} in column {name!r} could mark thousands or decimals. "
            "Pass `decimal=','` for thousands, or `decimal='.'` for decimals."
        )
    mark = "," if "," in marks else "." if marks else told or usual or "."
    parsed = cells.parse_numbers(text, mark)
    return parsed if parsed.count() == len(present) else text
