"""Output files that appear whole and together, or not at all."""

import contextlib
import contextvars
import os
import shutil
import threading
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from vqc.errors import InputError
from vqc.io.source import PathLike

FIGURE_EXTENSIONS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_pending: contextvars.ContextVar[dict[Path, Path] | None] = contextvars.ContextVar(
    "pending", default=None
)
_drafts: set[Path] = set()
_renaming = threading.Lock()


def abandon_drafts() -> None:
    """Delete unfinished outputs as the process ends. Any renaming under way finishes first."""
    _renaming.acquire()
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work is done, an output that is an input or cannot be written."""
    sources = [Path(path) for path in inputs if path is not None and Path(path).exists()]
    seen = set()
    for path in (Path(path) for path in outputs if path is not None):
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input, so it will not be overwritten. Name another.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Name a file.")
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs. Name another for one of them.")
        seen.add(path.resolve())
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")


def extension(path: PathLike, known: Collection[str]) -> str:
    """The one of `known` that the name ends with."""
    for suffix in known:
        if str(path).lower().endswith(suffix):
            return suffix
    raise InputError(f"{path}: the extension picks the format. Use one of {', '.join(known)}.")


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Files written inside this take their names only once all of them are complete."""
    if _pending.get() is not None:
        yield
        return
    pending: dict[Path, Path] = {}
    token = _pending.set(pending)
    try:
        yield
        with _renaming:
            _rename_all(pending)
    finally:
        _pending.reset(token)
        for draft in pending:
            with contextlib.suppress(OSError):
                draft.unlink()
            _drafts.discard(draft)


def _rename_all(pending: dict[Path, Path]) -> None:
    """Give every draft its name. If one fails, the old files are put back."""
    kept: dict[Path, Path] = {}
    renamed: list[Path] = []
    try:
        for draft, path in pending.items():
            if path.is_file():
                shutil.copymode(path, draft)
                kept[path] = draft.with_name(f"{draft.name}.old")
                _duplicate(path, kept[path])
            draft.replace(path)
            renamed.append(path)
    except BaseException as error:
        for done in renamed:
            with contextlib.suppress(OSError):  # then the old file stays, under its hidden name
                kept.pop(done).replace(done) if done in kept else done.unlink()
        if not isinstance(error, OSError):
            raise
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. No output was changed."
        ) from None
    finally:
        for old in kept.values():
            with contextlib.suppress(OSError):
                old.unlink()


def _duplicate(path: Path, copy: Path) -> None:
    try:
        os.link(path, copy)
    except OSError:  # a file system without hard links
        shutil.copy2(path, copy)


@contextlib.contextmanager
def drafted(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """A hidden name to write to, which becomes `path` if nothing goes wrong."""
    check_outputs([path], inputs)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
    with together():
        pending = _pending.get()
        assert pending is not None
        pending[draft] = target
        with _renaming:
            _drafts.add(draft)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None
