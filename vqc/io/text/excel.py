"""A workbook, through openpyxl. Its titles, headings and units are found as in text."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from typing import Any

from vqc.errors import InputError
from vqc.io.columns import listed
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.source import check_unpacked_size, damage_reported, library
from vqc.io.text.reader import TextOptions, read_separated


def read_workbook(data: bytes, sheet: str | None, options: TextOptions) -> pd.DataFrame:
    """Read the sheet named, or else the one visible sheet that holds a table."""
    tables, failure = {}, InputError("it has no visible sheet.")
    for name, content in _sheets(data, sheet).items():
        try:
            tables[name] = read_separated(content, options, "\t")
        except InputError as error:
            failure = InputError(f"sheet {name!r}: {error}")
    if len(tables) > 1:
        raise InputError(f"several sheets hold tables: {listed(tables)}. Choose one with `sheet`.")
    if not tables:
        raise failure
    name, table = tables.popitem()
    Metadata(table).format = f"xlsx (sheet {name})"
    return table


def _sheets(data: bytes, sheet: str | None) -> dict[str, bytes]:
    with damage_reported("xlsx"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("this is a zip archive, but no xlsx workbook. Unpack it.")
            check_unpacked_size(sum(entry.file_size for entry in archive.infolist()), len(data))
        openpyxl = library("openpyxl", "excel", "xlsx")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is None:
            chosen = [each for each in book.worksheets if each.sheet_state == "visible"]
        elif not (chosen := [s for s in book.worksheets if s.title.casefold() == sheet.casefold()]):
            raise InputError(f"there is no sheet {sheet!r}. It has {listed(book.sheetnames)}.")
        return {each.title: _as_text(each) for each in chosen}


def _as_text(sheet: Any) -> bytes:
    sheet.reset_dimensions()  # some programs write a wrong size
    rows = [[_cell(cell) for cell in row] for row in sheet.iter_rows()]
    # Two at least, so that a lone column still has a separator.
    width = max([2, *map(len, rows)])
    output = io.StringIO()
    writer = csv.writer(output, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) for row in rows)
    return output.getvalue().encode()


def _cell(cell: Any) -> str:
    if cell.value is None:
        return ""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    if isinstance(cell.value, float) and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", str(abs(cell.value))):
        return f"{cell.value}0"  # so that the point cannot be taken for a thousands mark
    return str(cell.value)
