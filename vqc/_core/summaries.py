"""A summary as a short table: in text for a terminal, and in HTML for a notebook.

A summary maps names to values. A list of mappings is a table, and "notes" is a list of sentences.
"""

import html
import math
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vqc._core.labels import entry_names

Summary = Mapping[str, Any]

WIDTH = 100
_MOST_ITEMS = 30
_MOST_ROWS = 12


def digest(values: Any) -> Any:
    """Describe an array by its median and range, leaving out NaN. One number stays as it is."""
    values = np.asarray(values)
    if values.dtype.kind == "f":  # a `Positive` parameter stops just short of zero
        values = np.where(abs(values) <= np.finfo(values.dtype).tiny, 0, values)
    if values.size == 1:
        return values.item()
    if values.dtype == bool:
        return f"{values.sum():,} of {values.size:,}"
    known = values[~np.isnan(values)].astype(float)
    if not known.size:
        return math.nan if values.size else None
    least, most = float(known.min()), float(known.max())
    if least == most:
        return least
    with np.errstate(invalid="ignore"):
        return f"median {as_text(float(np.median(known)))}, {as_text(least)} to {as_text(most)}"


def rms(values: Any) -> float:
    """The root mean square of the values that are not NaN."""
    values = np.asarray(values, float)
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.sqrt(np.sum(values**2, where=present) / present.sum()))


def entry_rows(
    heading: str, columns: dict[str, dict[str, Any]], batch: int = 0
) -> list[dict[str, Any]]:
    """A row for each entry of some named arrays, or one for the whole of a large array.

    Args:
        columns: Each has its arrays by name. Those of the first make the rows.
        batch: How many leading axes run over separate problems.
    """
    shapes = {name: np.shape(array)[batch:] for name, array in next(iter(columns.values())).items()}
    room = _MOST_ROWS if sum(map(math.prod, shapes.values())) <= _MOST_ROWS else 1
    rows = []
    for name, shape in shapes.items():
        arrays: Any = {
            title: np.asarray(each[name]) for title, each in columns.items() if name in each
        }
        whole = {f"{name} ({' × '.join(map(str, shape))} values)": ()}
        entries = entry_names(name, shape) if math.prod(shape) <= room else whole
        for label, index in entries.items():
            cells = {title: digest(array[..., *index]) for title, array in arrays.items()}
            rows.append({heading: label, **cells})
    return rows


def is_table(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, Mapping) for row in value)


def as_page(title: str, summary: Summary) -> str:
    """Write a summary as text, with its tables in columns and its notes at the end."""
    summary, tables = _shortened(summary)
    notes = (textwrap.fill(note, WIDTH) for note in summary.get("notes", []))
    text = "\n".join([title, *as_lines(summary, tables), *notes])
    return re.sub("\n{3,}", "\n\n", text).rstrip()


def as_lines(summary: Summary, in_columns: Collection[str]) -> Iterator[str]:
    """All but the notes. A table that is not named `in_columns` has "name=value" in each row."""
    shown = {name: value for name, value in summary.items() if name != "notes"}
    width = max(map(len, shown), default=0) + 2
    wrapper = textwrap.TextWrapper(WIDTH - width, break_long_words=False, break_on_hyphens=False)
    for name, value in shown.items():
        if name in in_columns:
            yield from ["", *_aligned(_cells(value)), ""]
            continue
        texts = map(as_text, value if is_table(value) else [value])
        for number, line in enumerate(line for text in texts for line in wrapper.wrap(text)):
            yield ("" if number else name.replace("_", " ")).ljust(width) + line


def as_html(title: str, summary: Summary) -> str:
    summary, in_columns = _shortened(summary)

    def row(cells: Sequence[str], tags: str = "") -> str:
        tagged = zip(cells, tags.ljust(len(cells), "d"), strict=True)
        inner = (f'<t{t} style="text-align: left">{html.escape(x)}</t{t}>' for x, t in tagged)
        return f"<tr>{''.join(inner)}</tr>"

    facts = [
        row([name.replace("_", " "), text], "h")
        for name, value in summary.items()
        if name != "notes" and name not in in_columns and (text := as_text(value))
    ]
    tables = [facts] if facts else []
    for headings, *rows in (_cells(summary[name]) for name in in_columns):
        tables.append([row(headings, "h" * len(headings)), *map(row, rows)])
    parts = [f"<strong>{html.escape(title)}</strong>"]
    parts += [f"<table>{''.join(rows)}</table>" for rows in tables]
    parts += [f"<p>{html.escape(note)}</p>" for note in summary.get("notes", [])]
    # Or a notebook would take a name with dollar signs for mathematics.
    return f'<div class="vqc-result tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        value = [f"{name}={as_text(each).replace(', ', ',')}" for name, each in value.items()]
    if isinstance(value, list | tuple):
        more = [f"and {len(value) - _MOST_ITEMS} more"] * (len(value) > _MOST_ITEMS)
        return ", ".join([*map(as_text, value[:_MOST_ITEMS]), *more])
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 1e4 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _shortened(summary: Summary) -> tuple[Summary, list[str]]:
    """Cut a summary's long tables short, and name its tables."""
    short = dict(summary)
    tables = [name for name, value in summary.items() if is_table(value) and value]
    for name in tables:
        if len(rows := summary[name]) > _MOST_ROWS:
            more = {next(iter(rows[0])): f"and {len(rows) - _MOST_ROWS + 1:,} more"}
            short[name] = [*rows[: _MOST_ROWS - 1], more]
    return short, tables


def _cells(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    headings = list(dict.fromkeys(name for row in rows for name in row))
    return [headings, *([as_text(row.get(name)) for name in headings] for row in rows)]


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
