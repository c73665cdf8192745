"""The folder of compiled programs. They are code that will be run, so it must be the user's alone.

An entry is a checksum and then its bytes, and takes its name only when it is whole. Whatever goes
wrong here costs a compilation, and nothing else.
"""

import contextlib
import hashlib
import os
import stat
import uuid
import warnings
from pathlib import Path

from vqc.errors import InputError

_MEGABYTES = 500
_ENTRY, _DRAFT = ".vqc", ".draft.vqc"
_JAX_S_OWN = "-cache"  # as earlier releases left them


class Cache:
    """Bytes by name. Past `limit` bytes, those that were used longest ago go."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.folder, self.limit = folder, limit
        self._endings = (_ENTRY, _JAX_S_OWN) if folder.name == "vqc" else (_ENTRY,)

    def get(self, name: str) -> bytes | None:
        with contextlib.suppress(OSError):
            with (path := self._path(name)).open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(32), file.read()
            if checksum == _checksum(name, content):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return content
        return None

    def put(self, name: str, content: bytes) -> None:
        if len(content) > self.limit:
            return
        draft = self.folder / f"{uuid.uuid4().hex}{_DRAFT}"
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_checksum(name, content) + content)
            draft.replace(self._path(name))
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
        self.trim()

    def trim(self) -> None:
        entries = []
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                with contextlib.suppress(OSError):  # another run may have taken it
                    if path.name.endswith(self._endings):
                        entries.append((path.stat(), path))
        room = self.limit
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (room := room - status.st_size) < 0:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}{_ENTRY}"


def user_cache(chosen: str | None = None) -> Cache | None:
    """In the `chosen` folder, or in the user's own. None if there can be none."""
    try:
        limit = 1e6 * float(text := os.environ.get("VQC_CACHE_MB") or _MEGABYTES)
    except ValueError:
        limit = -1
    if not limit >= 0:
        raise InputError(f"VQC_CACHE_MB must be a number of megabytes, or 0, not {text!r}.")
    if not limit:
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME")
        folder = Path(chosen) if chosen else Path(base or Path.home() / ".cache") / "vqc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(status := folder.stat()):
            warnings.warn(
                f"Others can write to {folder}, so no compiled program is kept there or taken "
                "from there. Delete it, or set XDG_CACHE_HOME to a folder of your own.",
                stacklevel=1,
            )
            return None
        if not chosen and status.st_mode & 0o077:  # the programs hold some of the data's sizes
            folder.chmod(0o700)
    except (OSError, RuntimeError):  # with no home, only speed is lost
        return None
    (cache := Cache(folder, limit)).trim()
    return cache


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
