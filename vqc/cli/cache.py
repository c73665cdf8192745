"""The folder in which JAX keeps compiled programs between commands.

JAX names each entry by a hash of the program, its own version, its options and the processor's
features, so machines can share a home. It neither guards the folder nor replaces a damaged entry,
and its limit on size takes a lock for every entry, so those three things are done here.
"""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vqc.errors import InputError

_MEGABYTES = 500
# JAX's only sign of a fault. It then compiles the program, and goes on.
_FAULT = r"Error \w+ persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def persistent_cache() -> Iterator[None]:
    """Keep what JAX compiles meanwhile. A fault in the cache costs only a compilation."""
    import jax

    chosen, limit = os.environ.get("JAX_COMPILATION_CACHE_DIR", ""), _size_limit()
    if "://" in chosen or not jax.config.values["jax_enable_compilation_cache"]:
        yield
        return
    folder = private_folder(chosen) if limit else None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder is None:
        yield
        return
    try:
        with _discarding_faulty_entries(folder):
            yield
    finally:
        trim(folder, limit)


def private_folder(chosen: str = "") -> Path | None:
    """Return `vqc` in the `chosen` folder or the user's cache, or None if it cannot be private.

    The entries are code that will be run, and they hold some of the data's sizes.
    """
    try:
        parent = Path(chosen or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = parent / "vqc"
        for each in (parent, folder) if chosen else (folder,):
            each.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _others_can_write(each):
                warnings.warn(
                    f"Others can write to {each}, so no compiled program is kept there or taken "
                    "from there. Delete it, or set XDG_CACHE_HOME to a folder of your own.",
                    stacklevel=1,
                )
                return None
        if folder.stat().st_mode & 0o077:
            folder.chmod(0o700)
    except (OSError, RuntimeError):  # with no home, only speed is lost
        return None
    return folder


def trim(folder: Path, limit: float) -> None:
    """Delete the files that were used longest ago, until the rest take `limit` bytes at most."""
    files = []
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with contextlib.suppress(OSError):  # another command may have deleted it
                status = path.lstat()
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        if (limit := limit - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _size_limit() -> float:
    text = os.environ.get("VQC_CACHE_MB") or _MEGABYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(f"VQC_CACHE_MB must be a number of megabytes, or 0, not {text!r}.")


def _others_can_write(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private
        return False
    status = folder.stat()
    return status.st_uid != os.geteuid() or bool(status.st_mode & 0o022)


@contextlib.contextmanager
def _discarding_faulty_entries(folder: Path) -> Iterator[None]:
    """Silently delete a function's entries if one is unreadable or half written."""
    show = warnings.showwarning

    def discard_or_show(message: Warning | str, *place: Any, **options: Any) -> None:
        if not (fault := re.match(_FAULT, str(message))):
            return show(message, *place, **options)
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{glob.escape(fault[1])}-*"):
                path.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAULT)
        warnings.showwarning = discard_or_show
        yield
