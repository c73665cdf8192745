"""The finished pieces of a long job, kept so that the same job can go on from them.

A piece is used only by the job that made it: with the same inputs and settings, and this very vqc.
So these files are no stored format, and no other release reads them.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.metadata
import uuid
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import vqc
from vqc._core.notes import Note
from vqc._core.parallel.encoding import decoded, encoded
from vqc.io.outputs import sidecar
from vqc.io.source import PathLike
from vqc.io.versions import as_json

T = TypeVar("T")


class Checkpoints:
    """A job's pieces, each under a name.

    Args:
        folder: Where they are kept. With None, nothing is.
        files: The job's inputs. Their content counts, and that of their sidecars.
        settings: All else that the results depend on.
    """

    def __init__(
        self, folder: PathLike | None, files: Iterable[PathLike | None] = (), *settings: Any
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        self.reused = 0
        self._paths: set[Path] = set()
        if folder is not None:
            self._job = digest(_release(), list(_contents(files).values()), *settings)

    def get(self, name: str) -> Any:
        """What was kept under this name, if it is this job's and its files are as they were."""
        if self.folder is None:
            return None
        try:
            job, files, value = decoded(self._path(name).read_bytes())
        except Exception:  # it is absent, or was cut short as it was written
            return None
        if job != self._job or any(_content(Path(file)) != files[file] for file in files):
            return None
        self.reused += 1
        return value

    def keep(self, name: str, value: Any, files: Iterable[Path | None] = ()) -> None:
        """Keep a piece's result, and note the files that it wrote."""
        if self.folder is None:
            return
        written = _contents(files)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._path(name).write_bytes(encoded((self._job, written, value)))
        except OSError as error:
            doubt = f"{self.folder} cannot be written ({error.strerror})"
            warnings.warn(f"{doubt}, so a job that is stopped will start afresh.", stacklevel=1)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a piece and keep it, unless it is kept already."""
        if (value := self.get(name)) is None:
            self.keep(name, value := compute())
        return value

    def notes(self) -> list[Note]:
        """Say how many pieces were taken from an earlier run, if any were."""
        sentence = f"Went on from {self.reused:,} piece(s) of a run that was stopped."
        return [Note("resumed", sentence, count=self.reused)] if self.reused else []

    def remove(self) -> None:
        """Delete this job's pieces, and the folder unless another job has some there."""
        with contextlib.suppress(OSError):
            for path in self._paths:
                path.unlink(missing_ok=True)
            if self.folder is not None:
                self.folder.rmdir()

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        self._paths.add(path := self.folder / f"{digest(name)[:16]}.npz")
        return path


def folder_beside(output: Path) -> Path:
    """The hidden folder for the pieces of a job that writes this output."""
    return output.with_name(f".{output.name[:200]}.unfinished")


def digest(*parts: Any) -> str:
    """A fingerprint of arrays, and of anything that can be written as JSON."""
    summed = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        summed.update(part.tobytes() if is_array else as_json(part).encode())
    return summed.hexdigest()


def _contents(paths: Iterable[PathLike | None]) -> dict[str, str]:
    """The fingerprints of some files and their sidecars, by name."""
    files = dict.fromkeys(file for path in paths if path for file in (Path(path), sidecar(path)))
    return {str(file): _content(file) for file in files}


def _content(path: Path) -> str:
    """A fingerprint of a file. That of a pipe, which can be read only once, matches no other."""
    try:
        if path.exists() and not path.is_file():
            return uuid.uuid4().hex
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        return str(error.strerror)


@functools.cache
def _release() -> list[str]:
    sources = sorted(Path(vqc.__file__).parent.rglob("*.py"))
    return [*map(_content, sources), *map(importlib.metadata.version, ("jax", "numpy", "scipy"))]
