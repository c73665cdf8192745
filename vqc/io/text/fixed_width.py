"""Text whose columns are told by where they stand, so that cells may be blank or hold spaces."""

import re

import numpy as np

from vqc.io.cells import is_number
from vqc.io.text.layout import COMMENT, is_text

_SAMPLE = 300
_MOST_TITLE_LINES = 40
_RULE = re.compile(r"[-=+_:| ]*")

Span = tuple[int, int]


def as_tab_separated(data: bytes, missing: frozenset[str]) -> bytes | None:
    """The same lines with tabs between their cells, or None if they are not in columns."""
    data = data.replace("\u00a0".encode(), b" ")
    if b"\t" in data or b"  " not in data:
        return None
    lines = ["" if _RULE.fullmatch(line) else line for line in data.decode().split("\n")]
    rows = [i for i, line in enumerate(lines) if line and not COMMENT.match(line)]
    while rows and not any(map(is_number, lines[rows[-1]].split())):  # text below the table
        rows.pop()
    if len(rows) < 2:
        return None

    def numeric_columns(start: int) -> int:
        block = [lines[i] for i in rows[start : start + _SAMPLE]]
        return sum(_holds_numbers(block[1:], span, missing) for span in _spans(block))

    # A title runs across the gaps, so the table starts where most columns of numbers appear.
    start = max(range(min(_MOST_TITLE_LINES, (len(rows) + 1) // 2)), key=numeric_columns)
    if start and any(map(is_number, lines[rows[start]].split())):  # then the header is above
        start -= "  " in lines[rows[start - 1]].strip()
    block = [lines[i] for i in rows[start:]]
    spans = _joined(_spans(block), block, missing)
    if len(spans) < 2 or not any(_holds_numbers(block[1:], span, missing) for span in spans):
        return None
    if any(_runs_together(block[1:], span) for span in spans):
        return None
    if rows[-1] == len(lines) - 1 and len(block[-1]) < min(map(len, block[:-1])):
        return None  # the last line is short and has no end, so it may be cut
    for i in rows[start:]:
        lines[i] = "\t".join(_quoted(lines[i][left:right].strip()) for left, right in spans)
    return "\n".join(lines).encode()


def _quoted(cell: str) -> str:
    return cell if cell.count('"') % 2 == 0 else '"' + cell.replace('"', '""') + '"'


def _spans(block: list[str]) -> list[Span]:
    """The runs of places at which some line has a character."""
    filled = np.zeros(max(map(len, block)) + 1, bool)
    for at in range(0, len(block), 10_000):
        letters = np.array(block[at : at + 10_000], f"U{len(filled)}").view(np.uint32)
        filled |= (letters.reshape(-1, len(filled)) > ord(" ")).any(axis=0)
    edges = np.flatnonzero(np.diff(filled, prepend=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _cells(block: list[str], span: Span) -> list[str]:
    return [cell for line in block[:_SAMPLE] if (cell := line[span[0] : span[1]].strip())]


def _holds_numbers(block: list[str], span: Span, missing: frozenset[str]) -> bool:
    cells = _cells(block, span)
    words = sum(is_text(cell, missing) for cell in cells)
    few = words <= max(1, len(cells) / 10) and 2 * words < len(cells)
    return few and any(map(is_number, cells))


def _runs_together(block: list[str], span: Span) -> bool:
    """Whether numbers share it with other cells, as they do when the lines are not aligned."""
    split = [cell.split() for cell in _cells(block, span)]

    def is_two(words: list[str]) -> bool:
        numbers = [word for word in words if is_number(word)]
        return len(words) > 1 and (len(numbers) > 1 or not all(map(str.isdigit, numbers)))

    return sum(map(is_two, split)) > 0.1 * len(split)


def _joined(spans: list[Span], block: list[str], missing: frozenset[str]) -> list[Span]:
    """Join the spans that lie inside one column, such as the words of a name or a heading."""
    first = next((i for i, line in enumerate(block) if any(map(is_number, line.split()))), 0)
    header, body = max(block[:first], key=lambda line: len(line.split()), default=""), block[first:]
    joined = spans[:1]
    for span in spans[1:]:
        left = joined[-1]
        named, filled = bool(_cells([header], span)), bool(_cells(body, span))
        words = not any(_holds_numbers(body, each, missing) for each in (left, span))
        adjacent = span[0] - left[1] == 1
        if (
            (not named and words and (adjacent or header))
            or ((adjacent or not named) and not _cells(body, left))
            or (named and not filled and adjacent)
        ):
            joined[-1] = left[0], span[1]
        else:
            joined.append(span)
    return joined
