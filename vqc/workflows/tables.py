"""Tables for a job, from a file or a DataFrame, and what they hold."""

from __future__ import annotations

import contextlib
import gc
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, Union, Unpack

from vqc._core.notes import Note
from vqc._core.progress import Progress
from vqc.errors import InputError, prefixed
from vqc.io.departures.pairs import paired_by_name
from vqc.io.flags import flagged
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.roles import COMMON, Roles, find, has
from vqc.io.selection import NothingSelected
from vqc.io.source import PathLike
from vqc.io.table import Reading, load

T = TypeVar("T")
TableLike: TypeAlias = Union["pd.DataFrame", PathLike]

_ALREADY_READ = "already_read"


def as_table(
    source: TableLike,
    roles: Roles | None = None,
    value: str | None = None,
    /,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Read a job's table, given its roles beyond every job's and the heading of its values."""
    if unknown := set(reading) - set(Reading.__annotations__):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    if not (isinstance(source, pd.DataFrame) and _ALREADY_READ in source.attrs):
        return load(source, roles or {}, reading, value=value)
    del (table := source.copy(deep=False)).attrs[_ALREADY_READ]
    return table


def already_read(table: pd.DataFrame) -> pd.DataFrame:
    """Mark rows from `as_table`, so that it gives them back as they are."""
    (marked := table.copy()).attrs[_ALREADY_READ] = True
    return marked


def table_beside(source: TableLike, reading: Reading, roles: Roles | None = None) -> pd.DataFrame:
    """A table of points, read with those of the observations' options that suit it."""
    own: Any = {"missing": reading.get("missing", ())}
    try:
        table = as_table(source, roles, **own)
    except InputError:  # it may have been saved in another way, so these are only a last resort
        own |= {name: reading.get(name) for name in ("decimal", "encoding")}
        table = as_table(source, roles, **own)
    if "lat" not in table and "station" in table and reading.get("positions"):
        own["positions"] = reading["positions"]
    given = (reading.get("columns") or {}).items()
    own["columns"] = {
        new: old for new, old in given if new in {**COMMON, **(roles or {})} and has(table, old)
    }
    if not (own["columns"] or "positions" in own):
        return table
    once = not (isinstance(source, pd.DataFrame) or Path(source).is_file())  # a pipe
    return as_table(table if once else source, roles, **own)


def several(sources: TableLike | Sequence[TableLike]) -> list[TableLike]:
    listed = [sources] if isinstance(sources, pd.DataFrame | str | os.PathLike) else list(sources)
    paths = [os.path.realpath(source) for source in listed if not isinstance(source, pd.DataFrame)]
    if not listed:
        raise InputError("Give at least one table.")
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice, so its rows would count twice.")
    return listed


class EachTable:
    """Passes over tables, one in memory at a time. Each process reads only its own share.

    A `ges` file and its `anl` file make one table. A selection may leave some with no row.
    """

    def __init__(
        self,
        sources: Sequence[TableLike],
        roles: Roles,
        notes: list[Note],
        progress: Progress,
        reading: Reading,
    ) -> None:
        self._sources, self._roles = paired_by_name(sources), roles
        self._notes, self._progress, self._reading = notes, progress, reading
        self._kept: dict[int, pd.DataFrame] = {}

    def map(self, function: Callable[[pd.DataFrame, int], T], wanted: str | None) -> Iterator[T]:
        """Yield `function(table, number)` of each. It runs in one process, so must be pure."""
        from vqc._core.parallel.processes import shared_out

        sources, refusals = self._sources, []

        def apply(number: int) -> tuple[Any, list[Note] | None]:
            self._progress("Reading", number, len(sources))
            if number:
                gc.collect(1)  # the last table, which a command would otherwise keep for long
            source, analysis = sources[number]
            name = file_name(source)
            try:
                if (table := self._kept.get(number)) is None:
                    table = (
                        as_table(source, self._roles, wanted, **self._reading)
                        if analysis is None
                        else load(source, self._roles, self._reading, analysis)
                    )
            except NothingSelected as refusal:
                return refusal, None
            if len(sources) == 1 or (name and not Path(name).is_file()):  # a pipe is read once
                self._kept[number] = table
            with about(table, "table"):
                notes = reading_notes(table, wanted and find(table, wanted))
                prefix = f"{name}: " if name and len(sources) > 1 else ""
                return function(table, number), [note.reworded(prefix + note) for note in notes]

        for result, notes in shared_out(apply, range(len(sources))):
            if notes is None:
                refusals.append(result)
            else:
                self._notes += notes
                yield result
        if len(refusals) == len(sources):
            raise refusals[0]
        if refusals:
            self._notes.append(
                Note(
                    "empty_files",
                    f"The selection left no row in {len(refusals)} of the files.",
                    count=len(refusals),
                )
            )


def file_name(source: Any) -> str | None:
    if isinstance(source, pd.DataFrame):
        return Metadata(source).path
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def about(table: pd.DataFrame, otherwise: str) -> contextlib.AbstractContextManager[None]:
    """A context in which input errors name the table's file."""
    return prefixed(f"{Metadata(table).path or otherwise}: ")


def reading_notes(table: pd.DataFrame, *names: str | None) -> list[Note]:
    """What the reader repaired, and the codes that it took as missing in these columns."""
    return [
        *Metadata(table).notes,
        *(
            Note(
                "fill_values",
                f"Took {count:,} value(s) of {code} in {name} as missing.",
                name=name,
                code=code,
                count=count,
            )
            for name, codes in Metadata(table).fill_values.items()
            for code, count in codes.items()
            if name in names
        ),
    ]


def describe_table(table: pd.DataFrame) -> dict[str, Any]:
    """Say what a table from `vqc.io.read_table` holds. This is what `vqc table` prints.

    The summary has the format, the variables, the rows, the rows used, the missing values and
    those that the file flags as bad.

    >>> import pandas as pd, vqc
    >>> pd.DataFrame({"lat": [50, 51], "lon": [7, 8], "t": [3.5, -999]}).to_csv("example.csv")
    >>> print(vqc.workflows.describe_table(vqc.io.read_table("example.csv"))["rows"])
    2
    """
    variables = table["variable"].dropna().unique() if "variable" in table else []
    return {
        "format": Metadata(table).format,
        "variables": [str(name) for name in variables],
        "rows": len(table),
        "used": int(table["used"].sum()) if "used" in table else None,
        "columns": [str(name) for name in table],
        "renamed": {old: new for new, old in Metadata(table).headings.items()},
        "derived": Metadata(table).derived,
        "units": Metadata(table).units,
        "missing": {str(name): int(count) for name, count in table.isna().sum().items() if count},
        "flagged": {name: int(flagged(table, [name]).sum()) for name in Metadata(table).bad_flags},
        "notes": reading_notes(table, *table.columns),
    }
