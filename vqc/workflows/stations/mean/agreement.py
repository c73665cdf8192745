"""Whether a background and observations can be compared: their units, and their times."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import units
from vqc.io.libraries import xr
from vqc.io.metadata import Metadata
from vqc.workflows.stations.reports.layers import REPEATS

_FAR = 10.0  # sds of a departure
_GROSS_FACTOR = 5.0  # no bias of a model is so large
# Pairs of units so far apart that no weather can be taken for the difference, and how near, in
# the first of them, observations must be to a background.
_UNMISTAKABLE = {("K", "degC"): 10.0, ("Pa", "hPa"): 20_000.0}


def conversion_to(
    name: str,
    values: np.ndarray,
    unit: str | None,
    stated: str | None,
    there: np.ndarray,
    notes: Notes,
) -> tuple[Callable[[np.ndarray], np.ndarray], str | None]:
    """The conversion from the background's `stated` unit to the observations', and that unit.

    Args:
        name: Of the observed values.
        there: The field at the observations.
    """
    for text in filter(units.is_ambiguous, {stated, unit} if stated != unit else ()):
        raise InputError(
            f"The unit {text!r} could mean that the values were multiplied, or that the unit was. "
            "Write it as in '0.1 mm', in the file or with `units`."
        )
    old, new = units.parse(stated), units.parse(unit)
    if not (old or new):
        if not stated or stated.casefold() != (unit or "").casefold():
            notes.add(
                "same_unit_assumed",
                f"The observations state {_lack(unit)} and the background {_lack(stated)}, so "
                "they are taken to be in the same one.",
            )
        return np.asarray, unit or stated
    if old and not new:
        subject, remedy = f"The observations state {_lack(unit)}", "Say which with `units`"
        new = _assumed(old, there, values, subject, remedy, notes)
        unit = new.symbol
    elif new and not old:
        subject, remedy = f"The background states {_lack(stated)}", "Give it a units attribute"
        old = _assumed(new, values, there, subject, remedy, notes)
    assert old and new
    if (conversion := units.conversion(old, new)) is None:
        raise InputError(
            f"The background is in {stated}, and the observations in {unit}: not one quantity. "
            "Check `value`, `units` and `background_variable`."
        )
    if old.quantity != new.quantity and re.search("(?i)snow.*(depth|height)", name):
        raise InputError(f"{name!r} is a depth of snow, and the background, in {stated}, its mass.")
    if old != new:
        notes.add("background_converted", f"Converted the background {conversion}.")
    return lambda nodes: units.convert(nodes, old, new), unit


def _lack(text: str | None) -> str:
    return f"no known unit ({text})" if text else "no unit"


def _assumed(
    unit: units.Unit, known: np.ndarray, bare: np.ndarray, subject: str, remedy: str, notes: Notes
) -> units.Unit:
    """The unit of the `bare` values, which should be near the `known` ones in `unit`."""
    for pair, nearness in _UNMISTAKABLE.items():
        for other in filter(None, map(units.parse, pair if unit.symbol in pair else ())):
            miss = np.median(bare - units.convert(known, unit, other)) * other.factor
            if other != unit and abs(miss) < nearness:
                notes.add(
                    "unit_inferred",
                    f"{subject}, but the sizes show it to be {other.symbol}.",
                    unit=other.symbol,
                )
                return other
    if better := _better_unit(unit, known, bare):
        raise InputError(
            f"{subject}, and the departures are too large for {unit.symbol}: they suggest "
            f"{better.symbol}. {remedy}."
        )
    notes.add("unit_assumed", f"{subject}, so {unit.symbol} was assumed.", unit=unit.symbol)
    return unit


def _better_unit(unit: units.Unit, known: np.ndarray, bare: np.ndarray) -> units.Unit | None:
    """Another unit that the departures point to, if there is one.

    A model may be biased, so a modest offset proves nothing: the spread from place to place must be
    out by the same factor too.
    """

    def nearer(found: float, factor: float) -> bool:
        return found > 0 and abs(math.log(found / factor)) < abs(math.log(found)) / 2

    def misfit(other: units.Unit) -> float:
        return float(np.median(np.abs(units.convert(bare, other, unit) - known)))

    def size(values: np.ndarray) -> float:  # without the gross errors
        return float(np.minimum(np.abs(values), np.quantile(np.abs(values), 0.95)).mean())

    varied = size(known - np.median(known)) > 0.02 * size(known)
    spread = size(bare - np.median(bare)) / size(known - np.median(known)) if varied else 0
    found = []
    for other in units.alternatives(unit):
        factor = units.ratio(unit, other)
        if unit.offset or other.offset:
            fits = misfit(unit) > 10 and misfit(other) < misfit(unit) / 5
        else:
            gross = max(factor, 1 / factor) > _GROSS_FACTOR
            fits = size(known) > 0 and nearer(size(bare) / size(known), factor)
            fits = fits and (gross or (nearer(spread, factor) and misfit(other) < misfit(unit) / 2))
        found += [other] * fits
    return min(found, key=misfit, default=None)


def check_offset(omb: np.ndarray, sd: float | None, gridded: bool, notes: Notes) -> None:
    """Catch a background in other units, whatever the files say."""
    offset = float(np.median(omb))
    sd = sd or 2 * float(np.quantile(np.abs(omb - offset), 0.9)) or np.inf
    if abs(offset) > _FAR * sd or (abs(abs(offset) - 273) < 20 and sd < 100):
        message = (
            f"The observations are typically {offset:+.4g} from the background, where an sd of "
            f"{sd:.3g} is expected. Are they in the same units?"
        )
        if gridded:
            raise InputError(f"{message} State theirs with `units`, or raise `background_sd`.")
        notes.add("large_offset", message, offset=offset)


def period_of(rows: pd.DataFrame, name: str) -> float | None:
    """The hours over which the observations were gathered, if their heading or format says."""
    if found := re.search(r"(?i)(?<![\d.])(\d+)[ _]?(?:(min)|h(?:ours?|rs?)?(?![a-z]))", name):
        return int(found[1]) / (60 if found[2] else 1)
    if "period" in Metadata(rows).layers and rows["period"].nunique() == 1:
        return abs(rows["period"].max()) / 60 or None
    return None


def note_age(field: xr.DataArray, time: pd.Timestamp | None, notes: Notes) -> None:
    if time is not None and "valid_time" in field.coords:
        age = time - pd.Timestamp(field["valid_time"].values[()])
        if abs(age) > REPEATS:
            hours = round(abs(age) / pd.Timedelta(hours=1), 1)
            side = "before" if age.total_seconds() > 0 else "after"
            notes.add(
                "background_age",
                f"The background is valid {hours:g} hours {side} the observations.",
                hours=hours,
            )
