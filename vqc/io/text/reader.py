"""A text table as a DataFrame, with its own headings."""

from __future__ import annotations

import contextlib
import re
from functools import partial
from pathlib import Path

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import cells
from vqc.io.columns import NUMERIC, place, tidy_name
from vqc.io.libraries import pd
from vqc.io.text.decoding import as_utf8
from vqc.io.text.fixed_width import as_tab_separated
from vqc.io.text.layout import SPACES, TableLayout, find_layout
from vqc.io.text.parser import Parser
from vqc.io.text.rows import regularise

GUARDED = r"^'(?=['=+\-@\t\r])"  # the apostrophe that keeps a spreadsheet from running a cell
_LEADING_ZERO = re.compile(r"0\d+")
_NAMES = {",": "CSV", "\t": "tab-separated text", SPACES: "space-separated text"}


def read_text(
    data: bytes,
    missing: list[str],
    station: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    path: Path | None = None,
) -> pd.DataFrame:
    """Read with pandas's own parser, after regularising the rows only if they need it.

    Args:
        station: A heading whose cells stay text, besides the usual names for a station.
        path: A file that holds `data`, if there is one.
    """
    notes = Notes()
    stored, data = data, as_utf8(data, encoding, notes)
    words = cells.MISSING_WORDS | set(missing)
    known = words | cells.MARKERS
    read = partial(_read, words=words, station=station, decimal=decimal, notes=notes)

    def in_columns() -> pd.DataFrame | None:
        with contextlib.suppress(InputError):
            if not separator and (aligned := as_tab_separated(data, known)):
                table = read(aligned, find_layout(aligned, known, "\t"), None)
                table.attrs["format"] = "fixed-width text"
                return table
        return None

    layout = None
    try:
        layout = find_layout(data, known, separator)
        table = read(data, layout, path if data is stored else None)
    except InputError:
        if (layout and layout.separator != SPACES) or (table := in_columns()) is None:
            raise
        return table
    # A name of two words and a blank cell leave a row its length, but shift its cells.
    if layout.separator == SPACES and (mixed := _mixed_columns(table)):
        aligned = in_columns()
        return aligned if aligned is not None and _mixed_columns(aligned) < mixed else table
    return table


def _mixed_columns(table: pd.DataFrame) -> int:
    """How many columns hold both numbers and words."""
    texts = (column.dropna().unique() for _, column in table.items() if column.dtype.kind == "O")
    return sum(len({cells.is_number(str(cell)) for cell in text}) > 1 for text in texts)


def _read(
    data: bytes,
    layout: TableLayout,
    path: Path | None,
    words: frozenset[str],
    station: str | None,
    decimal: str | None,
    notes: Notes,
) -> pd.DataFrame:
    notes = Notes(notes)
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
    stations = {
        i
        for i, name in enumerate(headings)
        if tidy_name(name) == "station" or name.casefold() == (station or "").casefold()
    }
    codes = {i for i in range(layout.width) if _has_codes(layout, i, headings[i])}
    codes |= stations | coded
    edges = (b"'", b" ", b"\t", b"\xa0")  # the last ends a no-break space
    padded = any(data.find(mark, start) >= 0 for mark in edges if mark != layout.separator.encode())
    parser = Parser(layout, words, stations, codes, point, padded)

    table = parser.clean(data, start, path)
    lines = [[0, layout.first_line]]
    if table is None:
        regular, lines = regularise(data[start:], layout, notes)
        table = parser.regular(regular)
    table.attrs = {"lines": lines, "decimal": point}
    markers = {}
    for i in table:
        if table[i].dtype.kind == "O":
            text = _stripped(table[i], {""} if i in stations else words) if padded else table[i]
            if i not in codes:
                text, markers[headings[i]] = cells.without_markers(text)
                text = _as_numbers(table, text, headings[i], decimal, point if evident else None)
            table[i] = text
    table.columns = pd.Index([re.sub(GUARDED, "", name) for name in headings])
    table.attrs |= {"format": _NAMES.get(layout.separator, "delimited text"), "notes": list(notes)}
    table.attrs["fill_values"] = {name: counts for name, counts in markers.items() if counts}
    return table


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
    words = (cell for cell in text.array if isinstance(cell, str))
    if not all(cells.is_number(cell.replace(" ", "")) for cell in words):
        return text
    text = text.astype(str).where(text.notna())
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
