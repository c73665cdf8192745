"""Tables for a job, from a file or a DataFrame, and what they hold."""

import contextlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import pandas as pd

from vqc.errors import InputError
from vqc.io.columns import find
from vqc.io.selection import NothingSelected
from vqc.io.source import PathLike
from vqc.io.table import Reading, read_table, tidied

TableLike: TypeAlias = pd.DataFrame | PathLike
Progress = Callable[[str, int, int], object]  # the stage, the work done and the work in all


def as_table(source: TableLike, **reading: Unpack[Reading]) -> pd.DataFrame:
    if unknown := set(reading) - set(Reading.__annotations__):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    if isinstance(source, pd.DataFrame):
        return tidied(source, **reading)
    return read_table(source, **reading)


def several(sources: TableLike | Sequence[TableLike]) -> list[TableLike]:
    listed = [sources] if isinstance(sources, pd.DataFrame | str | os.PathLike) else list(sources)
    paths = [os.path.realpath(source) for source in listed if not isinstance(source, pd.DataFrame)]
    if not listed:
        raise InputError("Give at least one table.")
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice, so its rows would count twice.")
    return listed


def each_table(
    sources: Sequence[TableLike],
    wanted: Sequence[str | None],
    notes: list[str],
    progress: Progress,
    **reading: Unpack[Reading],
) -> Callable[[], Iterator[pd.DataFrame]]:
    """Passes over the tables, one in memory at a time. A selection may leave some with no row."""
    kept: dict[int, pd.DataFrame] = {}

    def one_pass() -> Iterator[pd.DataFrame]:
        refusals = []
        for number, source in enumerate(sources):
            progress("Reading", number, len(sources))
            try:
                table = kept[number] if number in kept else as_table(source, **reading)
            except NothingSelected as refusal:
                refusals.append(refusal)
                continue
            name = file_name(source)
            if len(sources) == 1 or (name and not Path(name).is_file()):  # a pipe is read once
                kept[number] = table
            with about(table, "table"):
                found = [find(table, column) for column in wanted if column]
            prefix = f"{name}: " if name and len(sources) > 1 else ""
            notes.extend(prefix + note for note in reading_notes(table, *found))
            yield table
        if len(refusals) == len(sources):
            raise refusals[0]
        if refusals:
            notes.append(f"The selection left no row in {len(refusals)} of the files.")

    return one_pass


def file_name(source: Any) -> str | None:
    if isinstance(source, pd.DataFrame):
        return source.attrs.get("path")
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def provenance(settings: dict[str, Any], *sources: Any) -> dict[str, Any]:
    """Attributes for a result: the settings that were set, and the files not to overwrite."""

    def is_set(value: Any) -> bool:
        return value is not None and not (isinstance(value, list | tuple | dict) and not value)

    return {
        "settings": {name: value for name, value in settings.items() if is_set(value)},
        "inputs": [name for name in map(file_name, sources) if name],
    }


@contextlib.contextmanager
def about(table: pd.DataFrame, otherwise: str) -> Iterator[None]:
    """Any input error raised meanwhile names the table's file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{table.attrs.get('path', otherwise)}: {error}") from None


def reading_notes(table: pd.DataFrame, *names: str | None) -> list[str]:
    """What the reader repaired, and the codes that it took as missing in these columns."""
    return [
        *table.attrs.get("notes", []),
        *(
            f"Took {count:,} value(s) of {code} in {name} as missing."
            for name, codes in table.attrs.get("fill_values", {}).items()
            for code, count in codes.items()
            if name in names
        ),
    ]


def with_own_headings(table: pd.DataFrame) -> pd.DataFrame:
    """With the file's names for the columns that the reader renamed but did not convert."""
    attrs = table.attrs
    names = {new: old for new, old in attrs["headings"].items() if new not in attrs["converted"]}
    renamed = table.rename(columns=names)
    renamed.attrs = {
        "units": {names.get(name, name): unit for name, unit in attrs["units"].items()},
        "coordinates": {name: names.get(name, name) for name in ("lat", "lon")},
    }
    return renamed


def describe_table(table: pd.DataFrame) -> dict[str, Any]:
    """The format, variables, rows, rows used and missing values of a table from `read_table`."""
    variables = table["variable"].dropna().unique() if "variable" in table else []
    return {
        "format": table.attrs.get("format"),
        "variables": [str(name) for name in variables],
        "rows": len(table),
        "used": int(table["used"].sum()) if "used" in table else None,
        "columns": [str(name) for name in table],
        "renamed": {old: new for new, old in table.attrs.get("headings", {}).items()},
        "units": table.attrs.get("units", {}),
        "missing": {str(name): int(count) for name, count in table.isna().sum().items() if count},
        "notes": reading_notes(table, *table.columns),
    }
