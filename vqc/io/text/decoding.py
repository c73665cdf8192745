"""Any text file as UTF-8 with Unix line endings."""

import codecs

from vqc._core.notes import Notes
from vqc.errors import InputError

# Left to choose among all that it knows, the library takes short UTF-8 tables for other encodings.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]
_SAMPLE = 2**12  # of ASCII, of which the rest would tell no more
_UNKNOWN = (
    "this is no format that vqc reads: netCDF, BUFR, DART, ODB-2, Parquet, xlsx, or a text table. "
    "Unpack an archive, save a spreadsheet as xlsx or CSV, or give the `encoding` of text."
)


def as_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    if encoding is None:
        from charset_normalizer import from_bytes

        sample = data[:_SAMPLE] if data.isascii() else data
        fitting = from_bytes(
            sample, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False
        )
        best = min(fitting, key=lambda each: min(_ENCODINGS.index(each.encoding), 5), default=None)
        if best is None:
            raise InputError(_UNKNOWN)
        if (encoding := best.encoding) == "cp1252":
            notes.add(
                "not_utf8",
                "It is not UTF-8, so it was read as Windows-1252. If names look wrong, pass "
                "`encoding`.",
            )
    if encoding != "ascii" or not data.isascii():
        try:
            data = data.decode(encoding).encode().replace(codecs.BOM_UTF8, b"")
        except LookupError:
            raise InputError(f"{encoding!r} is not a known encoding.") from None
        except UnicodeError:
            raise InputError(f"it is damaged, cut short or not {encoding} text.") from None
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(b"\0")) >= 0:  # at which pandas would end the cell
        line = data.count(b"\n", 0, at) + 1
        raise InputError(f"line {line} holds a zero byte, so the file is damaged, or is no text.")
    return data.removesuffix(b"\x1a")
