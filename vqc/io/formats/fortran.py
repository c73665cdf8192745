"""Fortran's unformatted records, through SciPy."""

import contextlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from vqc.errors import InputError
from vqc.io.source import Source


class Records(NamedTuple):
    file: BinaryIO
    order: str  # of the bytes, as NumPy and struct write it
    reader: Any

    def read(self) -> bytes:
        """The next record. It raises `EOFError` if the file ends first."""
        from scipy.io import FortranEOFError, FortranFormattingError

        start = self.file.tell()
        try:
            return self.reader.read_record("u1").tobytes()
        except (FortranEOFError, FortranFormattingError):
            raise EOFError from None
        except (ValueError, MemoryError):
            raise InputError(f"the record at byte {start} is damaged.") from None

    @property
    def finished(self) -> bool:
        return not self.file.peek(1)  # type: ignore[attr-defined]


@contextlib.contextmanager
def open_records(source: Source) -> Iterator[Records]:
    """The file's records. The first is short, so its length tells the byte order."""
    from scipy.io import FortranFile

    with source.on_disk() as path, path.open("rb") as file:
        order = "<" if file.peek(1)[0] else ">"
        yield Records(file, order, FortranFile(file, header_dtype=f"{order}u4"))
