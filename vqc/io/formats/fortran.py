"""Fortran's unformatted records: each is its length, its bytes, and its length again."""

import struct
from typing import Any

from vqc.errors import InputError


class Records:
    """A reader of records, which tells the byte order from the short first one."""

    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0
        self.order = "<" if data[0] else ">"

    @property
    def finished(self) -> bool:
        return self.offset == len(self.data)

    def read(self) -> bytes:
        start = self.offset + 4
        end = start + self._length(self.offset)
        if self._length(end) != end - start:
            raise InputError(f"the record at byte {self.offset} is damaged.")
        self.offset = end + 4
        return self.data[start:end]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(self.order + layout, self.read())

    def lengths_ahead(self, count: int) -> list[int]:
        lengths: list[int] = []
        offset = self.offset
        while len(lengths) < count and offset + 4 <= len(self.data):
            lengths.append(self._length(offset))
            offset += lengths[-1] + 8
        return lengths

    def _length(self, offset: int) -> int:
        if offset + 4 > len(self.data):
            raise EOFError
        return int(struct.unpack_from(self.order + "I", self.data, offset)[0])


def as_record(content: bytes) -> bytes:
    """The bytes as one little-endian record."""
    length = struct.pack("<I", len(content))
    return length + content + length
