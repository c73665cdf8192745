"""Any text file as UTF-8 with Unix line endings."""

import codecs
import re

from vqc._core.notes import Notes
from vqc.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, because UTF-16's mark is a prefix of it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_SAMPLE = 2**16


def as_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    encoding = encoding or _wide_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(f"{encoding!r} is not a known encoding.") from None
        except UnicodeError:
            raise InputError(f"it is damaged, cut short or not {encoding} text.") from None
    if len(_CONTROL.findall(data[:_SAMPLE])) > 0.01 * len(data[:_SAMPLE]):
        raise InputError(
            "this is no format that vqc reads: netCDF, BUFR, DART, ODB-2, Parquet, xlsx, "
            "or a text table."
        )
    if not data.isascii():
        data = _from_code_page(data, notes).replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, at) + 1
        raise InputError(f"line {line} holds a zero byte, so the file is damaged.")
    return data[:-1] if data.endswith(b"\x1a") else data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return encoding
    return None


def _from_code_page(data: bytes, notes: Notes) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        notes.add(
            "not_utf8",
            f"Line {line} is not UTF-8, so it was read as Windows-1252. If names look wrong, "
            "pass `encoding`.",
        )
        # Byte by byte, so that UTF-8 lines of a file joined from several stay as they are.
        text = data.decode(errors="surrogateescape")
        return text.translate(_WINDOWS_1252).encode()
    return data


_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
