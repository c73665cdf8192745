"""What is known about a table besides its cells."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from vqc._core.notes import Notes
from vqc.io.libraries import pd


def _empty(kind: Callable[[], Any]) -> Any:
    """A field that starts empty when it is first used."""
    return functools.cached_property(lambda _: kind())


class Metadata:
    """A table's `attrs` as a typed record. Setting a field sets it in the table.

    The fields stay in `attrs`, because pandas carries that to copies and users read it there.

    Attributes:
        is_tidy: It came from `read_table`, so its fill values have been found.
        inputs: The other files that it was made from, which an output must not replace.
        headings: The file's own heading for each column that was renamed.
        named: The column for each role that the user or the format names.
        converted: The columns that are no longer in the file's unit.
        derived: For each column that the reader added, those that it was made from.
        layers: The columns that the format says split a report, such as its levels.
        fill_values: For each column, the count of each code that was taken as missing.
        bad_flags: For each column, its columns of quality flags and the codes that mean bad.
        lines: (row, its line in the file), wherever rows stop following lines.
        comment: The comment above the rows, if there is no header.
        settings: How a result was made.
        coordinates: The columns that place a result's rows on a map, by `lat` and `lon`.
        time: The column of a result's times, if it has several.
    """

    format: str = "DataFrame"
    path: str | None = None
    is_tidy: bool = False
    inputs: list[str] = _empty(list)
    notes: Notes = _empty(Notes)
    units: dict[str, Any] = _empty(dict)
    headings: dict[str, str] = _empty(dict)
    named: dict[str, str] = _empty(dict)
    converted: list[str] = _empty(list)
    derived: dict[str, list[str]] = _empty(dict)
    layers: list[str] = _empty(list)
    fill_values: dict[str, dict[str, int]] = _empty(dict)
    bad_flags: dict[str, dict[str, list[Any]]] = _empty(dict)
    lines: list[list[int]] = _empty(list)
    decimal: str = "."
    comment: str = ""
    settings: dict[str, Any] = _empty(dict)
    coordinates: dict[str, str] = _empty(dict)
    time: str | None = None

    def __init__(self, table: pd.DataFrame) -> None:
        self.__dict__ = table.attrs

    @property
    def is_plain(self) -> bool:
        """Whether the headings are the user's own, and not a format's."""
        return not self.format.startswith(("GSI", "IODA", "DART", "ODB", "BUFR"))


def rename_columns(table: pd.DataFrame, names: list[str]) -> None:
    """Give the columns these names in place, in the metadata too."""
    facts, new = Metadata(table), dict(zip(table.columns, names, strict=True))

    def moved(by_column: dict[str, Any]) -> dict[str, Any]:
        return {new.get(name, name): fact for name, fact in by_column.items()}

    table.columns = pd.Index(names)
    facts.units, facts.fill_values = moved(facts.units), moved(facts.fill_values)
    facts.bad_flags = moved({name: moved(flags) for name, flags in facts.bad_flags.items()})
    facts.named = {role: new.get(name, name) for role, name in facts.named.items()}
