"""What a command sets up, and how it speaks."""

import contextlib
import os
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

_MOST_ITEMS = 30


def start_jax() -> None:
    """float64, and a cache of compiled programs in the user's own cache folder."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vqc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # with no home, only speed is lost
        return None
    return folder if os.access(folder, os.W_OK) else None


def check_files(
    inputs: Sequence[Path | str | None],
    tables: Sequence[Path | None],
    plot: Path | None = None,
    extensions: Sequence[str] = (),
) -> None:
    """Find fault with the outputs' names before the work, not after it."""
    from vqc.io.outputs import FIGURE_EXTENSIONS, check_outputs, extension
    from vqc.io.writers import TABLE_EXTENSIONS

    check_outputs([*tables, plot], inputs)
    for path in filter(None, tables):
        extension(path, extensions or TABLE_EXTENSIONS)
    if plot:
        extension(plot, FIGURE_EXTENSIONS)


@contextlib.contextmanager
def working(message: str) -> Iterator[Callable[[str, int, int], None]]:
    """A progress bar if someone is watching. Files written meanwhile appear together at the end."""
    from rich.console import Console
    from rich.progress import Progress

    from vqc.io.outputs import together

    bar = Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    with contextlib.nullcontext() if bar.disable else bar, together():
        task = bar.add_task(message, total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


def show(summary: Mapping[str, Any], json: bool, written: Sequence[Path | None] = ()) -> None:
    from vqc.io.writers import as_json

    for note in summary.get("notes", []):
        print(f"Note: {note}", file=sys.stderr)
    summary = {**summary, "written": [str(path) for path in written if path]}
    if json:
        print(as_json(summary, indent=2))
        return
    lines = {name: _text(value) for name, value in summary.items() if name != "notes"}
    width = max(map(len, lines)) + 2
    wrapper = textwrap.TextWrapper(100 - width, break_long_words=False, break_on_hyphens=False)
    for name, text in lines.items():
        if text:
            print(
                name.replace("_", " ").ljust(width) + ("\n" + " " * width).join(wrapper.wrap(text))
            )


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        value = [f"{name}={_text(each).replace(', ', ',')}" for name, each in value.items()]
    if isinstance(value, list | tuple):
        more = [f"and {len(value) - _MOST_ITEMS} more"] * (len(value) > _MOST_ITEMS)
        return ", ".join([*map(_text, value[:_MOST_ITEMS]), *more])
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
