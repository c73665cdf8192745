"""The messages of a GRIB or BUFR file, through ECMWF's ecCodes."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from vqc.errors import InputError
from vqc.io.source import Source, damage_reported, library

_END = b"7777"


@contextlib.contextmanager
def open_messages(source: Source) -> Iterator[tuple[Any, BinaryIO]]:
    """The library and the open file. Whatever the library says meanwhile stays off the terminal."""
    format = source.kind.upper()
    codes = library("eccodes", source.kind, format)
    with source.on_disk() as path, path.open("rb", 0) as file, _silenced(), damage_reported(format):
        _check_whole(codes, file, format)
        codes.codes_grib_multi_support_on()  # a message may hold both wind components
        try:
            yield codes, file
        finally:
            codes.codes_grib_multi_support_reset_file(file)
            codes.codes_grib_multi_support_off()


def handles(codes: Any, file: BinaryIO, format: str) -> Iterator[Any]:
    """Each field or message in turn, from the file's present place."""
    product = getattr(codes, f"CODES_PRODUCT_{format}")
    while (handle := codes.codes_new_from_file(file, product)) is not None:
        try:
            yield handle
        finally:
            codes.codes_release(handle)


def _check_whole(codes: Any, file: BinaryIO, format: str) -> None:
    """Refuse a message whose start is damaged or cut off, which the library would skip."""
    product = getattr(codes, f"CODES_PRODUCT_{format}")
    found = list(codes.codes_extract_offsets_sizes(str(file.name), product))
    ends = [0, *(offset + size for offset, size in found)]
    starts = [*(offset for offset, _ in found), os.fstat(file.fileno()).st_size]
    with Path(file.name).open("rb") as again:
        for end, start in zip(ends, starts, strict=True):
            again.seek(end)
            gap = again.read(start - end)
            cut = gap.endswith(tuple(format[:count].encode() for count in range(1, 5)))
            if cut or format.encode() in gap or (_END in gap and len(gap) > 64):
                raise InputError(
                    f"this {format} file is damaged or cut short at byte {end:,}, or holds "
                    "messages of another format. Copy it again, or split it."
                )


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard standard error at its file descriptor, since the library writes from C."""
    sys.stderr.flush()
    kept, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
        os.close(nowhere)
