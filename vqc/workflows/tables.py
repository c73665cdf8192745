"""Tables for a job, from a file or a DataFrame, and what they hold."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, TypeAlias, Unpack

import pandas as pd

from vqc.errors import InputError
from vqc.io.source import PathLike
from vqc.io.table import Reading, read_table, tidied

TableLike: TypeAlias = pd.DataFrame | PathLike


def as_table(source: TableLike, **reading: Unpack[Reading]) -> pd.DataFrame:
    if unknown := set(reading) - set(Reading.__annotations__):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    if isinstance(source, pd.DataFrame):
        return tidied(source, **reading)
    return read_table(source, **reading)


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
