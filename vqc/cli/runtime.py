"""How a command checks its files, and how it speaks."""

import contextlib
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from vqc._lazy import expect
from vqc.cli import progress
from vqc.cli.flags import with_flags
from vqc.cli.hardware import is_joined, is_leader

_MOST_ITEMS = 30
_TABLES = "sweep", "analyses"  # shown in columns


def check_files(
    inputs: Sequence[Path | str | None],
    tables: Sequence[Path | None],
    plot: Path | None = None,
    extensions: Sequence[str] = (),
    settings: Path | None = None,
    raster: Path | None = None,
) -> None:
    """Find fault with the outputs' names before the work. The table `raster` may be a GeoTIFF."""
    from vqc.io.outputs import FIGURE_EXTENSIONS, check_outputs, extension
    from vqc.io.writers import FIELD_EXTENSIONS, NETCDF_EXTENSIONS, TABLE_EXTENSIONS, check_library

    check_outputs([*tables, plot, settings], inputs)
    if settings:
        extension(settings, [".toml"])
    for path in filter(None, tables):
        known = extensions or (FIELD_EXTENSIONS if path == raster else TABLE_EXTENSIONS)
        check_library(suffix := extension(path, known))
        expect(*["xarray", "netCDF4"] * (suffix in NETCDF_EXTENSIONS))
    if plot:
        extension(plot, FIGURE_EXTENSIONS)
        expect("matplotlib.figure")


@contextlib.contextmanager
def working(message: str) -> Iterator[progress.Report]:
    """Shows progress. Files written meanwhile appear together at the end."""
    from vqc.io.outputs import together

    silent = is_joined() and not is_leader()
    shown = contextlib.nullcontext(lambda *_: None) if silent else progress.shown(message)
    with shown as report, together():
        yield report


def show(summary: Mapping[str, Any], json: bool, written: Sequence[Path | None] = ()) -> None:
    from vqc.io.versions import as_json

    if "notes" in summary:
        summary = {**summary, "notes": [with_flags(note) for note in summary["notes"]]}
    for note in summary.get("notes", []):
        print(f"Note: {note}", file=sys.stderr)
    summary = {**summary, "written": [str(path) for path in written if path]}
    if json:
        print(as_json(summary, indent=2))
        return
    lines = {name: _lines(value) for name, value in summary.items() if name != "notes"}
    width = max(map(len, lines)) + 2
    wrapper = textwrap.TextWrapper(100 - width, break_long_words=False, break_on_hyphens=False)
    for name, texts in lines.items():
        if name in _TABLES:
            print("\n".join(["", *_columns(summary[name]), ""]))
        elif wrapped := [line for text in texts for line in wrapper.wrap(text)]:
            print(name.replace("_", " ").ljust(width) + ("\n" + " " * width).join(wrapped))


def _columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    cells = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def _lines(value: Any) -> list[str]:
    """A line for each row of a table."""
    is_table = isinstance(value, list) and all(isinstance(row, Mapping) for row in value)
    return [_text(row) for row in value] if is_table else [_text(value)]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        value = [f"{name}={_text(each).replace(', ', ',')}" for name, each in value.items()]
    if isinstance(value, list | tuple):
        more = [f"and {len(value) - _MOST_ITEMS} more"] * (len(value) > _MOST_ITEMS)
        return ", ".join([*map(_text, value[:_MOST_ITEMS]), *more])
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 1e4 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
