"""Headings and rows, as messages name them and as users write them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable

from vqc.io import units
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata

_BRACKETED = re.compile(r"""(.*?\S)\s*[\[(]\s*(?:units?\s*=\s*)?["']?([^\[\]()]*?)["']?\s*[\])]""")
_remembered = functools.lru_cache(maxsize=2**14)  # every role meets every heading


@_remembered
def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


@_remembered
def split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading into a name and a unit. `Temp (°C)` gives Temp; `temp_c` keeps its name."""
    if match := _BRACKETED.fullmatch(heading):
        return match[1], match[2] or None
    return heading, units.split_suffix(heading)[1]


@_remembered
def stem(heading: str) -> str:
    """The key of a heading without its unit."""
    return key(units.split_suffix(split_unit(heading)[0])[0])


def place(table: pd.DataFrame, row: int) -> str:
    """Where in its file the row with this label is."""
    for first_row, line in reversed(Metadata(table).lines):
        if row >= first_row:
            return f"line {line + row - first_row}"
    return f"row {row + 1}"


def as_list(words: str | Iterable[str]) -> list[str]:
    return [words] if isinstance(words, str) else list(words)


def listed(names: Iterable[object], most: int = 40) -> str:
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(word[:40] for word in words[:most]) + more
