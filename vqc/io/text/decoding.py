"""Any text file as UTF-8 with Unix line endings."""

import codecs

from vqc._core.notes import Notes
from vqc.errors import InputError

# The library's own choice among these is wrong for one short table in a hundred, so the first that
# it finds to fit is taken.
_PREFERRED = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252"]
_ENCODINGS = [*_PREFERRED, "utf_16_le", "utf_16_be"]
_SAMPLE = 2**12  # of ASCII, of which the rest would tell no more
_UNKNOWN = (
    "this is no format that vqc reads, or text whose `encoding` must be given. Unpack an archive, "
    "and save a spreadsheet as xlsx or CSV."
)


def as_utf8(data: bytes, encoding: str | None, notes: Notes) -> bytes:
    data = data.removeprefix(codecs.BOM_UTF8)
    plain = data.isascii()
    if encoding is None:
        encoding = _encoding(data[:_SAMPLE] if plain else data)
        if encoding == "cp1252":
            doubt = "It is not UTF-8, so it was read as Windows-1252."
            notes.add("not_utf8", f"{doubt} If names look wrong, pass `encoding`.")
    if encoding != "ascii" or not plain:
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


def _encoding(data: bytes) -> str:
    from charset_normalizer import from_bytes

    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=2, preemptive_behaviour=False)
    if not (fitting := [match.encoding for match in found]):
        raise InputError(_UNKNOWN)
    return next((name for name in _PREFERRED if name in fitting), fitting[0])
