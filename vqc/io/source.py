"""An input file: its bytes, its kind, and errors that name it."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vqc._core.parallel.memory import free_bytes
from vqc.errors import InputError

PathLike = str | os.PathLike[str]

MOST_BYTES = 4 * 2**30
MOST_ROWS = 100_000_000
_MOST_EXPANSION = 500  # real data shrink by less than a tenth of this
_CHUNK = 2**24
_HEAD = 4096

_SIGNATURES = {
    "netcdf": rb"\x89HDF\r\n\x1a\n|CDF[\x01\x02\x05]",
    "odb": rb"\xff\xffODA",
    "xlsx": rb"PK\x03\x04",
    "npy": rb"\x93NUMPY",
    "parquet": rb"PAR1[\x15\x19]",
    "geotiff": rb"II[*+]\0|MM\0[*+]",
    "dart-binary": rb"(?s).{4}obs_sequence.{4}.\0\0\0|\0\0\0\x0cobs_sequence",
    # Notepad may have saved it as UTF-16.
    "dart-text": rb"(\xef\xbb\xbf|\xff\xfe)?[\s\0]*(obs_sequence|o\0b\0s\0_\0s\0e\0q\0(.\0){5})\s",
    "rcov": rb"[\x08\x0c]\0\0\0|\0\0\0[\x08\x0c]",
    # A bulletin's heading may come first.
    "grib": rb"(?s).{0,256}?GRIB.{3}[\x01\x02]",
    "bufr": rb"(?s).{0,256}?BUFR.{3}[\x02-\x04]",
}
_DESCRIPTIONS = {
    "grib": "a GRIB file of fields",
    "geotiff": "a TIFF raster",
    "bufr": "a BUFR file of reports",
    "parquet": "a Parquet table",
    "npy": "a matrix",
    "rcov": "a matrix or bare Fortran records",
}
_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2),
    "xz": (rb"\xfd7zXZ\0", lzma),
}
# Text that is no table. Bytes that are no text are refused as they are decoded.
_UNSUPPORTED = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull` to fetch it",
    rb"(?s)(GRIB|BUFR).{0,3}$": "the first bytes of a GRIB or BUFR file, cut short. Copy it again",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "a web page or XML. Get the raw file, or save CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Save it as CSV",
}


@dataclass(frozen=True)
class Source:
    path: Path
    kind: str  # a key of _SIGNATURES, or "text"
    content: bytes | None  # None if it can be read from the path as it is

    @property
    def description(self) -> str:
        return _DESCRIPTIONS.get(self.kind, "a table, or no format that vqc reads")

    def read(self, most: int | None = None) -> bytes:
        _check_size(self.path.stat().st_size if self.content is None else len(self.content), most)
        return self.path.read_bytes() if self.content is None else self.content

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A file of the unpacked bytes, for a library that reads nothing else."""
        if self.content is None:
            yield self.path.absolute()  # so that no library takes the name for an address
            return
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "unpacked").write_bytes(self.content)
            yield path


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Source]:
    """The file, unpacked if need be. Any input error raised meanwhile gains its name."""
    path = Path(path)
    try:
        yield _identify(path)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None
    except MemoryError:
        raise InputError(f"{path}: is too large for this machine's memory. Split it.") from None


@contextlib.contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turn any failure of a format's library into an `InputError` about a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        detail = str(getattr(error, "strerror", None) or error).split("\n")[0][:120]
        raise InputError(
            f"this {kind} file is damaged or cut short ({detail or type(error).__name__}). "
            "Copy or write it again."
        ) from None


def library(module: str, extra: str, format: str) -> Any:
    """The module that an extra installs, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError):  # the second from a wrapper that lacks its C library
        package = module.partition(".")[0]
        raise InputError(f"{format} needs the `{extra}` extra: pip install {package}") from None


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"it claims {count:,} rows, and the limit is {MOST_ROWS:,}. Split it.")


def _identify(path: Path) -> Source:
    if not path.exists():
        raise InputError("no such file.")
    with path.open("rb") as file:
        content = None if path.is_file() else _from_a_pipe(file)
        head = file.read(_HEAD) if content is None else content[:_HEAD]
    if packing := next((n for n, (mark, _) in _COMPRESSIONS.items() if re.match(mark, head)), None):
        content = _unpacked(path, content, packing)
        head = content[:_HEAD]
    if not head:
        raise InputError("the file is empty.")
    for pattern, what in _UNSUPPORTED.items():
        if re.match(pattern, head):
            raise InputError(f"this is {what}.")
    kind = next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, head)), "text")
    return Source(path, kind, content)


def check_unpacked_size(unpacked: int, packed: int) -> None:
    _check_size(unpacked)
    if unpacked > max(8 * _CHUNK, _MOST_EXPANSION * packed):
        raise InputError(
            f"it unpacks to over {_MOST_EXPANSION} times its size, which data do not. "
            "If it is sound, unpack it first."
        )


def _from_a_pipe(file: Any) -> bytes:
    """Read all of a pipe, within the size limit."""
    content = io.BytesIO()
    while chunk := file.read(_CHUNK):
        _check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _unpacked(path: Path, content: bytes | None, packing: str) -> bytes:
    """Decompress a file. A large one is measured first, so that it never fills the memory."""
    packed = path.stat().st_size if content is None else len(content)

    def unpacking() -> Any:
        return _COMPRESSIONS[packing][1].open(path if content is None else io.BytesIO(content))

    try:
        with unpacking() as file:
            size = len(whole := file.read(8 * _CHUNK))
            while chunk := file.read(_CHUNK):
                check_unpacked_size(size := size + len(chunk), packed)
        check_unpacked_size(size, packed)
        if size == len(whole):
            return whole
        if size > free_bytes():
            raise MemoryError
        with unpacking() as file:
            return file.read(size)
    except (EOFError, zlib.error, lzma.LZMAError, OSError):
        raise InputError(f"this {packing} file is damaged or cut short. Copy it again.") from None


def _check_size(size: int, most: int | None = None) -> None:
    if size > (most := most or MOST_BYTES):
        limit = f"{most / 2**30:g} GiB" if most >= 2**30 else f"{most / 2**20:g} MiB"
        raise InputError(f"it holds more than the limit of {limit}. Split it.")
