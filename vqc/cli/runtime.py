"""What commands share: checking and naming their files, and showing progress and summaries."""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vqc._core.progress import Progress
from vqc._core.summaries import as_lines
from vqc.cli import progress
from vqc.cli.flags import with_flags
from vqc.cli.hardware import is_joined, is_leader

if TYPE_CHECKING:
    from vqc.io.checkpoints import Checkpoints

_TABLES = "sweep", "analyses", "parameters"  # shown in columns
_LONGEST_NAME = 100  # characters


def check_files(
    inputs: Sequence[Path | str | None],
    tables: Sequence[Path | None],
    plot: Path | None = None,
    extensions: Sequence[str] = (),
    settings: Path | None = None,
    raster: Path | None = None,
) -> None:
    """Check the outputs' names before the work begins. The table `raster` may be a GeoTIFF."""
    from vqc.io.outputs import FIGURE_EXTENSIONS, check_outputs, extension
    from vqc.io.writers import FIELD_EXTENSIONS, TABLE_EXTENSIONS, check_library

    check_outputs([*tables, plot, settings], inputs)
    if settings:
        extension(settings, [".toml"])
    for path in filter(None, tables):
        known = extensions or (FIELD_EXTENSIONS if path == raster else TABLE_EXTENSIONS)
        check_library(extension(path, known))
    if plot:
        extension(plot, FIGURE_EXTENSIONS)


def reporting(message: str) -> contextlib.AbstractContextManager[Progress]:
    """Show progress."""
    silent = is_joined() and not is_leader()
    return contextlib.nullcontext(lambda *_: None) if silent else progress.shown(message)


@contextlib.contextmanager
def working(message: str) -> Iterator[Progress]:
    """Show progress. Files written meanwhile appear together at the end."""
    from vqc.io.outputs import together

    with reporting(message) as report, together():
        yield report


def checkpoints(out: Path, inputs: Sequence[Path | None], *settings: Any) -> "Checkpoints":
    """The place beside an output for the finished pieces of this command."""
    import jax

    from vqc.io.checkpoints import Checkpoints, folder_beside
    from vqc.workflows.arithmetic import BITS

    hardware = BITS.get(), jax.default_backend(), jax.config.values["jax_default_device"]
    return Checkpoints(folder_beside(out), inputs, inputs, *settings, hardware)


def show_notes(notes: Sequence[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def show(summary: Mapping[str, Any], json: bool, written: Sequence[Path | None] = ()) -> None:
    from vqc.io.versions import as_json

    if "notes" in summary:
        summary = {**summary, "notes": [with_flags(note) for note in summary["notes"]]}
    show_notes(summary.get("notes", []))
    summary = {**summary, "written": [str(path) for path in written if path]}
    if json:
        print(as_json(summary, indent=2))
        return
    for line in as_lines(summary, _TABLES):
        print(line)


class Names:
    """Turns groups' labels into parts of files' names, distinct even where case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, label: str) -> str:
        word = re.sub(r"[^\w.+-]", "_", label)[:_LONGEST_NAME]
        options = itertools.chain([word], (f"{word}-{n}" for n in itertools.count(2)))
        name = next(each for each in options if each.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name


def named(path: Path, name: str) -> Path:
    """Insert the name before the extension: out.csv.gz becomes out-NAME.csv.gz."""
    packing = path.suffix if path.suffix.lower() == ".gz" else ""
    plain = path.with_suffix("") if packing else path
    return path.with_name(f"{plain.stem}-{name}{plain.suffix}{packing}")
