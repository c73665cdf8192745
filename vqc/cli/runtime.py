"""How a command checks its files, and how it speaks."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from vqc._core.lazy import expect
from vqc._core.summaries import as_lines
from vqc.cli import progress
from vqc.cli.flags import with_flags
from vqc.cli.hardware import is_joined, is_leader

_TABLES = "sweep", "analyses", "parameters"  # shown in columns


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
    for line in as_lines(summary, _TABLES):
        print(line)
