"""The quality flags by which a file's maker marks values as bad.

- Argo: `NAME_QC` is 3 or 4, for probably bad and bad (Argo user's manual, reference table 2).
- MADIS: `NAMEDD` is X, Q or B, for rejected, questioned and subjectively bad. Without it, `NAMEQCR`
  has a bit for each check that failed (MADIS QC information).
- CF: an ancillary variable, whose `flag_meanings` say which values are bad (section 3.5).
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from vqc.io.libraries import pd
from vqc.io.metadata import Metadata

_ARGO_BAD = [3, 4, "3", "4", "b'3'", "b'4'"]  # the last as pandas writes xarray's bytes
_MADIS_BAD, _MADIS_ALL = list("XQB"), list("ZCSVXQGBIWTKk")
_OF_ARGO = {"PLATFORM_NUMBER", "CYCLE_NUMBER", "JULD", "PRES_QC"}
_BAD_WORD = r"\b(bad|fail|reject|erroneous|invalid)"
_NEGATED = rf"\b(no|not|none|never) ((qc|checks?|tests?) )*{_BAD_WORD}"  # as no_checks_failed


def declared_bad(attributes: Mapping[Any, Any], column: pd.Series) -> list[Any]:
    """The values in a CF flag variable that mean bad."""

    def text(name: str) -> str:
        return " ".join(map(str, np.ravel(attributes.get(name, []))))

    def numbers(name: str) -> list[int]:  # which some files give as text
        return [int(number) for number in re.findall(r"(?<![.\d])-?\d+", text(name))]

    masks, codes = numbers("flag_masks"), numbers("flag_values")
    letters = [] if masks or codes else re.findall(r"\w+", text("flag_values"))
    if len(meanings := text("flag_meanings").split()) > len(codes or masks or letters):
        meanings = text("flag_meanings").split(",") if "," in text("flag_meanings") else meanings
    is_bad = list(map(_means_bad, meanings))
    rules = zip(masks or [-1] * len(codes), codes or masks, strict=False)
    bad = list(itertools.compress(rules, is_bad))
    present = column.dropna().unique().tolist() if bad else []
    values = zip(present, pd.to_numeric(pd.Series(present), errors="coerce"), strict=True)
    return list(itertools.compress(letters, is_bad)) + [
        cell
        for cell, x in values
        if np.isfinite(x) and any(int(x) & mask == code for mask, code in bad)
    ]


def _means_bad(meaning: str) -> bool:
    words = " ".join(re.findall("[A-Z]?[a-z]+|[A-Z]+", meaning)).lower()
    return bool(re.search(_BAD_WORD, re.sub(_NEGATED, "", words)))


def find_bad_flags(table: pd.DataFrame) -> None:
    """Record Argo's and MADIS's flags. Their headings tell them, so a copy as CSV keeps them."""
    facts = Metadata(table)
    own = {str(facts.headings.get(name, name)).upper(): name for name in table}

    def record(name: str, flag: str | None, codes: list[Any]) -> None:
        if flag is not None and table[flag].isin(codes).any():
            facts.bad_flags.setdefault(name, {})[flag] = codes

    for heading, name in own.items():
        descriptor, results = own.get(f"{heading}DD"), own.get(f"{heading}QCR")
        if descriptor is not None and table[descriptor].dropna().isin(_MADIS_ALL).all():
            record(name, descriptor, _MADIS_BAD)
        elif results is not None and table[results].dtype.kind in "fiu":
            record(name, results, table[results][table[results] > 0].unique().tolist())
        if f"{heading}_QC" in own and _OF_ARGO & own.keys():
            # A value is of no use if its depth, place or time is bad.
            pressure = "PRES_ADJUSTED" if heading.endswith("_ADJUSTED") else "PRES"
            for each in (heading, pressure, "POSITION", "JULD", "TIME"):
                record(name, own.get(f"{each}_QC"), _ARGO_BAD)


def flagged(table: pd.DataFrame, names: Collection[str | None]) -> np.ndarray:
    """Which rows have a value that is flagged as bad in one of these columns."""
    bad = np.zeros(len(table), bool)
    for name, flags in Metadata(table).bad_flags.items():
        for flag in (flag for flag in flags if name in names and flag in table):
            bad |= (table[flag].isin(flags[flag]) & table[name].notna()).to_numpy()
    return bad
