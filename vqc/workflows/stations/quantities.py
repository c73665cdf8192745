"""What a column measures, as far as its name and unit tell, and what follows from that."""

import math
import re

import numpy as np

from vqc.errors import InputError
from vqc.io import columns, units

_DIRECTION = re.compile(
    r"direction|dir(?!ect)|richtung|^(w?dd?\d*m?|drct|mwd)$|bearing|heading|azimuth"
)
_HUMIDITY = re.compile(r"rel(ative)?hum|^(rh|relh|uu|hurs)(\d+m?)?$|^humidity$|cloud(cover|area)")
_NOT_NEGATIVE = re.compile(
    r"(?<!ter)rain|prec|prcp|^(rr|tp|pcp)\d*h?$|snow|speed|spd|gust|^(ff|ws)$|^vis|humid|conc|^pm\d"
)
_MEASURED = re.compile(r"temp|dew|wind|slp|flag|^qc|qc$|quality|^td?$")
_DIFFERENCE = re.compile(r"anom|diff|change|tend|bias|error|departure")


def is_measured(name: str, unit: str | None) -> bool:
    """Whether it is surely an observed quantity, and so no time, level or label."""
    known, stem = units.parse(unit), columns.stem(name)
    by_unit = (known and known.quantity in ("temperature", "speed", "angle")) or unit == "%"
    patterns = (_DIRECTION, _HUMIDITY, _NOT_NEGATIVE, _MEASURED)
    if re.search("cloud|ceil|sealevel|wave|snow|tend|vapo", stem):  # whose heights are measured too
        return True
    coordinate = re.search("height|depth|lev|lvl|param|type|name|period|sensor|comp|metric", stem)
    return bool(by_unit or (any(p.search(stem) for p in patterns) and not coordinate))


def refuse_directions(name: str, unit: str | None, values: np.ndarray) -> None:
    known = units.parse(unit)
    angle = known is not None and known.quantity == "angle"
    degrees = values * known.factor if known and angle else values
    named = unit is None and _DIRECTION.search(columns.stem(name))
    if (angle or named) and np.ptp(degrees) > 180 and np.median(np.abs(degrees)) <= 360:
        raise InputError(
            f"{name!r} is a direction, and a mean of 350° and 10° would be south. Analyse the "
            "eastward and northward components instead."
        )


def possible_range(name: str, unit: str | None, values: np.ndarray) -> tuple[float, float]:
    """The least and the most that the quantity can be."""
    known, stem = units.parse(unit), columns.stem(name)
    signed = _DIFFERENCE.search(stem) or (known and known.quantity == "temperature")
    if signed or np.quantile(values, 0.02) < 0:
        return -math.inf, math.inf
    if _HUMIDITY.search(stem) or (known and known.symbol == "%"):
        top = (
            1 if np.quantile(values, 0.98) <= 1.05 and not (known and known.symbol == "%") else 100
        )
        return 0, top if np.quantile(values, 0.9) <= 1.05 * top else math.inf
    piled_at_zero = np.sum(values == 0) >= max(2, 0.1 * len(values))
    return 0 if _NOT_NEGATIVE.search(stem) or piled_at_zero else -math.inf, math.inf
