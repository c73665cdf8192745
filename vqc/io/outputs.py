"""Output files that appear whole and together, or not at all."""

import contextlib
import contextvars
import json
import os
import shutil
import threading
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from vqc.errors import InputError
from vqc.io.source import PathLike

FIGURE_EXTENSIONS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
TEXT_EXTENSIONS = (".csv", ".tsv", ".txt", ".csv.gz")  # which have a sidecar
_LARGEST_SIDECAR = 2**26


class _Pending(NamedTuple):
    targets: dict[Path, Path]  # by draft
    folder: Path | None


_pending: contextvars.ContextVar[_Pending | None] = contextvars.ContextVar("pending", default=None)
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
        if path.name.lower().endswith(TEXT_EXTENSIONS) and _is_foreign(sidecar(path)):
            raise InputError(
                f"the units and settings of {path} go in {sidecar(path)}, which vqc did not write "
                "and will not replace. Move it, or name another output."
            )
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs. Name another for one of them.")
        seen.add(path.resolve())
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be written: {folder} is not a writable folder.")


def sidecar(path: PathLike) -> Path:
    return Path(f"{path}.json")


def _is_foreign(path: Path) -> bool:
    """Whether something is there that is no sidecar of vqc's."""
    try:
        if not (path.is_file() and path.stat().st_size < _LARGEST_SIDECAR):
            return os.path.lexists(path)
        return not {"vqc_format_version", "bytes"} <= json.loads(path.read_bytes()).keys()
    except (OSError, ValueError, AttributeError, RecursionError):
        return True


def extension(path: PathLike, known: Collection[str]) -> str:
    """The one of `known` that the name ends with."""
    for suffix in known:
        if str(path).lower().endswith(suffix):
            return suffix
    raise InputError(f"{path}: the extension picks the format. Use one of {', '.join(known)}.")


@contextlib.contextmanager
def together(folder: Path | None = None) -> Iterator[None]:
    """Files written inside this take their names only once all of them are complete.

    Args:
        folder: Where to draft the files that go beside it.
    """
    if _pending.get() is not None:
        yield
        return
    pending: dict[Path, Path] = {}
    token = _pending.set(_Pending(pending, folder and folder.resolve()))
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
    with together():
        pending = _pending.get()
        assert pending is not None
        own = pending.folder
        folder = own if own and own.parent == target.parent else target.parent
        stem = f".vqc-{zlib.crc32(os.fsencode(target.name)):08x}"
        draft = folder / f"{stem}-{os.getpid()}-{uuid.uuid4().hex[:8]}{Path(path).suffix}"
        pending.targets[draft] = target
        with _renaming:
            _drafts.add(draft)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for stranded in filter(_is_stranded, folder.glob(f"{stem}-*-*")):
                with contextlib.suppress(OSError):
                    stranded.unlink()
            yield draft
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def _is_stranded(draft: Path) -> bool:
    """Whether the process that began this draft was killed."""
    import psutil

    writer = draft.name.split("-")[2]
    if writer == str(os.getpid()):  # as in a container, where every run has the same number
        return draft.with_name(draft.name.removesuffix(".old")) not in _drafts
    return writer.isdigit() and not psutil.pid_exists(int(writer))
