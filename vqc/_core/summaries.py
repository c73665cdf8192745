"""A summary as a short table: in text for a terminal, and in HTML for a notebook.

A summary maps names to values. A list of mappings is a table, and "notes" is a list of sentences.
"""

import html
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

Summary = Mapping[str, Any]

WIDTH = 100
_MOST_ITEMS = 30


def is_table(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(row, Mapping) for row in value)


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


def as_html(title: str, summary: Summary, in_columns: Collection[str]) -> str:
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


def _cells(rows: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    headings = list(dict.fromkeys(name for row in rows for name in row))
    return [headings, *([as_text(row.get(name)) for name in headings] for row in rows)]


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
