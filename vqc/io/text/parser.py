"""pandas's parser, run on rows that are known, or then checked, to be regular."""

from __future__ import annotations

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vqc.io import cells
from vqc.io.libraries import pd
from vqc.io.text.layout import SPACES, TableLayout
from vqc.io.text.rows import TOTAL

_BLOCK = 2**18
_FEW = 1024  # pandas's default hash table is as long as the column, and misses the cache


@dataclass(frozen=True)
class Parser:
    layout: TableLayout
    missing: list[frozenset[str]]  # for each column
    codes: set[int]  # columns that stay text
    point: str
    padded: bool

    def regular(self, data: bytes) -> pd.DataFrame:
        return self._parse(io.BytesIO(data), ",", self.codes)

    def clean(self, data: bytes, start: int, path: Path | None) -> pd.DataFrame | None:
        """The table, if each line from `start` is plainly one whole row.

        Args:
            path: A file that holds just these bytes. pandas reads a file on several cores.
        """
        layout, separator = self.layout, self.layout.separator
        if any(len(row) != layout.width for row in layout.sample):
            return None
        file = io.BytesIO(data)
        file.seek(start)
        direct = path and not data.count(b'"', 0, start) % 2 and layout.first_line == 2
        source, skipped = (path.absolute(), 1) if path and direct else (file, 0)
        initials = _initials(data, start)
        counts = {0} if self._starts_with_plain_integers(initials) else set()
        try:
            table = self._parse(source, separator, self.codes - counts, skipped)
            if any(table[i].dtype != np.int64 for i in counts):
                file.seek(start)
                table, counts = self._parse(source, separator, self.codes, skipped), set()
        except ValueError:
            return None
        for i in counts:
            index, distinct = pd.factorize(table[i].to_numpy(), size_hint=_FEW)
            table[i] = pd.Index(distinct).astype(str).take(index)
        return table if len(table) == len(initials) and self._is_whole(table, data, start) else None

    def _parse(self, source: Any, separator: str, text: set[int], skipped: int = 0) -> pd.DataFrame:
        # Numbers that mean missing are found later, where they can be counted.
        absent = {own: [x for x in own if not cells.is_number(x)] for own in set(self.missing)}
        columns = range(self.layout.width)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns come later
            return pd.read_csv(
                source,
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                skiprows=skipped,
                names=list(columns),
                dtype=dict.fromkeys(text, str),
                na_values={i: absent[own] for i, own in enumerate(self.missing)},
                keep_default_na=False,
                decimal=self.point,
                skipinitialspace=self.padded and separator != "\t",
                compression=None,
            )

    def _starts_with_plain_integers(self, initials: np.ndarray) -> bool:
        """Whether a first column of codes loses nothing as numbers, which parse more quickly."""
        digits = 0 in self.codes and all(row[0].isdigit() for row in self.layout.sample)
        return digits and bool(np.all((initials > ord("0")) & (initials <= ord("9"))))

    def _is_whole(self, table: pd.DataFrame, data: bytes, start: int) -> bool:
        layout, separator = self.layout, self.layout.separator
        if not isinstance(table.index, pd.RangeIndex):
            return False
        measured = [i for i, numeric in enumerate(layout.numeric) if numeric]
        if any(table[i].dtype.kind == "O" for i in measured if i not in self.codes):
            return False
        labelled = table[0].dtype.kind == "O"
        if labelled and (TOTAL.fullmatch(str(table[0].iloc[-1])) or _has_comments(data, start)):
            return False
        # pandas pads a short row silently.
        if not table[layout.width - 1].hasnans:
            return True
        countable = separator != SPACES and data.find(b'"', start) < 0
        full = countable and data.count(separator.encode(), start) == len(table) * (
            layout.width - 1
        )
        return full and not _has_blank_row(table)


def _initials(data: bytes, start: int) -> np.ndarray:
    """The first byte of each line, but for the blank lines at the end."""
    end = len(data)
    while end > start + 1 and data[end - 1] == ord("\n"):
        end -= 1
    body = np.frombuffer(data, np.uint8)[start:end]
    blocks = range(0, len(body), _BLOCK)  # which stay in the cache
    later = [body[at + 1 :][np.flatnonzero(body[at : at + _BLOCK] == ord("\n"))] for at in blocks]
    return np.concatenate([body[:1], *later])


def _has_blank_row(table: pd.DataFrame) -> bool:
    numbers_first = sorted(table, key=lambda name: table[name].dtype.kind == "O")
    return all(table[name].hasnans for name in numbers_first) and table.isna().all(axis=1).any()


def _has_comments(data: bytes, start: int) -> bool:
    if all(data.find(mark, start) < 0 for mark in (b"#", b"%", b"/")):
        return False
    return re.compile(rb"\n *(#|//|%\s)").search(data, max(start - 1, 0)) is not None
