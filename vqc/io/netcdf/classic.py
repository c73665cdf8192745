"""A check of a classic netCDF header against the size of its file.

The netCDF library has none: it reads zeros from beyond the end, and takes gigabytes for a damaged
count. SciPy's reader has one, but lacks CDF-5 and fails on a global attribute called `mode`.
"""

import math
from typing import BinaryIO

from vqc.errors import InputError

_BYTES_BY_TYPE = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


class _ClassicHeader:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file, self.size = file, file.seek(0, 2)
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8
        file.seek(4)

    def number(self, width: int = 0) -> int:
        data = self.file.read(width := width or self.count_bytes)
        if len(data) < width:
            raise ValueError
        return int.from_bytes(data)

    def count(self) -> int:
        if (count := self.number()) > self.size:
            raise ValueError
        return count

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def skip(self, width: int = 1) -> None:
        self.file.seek(_padded(self.count() * width), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip()
            self.skip(_BYTES_BY_TYPE[self.number(4)])

    def bytes_claimed(self) -> int:
        records = self.count()
        lengths = []
        for _ in self.entries():
            self.skip()
            lengths.append(self.number())
        self.skip_attributes()
        fixed, growing = [0], []
        for _ in self.entries():
            self.skip()
            shape = [lengths[self.number()] for _ in range(self.count())]
            self.skip_attributes()
            size = _BYTES_BY_TYPE[self.number(4)] * math.prod(filter(None, shape))
            self.number()
            start = self.number(self.offset_bytes)
            if shape[:1] == [0]:
                growing.append((start, size))
            else:
                fixed.append(start + size)
        stride = sum(_padded(size) if len(growing) > 1 else size for _, size in growing)
        ends = [start + (records - 1) * stride + size for start, size in growing if records]
        return max(fixed + ends)


def _padded(size: int) -> int:
    return size + -size % 4


def check_classic(file: BinaryIO) -> None:
    magic = file.read(4)
    if magic[:3] != b"CDF":
        return
    header = _ClassicHeader(file, magic[3])
    try:
        claimed = header.bytes_claimed()
    except (ValueError, LookupError):
        raise InputError(f"its header is damaged or cut short at byte {file.tell()}.") from None
    if claimed > header.size:
        raise InputError(
            f"its header claims {claimed:,} bytes, and it holds {header.size:,}. It is cut short."
        )
