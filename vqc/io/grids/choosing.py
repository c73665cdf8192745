"""Choosing among a file's fields by their labels: time, level, member and the like."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.columns import key, listed
from vqc.io.libraries import pd
from vqc.io.times import moment

_NEAR = timedelta(minutes=90)


class NoSingleField(InputError):
    """The file has no field of the name given; or none was given, and it has several."""


@dataclass(frozen=True)
class FieldRequest:
    """Which field is wanted.

    Attributes:
        time: Of the observations. It picks the field's time if `select` leaves that open.
        period: The hours over which the observations were gathered, if that is known.
        terrain: The ground's height is wanted, which is the same at all times.
        remedy: What to tell the user if `variable` picks no single field.
        select_remedy: What to tell a user who has no `select`, if the field has several layers.
        certain: Only a field that is surely the terrain will do.
        on_plane: A field that has only `x` and `y` will do.
        on_earth: A field with `lat` and `lon` will do, and is the better.
    """

    variable: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    time: pd.Timestamp | None = None
    period: float | None = None
    terrain: bool = False
    certain: bool = False
    on_plane: bool = False
    on_earth: bool = True
    remedy: str = "Choose with `background_variable`"
    select_remedy: str | None = None


def label_meant(word: str, labels: list[str], variable: str) -> str:
    """The label that a word of `select` names: exactly, in any case, or as part of its name."""
    for fitting in (
        [name for name in labels if name == word],
        [name for name in labels if key(name) == key(word)],
        [name for name in labels if key(word) in key(name) or key(name) + "s" == key(word)],
    ):
        if len(fitting) == 1:
            return fitting[0]
    have = listed(labels) or "none"
    raise InputError(f"{variable} has no dimension {word!r} to select. It has {have}.")


def narrowed(
    labels: pd.DataFrame,
    select: Mapping[str, Any],
    valid: str | None,
    time: pd.Timestamp | None,
    notes: Notes,
) -> tuple[pd.DataFrame, list[str]]:
    """The rows that are chosen, which are to be averaged; and the labels still to be chosen.

    Args:
        labels: A row for each field.
        valid: The label that holds the time at which a field is valid.
    """
    averaged = [name for name, value in select.items() if str(value).strip() == "mean"]
    for name, value in select.items():
        if name not in averaged:
            labels = labels[matches(labels[name], value, required=True)]
    if time is not None and valid in labels and not averaged_over(labels, averaged, str(valid)):
        labels = _nearest(labels, str(valid), time, notes)
    if len(labels) == 1 or (averaged and not labels.duplicated(averaged).any()):
        return labels, []
    undecided: list[str] = []
    for name in labels:
        known = [*averaged, *undecided]
        if len(labels.drop_duplicates([*known, name])) > (
            len(labels.drop_duplicates(known)) if known else 1
        ):
            undecided.append(name)
    return labels, undecided


def averaged_over(labels: pd.DataFrame, averaged: list[str], name: str) -> bool:
    """Whether this label changes along the means that were asked for."""
    if name in averaged or not averaged:
        return name in averaged
    return (
        bool((labels.groupby(averaged)[name].nunique() == 1).all()) and labels[name].nunique() > 1
    )


def _nearest(labels: pd.DataFrame, valid: str, time: pd.Timestamp, notes: Notes) -> pd.DataFrame:
    times = pd.to_datetime(labels[valid], errors="coerce", format="ISO8601")
    distinct = times.dropna().drop_duplicates().sort_values()
    if len(distinct) < 2:
        return labels
    nearest = distinct.iloc[(distinct - time).abs().argmin()]
    if abs(nearest - time) > max(_NEAR, distinct.diff().min() / 2):
        raise InputError(
            f"{valid} has {described(labels[valid])}, and the observations are at "
            f"{time:%Y-%m-%dT%H:%M}. Use another file, or choose with "
            f"`select={{{valid!r}: VALUE}}`."
        )
    notes.add(
        "nearest_background",
        f"Took the background of {nearest:%Y-%m-%dT%H:%M}, the nearest in time.",
    )
    return labels[times == nearest]


def undecided_error(choices: Mapping[str, pd.Series], request: FieldRequest) -> InputError:
    held = "; ".join(f"{name} has {described(values)}" for name, values in choices.items())
    options = " ".join(f"`select={{{name!r}: VALUE}}`" for name in choices)
    remedy = request.select_remedy or f"Choose with {options}, where VALUE may also be `mean`"
    return InputError(f"{held}. {remedy}.")


def described(labels: pd.Series) -> str:
    shown = labels.drop_duplicates().to_numpy()
    shown = shown.astype("datetime64[m]") if shown.dtype.kind == "M" else shown
    words = [f"{value:g}" if isinstance(value, float) else str(value) for value in shown]
    few = len(words) <= (4 if labels.dtype.kind == "M" else 20)
    return listed(words) if few else f"{len(words)} values, {words[0]} to {words[-1]}"


def matches(labels: pd.Series, value: Any, required: bool = False) -> np.ndarray:
    """Which labels are this value. A time may also be given by its position from 0."""
    text, distinct = str(value).strip(), labels.drop_duplicates()
    dated = labels.dtype.kind == "M" or re.match(r"\d{4}-\d\d-\d\dT", str(labels.iloc[0]))
    if dated and text.isdigit() and int(text) < len(distinct):
        found = labels == distinct.iloc[int(text)]
    elif labels.dtype.kind == "M":
        found = labels.dt.round("s") == moment(text)
    elif dated:  # in a calendar of its own
        whole = text.replace(" ", "T").rstrip("Z")
        found = labels == whole + "0000-00-00T00:00:00"[len(whole) :]
    elif labels.dtype.kind == "O":
        found = labels.astype(str).str.casefold() == text.casefold()
    else:
        found = np.isclose(labels, pd.to_numeric(text, errors="coerce"), rtol=1e-7, atol=0)
    if required and not found.any():
        raise InputError(f"{labels.name} has {described(labels)}, and not {text}.")
    return np.asarray(found, bool)
