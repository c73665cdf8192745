"""Conditions on rows, such as `type=120,133` and `pressure<500`. Nothing is evaluated as code."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io import cells, columns, roles, times
from vqc.io.columns import as_list
from vqc.io.libraries import pd

_CONDITION = re.compile(r"(.+?)(==|!=|<=|>=|=|<|>)(.*)", re.DOTALL)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class NothingSelected(InputError):
    """A selection left no row. That need not stop a job that has other files."""


def selected(table: pd.DataFrame, where: str | Iterable[str], used_only: bool) -> np.ndarray:
    """Which rows meet every condition. A missing value meets none."""
    keep = np.ones(len(table), bool)
    if used_only:
        if "used" not in table:
            raise InputError("it does not say which rows were used, so `used_only` cannot apply.")
        keep &= table["used"].to_numpy(bool)
        if not keep.any():
            raise NothingSelected(f"none of its {len(table)} rows was used.")
    for condition in as_list(where):
        name, meets = _meets(table, condition)
        if not (keep & meets).any():
            present = table[name][keep].dropna().drop_duplicates().sort_values()
            raise NothingSelected(
                f"no row is left by `where={condition!r}`. {name} holds "
                f"{columns.listed(present, 12) or 'nothing'}."
            )
        keep &= meets
    return keep


def columns_in(where: str | Iterable[str]) -> list[str]:
    """The headings that these conditions name."""
    return [found[1].strip() for found in map(_CONDITION.fullmatch, as_list(where)) if found]


def _meets(table: pd.DataFrame, condition: str) -> tuple[str, np.ndarray]:
    match = _CONDITION.fullmatch(condition)
    if not match or not match[3].strip():
        raise InputError(
            f"cannot read `where={condition!r}`. Write COLUMN=VALUE, COLUMN=A,B, COLUMN!=VALUE, "
            "or 'COLUMN<VALUE' in quotes."
        )
    name, sign, text = roles.find(table, match[1].strip()), match[2], match[3].strip()
    column = table[name]
    if (as_time := _in_time(column, text)) is not None:
        column, text = as_time
    if sign in _ORDERINGS:
        if as_time is None and column.dtype.kind != "M":
            column = pd.Series(cells.numbers(table, name))
        limit = _typed(text, column, name)
        level = _equals(column, limit)
        meets = np.where(level, "=" in sign, _ORDERINGS[sign](column, limit))
    else:
        words = [word.strip() for word in text.split(",")]
        if column.dtype.kind == "O":
            meets = _matches_text(column, [text, *words])
        else:
            meets = np.any([_equals(column, _typed(w, column, name)) for w in words], axis=0)
        meets = ~meets if sign == "!=" else meets
    return name, meets & column.notna().to_numpy()


def _in_time(column: pd.Series, text: str) -> tuple[pd.Series, str] | None:
    """The column and the condition as times, where both are, however each is written."""
    words = pd.Series([word.strip() for word in text.split(",")], dtype=object)
    if column.dtype.kind == "M" and (clock := times.time_of_day(words)) is not None:
        seconds = (column - column.dt.normalize()).dt.total_seconds()
        return seconds, ",".join(map(str, clock.dt.total_seconds()))
    if column.dtype.kind == "O" and (same := column.isin(words)).any():
        own = times.as_times(column)  # the whole column may settle the order of day and month
        wanted = None if own is None or not words.isin(column).all() else own[same].unique()
    else:
        numeric = column.dtype.kind in "fiu" and words.map(cells.is_number).all()
        wanted = None if numeric else times.from_text(words)[0]
        own = None if wanted is None else times.as_times(column)
    if own is None or wanted is None:
        return None
    return own, ",".join(time.isoformat() for time in wanted)


def _matches_text(column: pd.Series, words: list[str]) -> np.ndarray:
    """Which cells match a word: exactly, or failing that but for case and leading zeros."""
    present = set(column.dropna().unique())

    def loose(word: Any) -> str:
        return str(word).casefold().lstrip("0")

    unmatched = {loose(word) for word in words if word not in present}
    return column.isin([c for c in present if c in words or loose(c) in unmatched]).to_numpy()


def _equals(column: pd.Series, value: Any) -> np.ndarray:
    values = column.to_numpy()
    return cells.same_number(values, value) if values.dtype.kind == "f" else values == value


def _typed(text: str, column: pd.Series, name: str) -> Any:
    kind = column.dtype.kind
    try:
        if kind == "M" and not pd.isna(time := times.moment(text)):
            return time
        if kind not in "Mb":
            return float(text)
        if kind == "b" and (flag := cells.flags(pd.Series([text]))) is not None:
            return flag[0]
    except ValueError:
        pass
    expected = {"M": "a time such as 2024-03-18T12:00", "b": "true or false"}.get(kind, "a number")
    raise InputError(f"`where` compares {name} with {text!r}, but it needs {expected}.")
