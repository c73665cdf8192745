"""Text whose columns are told by where they stand, so that cells may be blank or hold spaces."""

from __future__ import annotations

import io
import re

from vqc.io.cells import is_number
from vqc.io.libraries import pd
from vqc.io.text.layout import COMMENT, is_text

_SAMPLE = 100
_MOST_TITLE_LINES = 40
_RULE = re.compile(r"[-=+_:| ]*")


def as_tab_separated(data: bytes, missing: frozenset[str]) -> bytes | None:
    """The same lines with tabs between their cells, or None if they are not in columns."""
    text = data.decode().replace("\u00a0", " ")
    if "\t" in text or "  " not in text:
        return None
    lines = ["" if _RULE.fullmatch(line) else line for line in text.split("\n")]
    rows = [i for i, line in enumerate(lines) if line and not COMMENT.match(line)]
    while rows and not _has_number(lines[rows[-1]]):  # text below the table
        rows.pop()
    if len(rows) < 2:
        return None

    def numeric_columns(start: int) -> int:
        sample = _split([lines[i] for i in rows[start : start + _SAMPLE]])
        return sum(_holds_numbers(column, missing) for column in sample)

    # A title runs across the gaps, so the table starts where most columns of numbers appear.
    start = max(range(min(_MOST_TITLE_LINES, (len(rows) + 1) // 2)), key=numeric_columns)
    if start and _has_number(lines[rows[start]]):  # then the header is above
        start -= "  " in lines[rows[start - 1]].strip()
    block = [lines[i] for i in rows[start:]]
    columns = _joined(_split(block), block, missing)
    if len(columns) < 2 or not any(_holds_numbers(column, missing) for column in columns):
        return None
    cut = rows[-1] == len(lines) - 1 and len(block[-1]) < min(map(len, block[:-1]))
    if cut or any(map(_runs_together, columns)):
        return None
    for i, cells in zip(rows[start:], zip(*columns, strict=True), strict=True):
        lines[i] = "\t".join(map(_quoted, cells))
    return "\n".join(lines).encode()


def _quoted(cell: str) -> str:
    return cell if cell.count('"') % 2 == 0 else '"' + cell.replace('"', '""') + '"'


def _split(block: list[str]) -> list[list[str]]:
    """The cells of each column, which pandas finds between the gaps that all lines share."""
    text = io.StringIO("\n".join(block))
    table = pd.read_fwf(text, header=None, infer_nrows=len(block), dtype=str, na_filter=False)
    return table.T.to_numpy().tolist()


def _has_number(line: str) -> bool:
    return any(map(is_number, line.split()))


def _holds_numbers(column: list[str], missing: frozenset[str]) -> bool:
    cells = list(filter(None, column[1:_SAMPLE]))
    words = sum(is_text(cell, missing) for cell in cells)
    few = words <= max(1, len(cells) / 10) and 2 * words < len(cells)
    return few and any(map(is_number, cells))


def _runs_together(column: list[str]) -> bool:
    """Whether numbers share it with other cells, as they do when the lines are not aligned."""
    split = [cell.split() for cell in column[1:_SAMPLE] if cell]

    def is_two(words: list[str]) -> bool:
        numbers = [word for word in words if is_number(word)]
        return len(words) > 1 and (len(numbers) > 1 or not all(map(str.isdigit, numbers)))

    return sum(map(is_two, split)) > 0.1 * len(split)


def _joined(columns: list[list[str]], block: list[str], missing: frozenset[str]) -> list[list[str]]:
    """Join the columns that a gap in a name, or in a heading, has parted."""
    first = next((i for i, line in enumerate(block) if _has_number(line)), 0)
    header = max(range(first), key=lambda i: len(block[i].split()), default=None)
    joined = columns[:1]
    for column in columns[1:]:
        left, pairs = joined[-1], list(zip(joined[-1], column, block, strict=True))
        named = header is not None and column[header]
        adjacent = any(a and b and f"{a} {b}" in line for a, b, line in pairs)
        words = not any(_holds_numbers(each, missing) for each in (left, column))
        sparse = adjacent and header is not None and not all(column[first:])  # as in Site 2
        if (
            (not named and (words or sparse) and (adjacent or header is not None))
            or ((adjacent or not named) and not any(left[first:]))
            or (adjacent and not any(column[first:]))
        ):
            joined[-1] = [f"{a} {b}".strip() for a, b, _ in pairs]
        else:
            joined.append(column)
    return joined
