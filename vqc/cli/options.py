"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from vqc.errors import InputError

Command = Callable[..., None]


def option(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help)


def flag(name: str, help: str) -> Any:
    return Option(name, help=help)


Json = Annotated[bool, flag("--json", "Print the summary alone, as JSON.")]
By = Annotated[list[str] | None, option("COLUMN", "Group the rows by this column. Repeatable.")]
Plot = Annotated[Path | None, option("FILE", "Draw the result: .png, .pdf or .svg.")]
TotalChannels = Annotated[
    int | None, option("N", "The instrument's channels in satinfo, for the header of GSI's Rcov.")
]
MatrixFormat = Annotated[
    str | None,
    option(
        "NAME",
        "The matrix's format: rcov, jedi, netcdf, csv or npy. By default the file's name picks it.",
    ),
]


def pairs(entries: list[str] | None, option: str) -> dict[str, str]:
    """Parse NAME=VALUE entries."""
    found = {}
    for entry in entries or []:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not (name and value):
            raise InputError(f"{option} takes NAME=VALUE, not {entry!r}.")
        found[name] = value
    return found


def _reading(
    where: Annotated[
        list[str] | None,
        option(
            "CONDITION",
            "Keep the rows that meet a condition: type=120,133 or 'pressure<500'. Repeatable.",
        ),
    ] = None,
    used_only: Annotated[bool, flag("--used-only", "Keep rows that were assimilated.")] = False,
    missing: Annotated[
        list[str] | None, option("VALUE", "A word or number that means missing. Repeatable.")
    ] = None,
    no_fill_values: Annotated[
        bool, flag("--no-fill-values", "Take -999 and its like as data.")
    ] = False,
    column: Annotated[
        list[str] | None,
        option("ROLE=NAME", "Name the column for a role, as in lat=y or count=Data. Repeatable."),
    ] = None,
    decimal: Annotated[str | None, option("MARK", "The decimal mark, if it is ambiguous.")] = None,
    encoding: Annotated[
        str | None, option("NAME", "A text file's encoding, if it is not Unicode or Windows-1252.")
    ] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet to read from a workbook.")] = None,
    positions: Annotated[
        Path | None, option("FILE", "A table of the stations' positions, joined by station.")
    ] = None,
    keep_flagged: Annotated[
        bool, flag("--keep-flagged", "Use the values that the file flags as bad.")
    ] = False,
) -> dict[str, Any]:
    given = {
        "where": where,
        "used_only": used_only,
        "missing": missing,
        "columns": pairs(column, "--column"),
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "positions": positions,
        "keep_flagged": keep_flagged,
    }
    chosen: dict[str, Any] = {name: value for name, value in given.items() if value}
    return chosen | ({"fill_values": False} if no_fill_values else {})


def option_group(name: str, gather: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the options of `gather`, whose result reaches it as the argument `name`."""
    shared = inspect.signature(gather).parameters

    def extend(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.name != name]

        @functools.wraps(command)
        def run(**options: Any) -> None:
            gathered = gather(**{each: options.pop(each) for each in shared})
            command(**{name: gathered}, **options)

        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in [*own, *shared.values()]]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return extend


reads_tables = option_group("reading", _reading)
