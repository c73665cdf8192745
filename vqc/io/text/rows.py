"""Untidy rows made regular, one at a time. Clean files never come this way."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.cells import is_number
from vqc.io.text.layout import SPACES, Row, TableLayout, is_text, split, trimmed

_MOST_BREAKS = 1000

# The last line of a spreadsheet is often a sum, which is no observation.
TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

_NOTES = {
    "comment": "Skipped {count} commented-out row(s), the first on line {line}.",
    "header": "Skipped {count} repeat(s) of the header, the first on line {line}.",
    "footer": "Skipped {count} line(s) of text or totals below the table, from line {line}.",
    "joined": "Kept the extra separators of {count} row(s) in the last cell, first on line {line}.",
}


class Regular(NamedTuple):
    data: bytes  # comma-separated, with as many cells in each row as the layout has
    lines: list[list[int]]  # (row, its line) wherever rows stop following lines


def regularise(body: bytes, layout: TableLayout, notes: Notes) -> Regular:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    repairs: Counter[str] = Counter()
    first_lines: dict[str, int] = {}
    breaks: list[list[int]] = []
    footer: list[Row] = []
    count = 0

    def note(kind: str, row: Row) -> None:
        repairs[kind] += 1
        first_lines.setdefault(kind, row.line)

    lines = io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n")
    for row in split(lines, layout.separator, layout.first_line):
        cells = row.cells if len(row.cells) == layout.width else _fitted(row, layout)
        if row.comment:
            if cells and any(map(is_number, cells)):
                note("comment", row)
        elif _repeats_header(row, layout):
            note("header", row)
        elif _is_prose(row, cells, layout):
            footer.append(row)
        elif footer or cells is None:
            raise _misfit(footer[0] if footer else row, layout)
        else:
            if len(trimmed(row.cells)) > layout.width:
                note("joined", row)
            if not breaks or row.line - count != breaks[-1][1] - breaks[-1][0]:
                breaks.append([count, row.line])
            writer.writerow(cells)
            count += 1
    if (
        footer
        and not body.endswith(b"\n")
        and not layout.numeric[0]
        and " " not in footer[-1][1][0]
    ):
        raise _misfit(footer[-1], layout)
    for row in footer:
        note("footer", row)
    for kind, n in repairs.items():
        facts = {"count": n, "line": first_lines[kind]}
        notes.add(f"{kind}_rows", _NOTES[kind].format(**facts), **facts)
    return Regular(output.getvalue().encode(), breaks if len(breaks) <= _MOST_BREAKS else [])


def _fitted(row: Row, layout: TableLayout) -> list[str] | None:
    """The row at the table's width, if only one reading of it is possible."""
    cells, last = row.cells, layout.width - 1
    if len(cells) < layout.width:
        return None
    if not any(cells[layout.width :]):
        return cells[: layout.width]
    numbers_in_place = not any(
        n and is_text(c) for n, c in zip(layout.numeric, cells, strict=False)
    )
    # With two columns of text in a row, either might hold the separator.
    follows_numbers = last > 0 and layout.numeric[last - 1]
    if numbers_in_place and follows_numbers and not layout.numeric[last] and is_text(cells[last]):
        return [*cells[:last], layout.separator.join(trimmed(cells[last:]))]
    return None


def _repeats_header(row: Row, layout: TableLayout) -> bool:
    return row.cells[: layout.width] == layout.headings


def _is_prose(row: Row, cells: list[str] | None, layout: TableLayout) -> bool:
    if layout.width == 1 or not is_text(row.cells[0]):
        return False
    if TOTAL.fullmatch(row.cells[0]) and (cells is None or not all(cells) or layout.numeric[0]):
        return True
    if cells is None:
        return (layout.separator == SPACES and layout.numeric[0]) or not any(
            map(is_number, row.cells)
        )
    return layout.numeric[0] and not any(cells[1:])


def _misfit(row: Row, layout: TableLayout) -> InputError:
    count = len(trimmed(row.cells))
    remedy = (
        "Quote any cell that holds the separator."
        if count > layout.width
        else "The file may be cut short, or an empty cell left out."
    )
    return InputError(
        f"line {row.line} has {count} cell(s), but the table has {layout.width} columns. {remedy}"
    )
