"""Where a table is in its text: the separator, the header, and which columns hold numbers."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from vqc.errors import InputError
from vqc.io import units
from vqc.io.cells import MISSING_WORDS, is_number
from vqc.io.roles import tidy_name

SPACES = " "
_ONE_COLUMN = "\x1f"
_SEPARATORS = "\t;|,"  # a comma comes last, as it may mark decimals
_SAMPLE_ROWS, _SNIFFED_ROWS = 300, 100
_SAMPLE_LINES = 3000  # with comments and blanks
_SAMPLE_BYTES = 2**21
_QUOTED = re.compile(r'"[^"]*"|[\'"]')
_BETWEEN_WORDS = re.compile(r'[\s,;|"]+')
_SPACED_UNIT = re.compile(r"(?<=[^\s\d]) (?=[\[(][^\s\])]+[\])](\s|$))")
COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|NUM!|REF!)|//|%\s)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


@dataclass(frozen=True)
class TableLayout:
    separator: str
    headings: list[str] | None
    first_line: int  # of the data
    numeric: list[bool]
    sample: list[list[str]]
    misfit: Row | None = None  # text above the data that is no header for them
    comment: str = ""  # above data that have no header

    @property
    def width(self) -> int:
        return len(self.numeric)


def split(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank. A quoted cell may span lines; a comment may not."""
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        comment = COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        if separator == SPACES:
            line = " ".join(_SPACED_UNIT.sub("", line).split())
        if comment or '"' not in line:
            cells = line.split(separator)
        else:
            rest = (more for _, more in numbered)
            cells = _quoted_cells(itertools.chain([line], rest), separator, number)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(number, cells, bool(comment))


def _quoted_cells(lines: Iterator[str], separator: str, number: int) -> list[str]:
    def until_the_end() -> Iterator[str]:
        yield from lines
        raise csv.Error

    reader = csv.reader(until_the_end(), delimiter=separator, skipinitialspace=True)
    try:
        return next(reader)
    except csv.Error:
        raise InputError(f"line {number} opens a quotation that is never closed.") from None


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    last = max((i for i, cell in enumerate(cells) if cell), default=-1)
    return cells[: last + 1]


def is_text(cell: str, missing: frozenset[str] = MISSING_WORDS) -> bool:
    return cell not in missing and not is_number(cell)


def find_layout(data: bytes, missing: frozenset[str], separator: str | None = None) -> TableLayout:
    *whole, rest = data[:_SAMPLE_BYTES].split(b"\n", _SAMPLE_LINES)
    whole += [rest] * (len(data) <= _SAMPLE_BYTES and b"\n" not in rest)
    lines = [line.decode() + "\n" for line in whole]
    if not any(line.strip() for line in lines):
        raise InputError("the file has no rows." if lines else "its first line has no end.")
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], "\n"

    likely = [separator] if separator else [*sniffed(lines), SPACES, _ONE_COLUMN]
    headless: list[TableLayout] = []
    for each in likely:
        layout = _layout(lines, each, missing)
        if layout and layout.headings and not (headless and _keeps_separators(layout)):
            return layout
        headless += [layout] if layout and not layout.headings else []
    if headless:
        return _checked(headless[0])
    raise InputError(
        "found no rows of numbers. It needs a header line, then rows with their cells separated "
        "by commas, semicolons, tabs or spaces."
    )


def sniffed(lines: list[str]) -> list[str]:
    """The separator that a typical row shares with the text above it, then the row's own.

    `csv.Sniffer` needs lines that are alike, so it is shown no title, comment or footer.
    """

    def is_row(line: str) -> bool:
        return not COMMENT.match(line) and any(map(is_number, _BETWEEN_WORDS.split(line)))

    sample = list(itertools.islice((i for i, x in enumerate(lines) if is_row(x)), _SNIFFED_ROWS))
    if not sample:
        return []
    middle = sample[len(sample) // 2]
    above = [line for line in lines[:middle] if re.search(r"\w", line) and not is_row(line)][-1:]
    sniffer, found = csv.Sniffer(), []
    sniffer.preferred = list(_SEPARATORS)
    for shown in ([*above, lines[middle]], [lines[middle]], [lines[sample[0]]], above):
        with contextlib.suppress(csv.Error):
            found.append(sniffer.sniff(_QUOTED.sub("x", "".join(shown)), _SEPARATORS).delimiter)
    return list(dict.fromkeys(found))


def _keeps_separators(layout: TableLayout) -> bool:
    """Whether its headings end in separators, as when "0.5, 1.5" is split at its spaces."""
    inner = (layout.headings or [])[:-1]
    return bool(inner) and all(heading.endswith(tuple(_SEPARATORS)) for heading in inner)


def _checked(layout: TableLayout) -> TableLayout:
    if layout.misfit:
        raise InputError(
            f"line {layout.misfit.line} has {len(trimmed(layout.misfit.cells))} headings, but line "
            f"{layout.first_line} has {layout.width} cells. Give each column one heading, and "
            "quote any cell that holds the separator."
        )
    return layout


def _layout(lines: list[str], separator: str, missing: frozenset[str]) -> TableLayout | None:
    rows = _sample(lines, separator)
    data = [row for row in rows if not row.comment]
    body = [row.cells for row in data if any(map(is_number, row.cells))]
    if not body:
        return None
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    if width == 1 and separator not in (_ONE_COLUMN, "\t"):
        return None
    body = [cells for cells in body if len(cells) == width]
    numeric = [_holds_numbers(column, missing) for column in zip(*body[-100:], strict=True)]
    if width == 1 and (separator == "\t" or len(body) < 0.5 * len(data)):
        return None
    if width == 1 and any(cells[0].count(",") > 1 for cells in body):
        return None

    def words(row: Row) -> int:
        return sum(
            n and is_text(cell, missing) for n, cell in zip(numeric, row.cells, strict=False)
        )

    def is_data(row: Row) -> bool:
        found = sum(n and is_number(cell) for n, cell in zip(numeric, row.cells, strict=False))
        return len(row.cells) >= width and found > 0 and not words(row)

    first = next((row for row in data if is_data(row)), None)
    if first is None:
        return None
    filled = sum(map(any, zip(*body, strict=True)))
    above = [row for row in rows if row.line < first.line and words(row)]
    header = _header(above, width, filled, separator)
    if header is None:
        sample = [row.cells for row in data if row.line >= first.line]
        misfit = next((row for row in reversed(above) if not row.comment), None)
        comment = "".join(lines[: first.line - 1][-_SAMPLE_ROWS:])
        return TableLayout(separator, None, first.line, numeric, sample, misfit, comment)

    headings, start = list(header.cells), header.line + 1
    for row in (row for row in rows if header.line < row.line < first.line):
        if _is_units(row):
            paired = itertools.zip_longest(headings, row.cells[: len(headings)], fillvalue="")
            headings = [
                f"{name} [{unit.strip('[]()')}]" if unit.strip("-") else name
                for name, unit in paired
            ]
        elif not (row.comment or _is_rule(row)):
            break
        start = row.line + 1
    count = max(len(trimmed(headings)), max(len(trimmed(cells)) for cells in body))
    headings, numeric = (headings + [""] * count)[:count], (numeric + [False] * count)[:count]
    sample = [row.cells for row in data if row.line >= start]
    return TableLayout(separator, headings, start, numeric, sample)


def _sample(lines: list[str], separator: str) -> list[Row]:
    rows, count = [], 0
    try:
        for row in split(lines, separator):
            rows.append(row)
            count += not row.comment
            if count == _SAMPLE_ROWS:
                break
    except InputError:  # the sample may end inside a quotation
        pass
    return rows


def _holds_numbers(column: tuple[str, ...], missing: frozenset[str]) -> bool:
    present = [cell for cell in column if cell not in missing]
    return bool(present) and sum(map(is_number, present)) >= 0.5 * len(present)


def _header(above: list[Row], width: int, filled: int, separator: str) -> Row | None:
    def fits(row: Row) -> bool:
        named = sum(map(bool, row.cells))
        if separator == SPACES:
            return len(row.cells) == width
        if separator == _ONE_COLUMN:
            return True
        if len(row.cells) < width:  # unless the rows end in separators that the header lacks
            return named >= filled
        return named >= max(filled - 1, min(2, filled))

    def merit(row: Row) -> tuple[int, bool, int, int]:
        known = sum(tidy_name(cell) is not None for cell in row.cells)
        return known, not row.comment, -sum(map(is_number, row.cells)), row.line

    fitting = [row for row in above if fits(row) and not _is_rule(row)]
    names = [row for row in fitting if not _is_units(row)] or fitting[:1]
    return max(names, key=merit, default=None)


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell.strip("-")]  # a dash says that there is none
    known = sum(map(_is_unit, cells))
    marked = known == sum(cell in ("M", "MM") for cell in cells)  # as missing, not in metres
    return bool(known) and known >= 0.5 * len(cells) and not (marked or any(map(is_number, cells)))


def _is_unit(cell: str) -> bool:
    compound = re.search(r"[/_ ]|-\d", cell) and units.parse(cell)
    return bool(units.is_usual(cell) or compound or re.fullmatch(r"\[.*\]|\(.*\)", cell))


def _is_rule(row: Row) -> bool:
    return re.fullmatch(r"[-=+_:|]+", "".join(row.cells)) is not None
