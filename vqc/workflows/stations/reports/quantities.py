"""What a column measures, as far as its name and unit tell, and what follows from that."""

import math
import re

import numpy as np

from vqc.fields.transforms import Direction
from vqc.io import columns, units

_DIRECTION = re.compile(
    r"direction|dir(?!ect)|richtung|^(w?dd?\d*m?|drct|mwd)$|bearing|heading|azimuth"
)
_HUMIDITY = re.compile(r"rel(ative)?hum|^(rh|relh|uu|hurs)(\d+m?)?$|^humidity$|cloud(cover|area)")
_NOT_NEGATIVE = re.compile(
    r"(?<!ter)rain|prec|prcp|^(rr|tp|pcp)\d*h?$|snow|speed|spd|gust|^(ff|ws)$|^vis|humid|conc|^pm\d"
)
_MEASURED = re.compile(r"temp|dew|wind|slp|flag|^qc|qc$|quality|^td?$")
_TEMPERATURE = re.compile(r"temp|dew|^(t|td|ta|tt|tas|tair|tm[ai][xn]|t2m?|[ls]st)$")
_DIFFERENCE = re.compile(r"anom|diff|change|tend|bias|error|departure")
_RADIANS, _OKTAS = 6.3, 8


def is_measured(name: str, unit: str | None) -> bool:
    """Whether it is surely an observed quantity, and so no time, level or label."""
    known, stem = units.parse(unit), columns.stem(name)
    by_unit = (known and known.quantity in ("temperature", "speed", "angle")) or unit == "%"
    patterns = (_DIRECTION, _HUMIDITY, _NOT_NEGATIVE, _MEASURED)
    if re.search("cloud|ceil|sealevel|wave|snow|tend|vapo", stem):  # whose heights are measured too
        return True
    coordinate = re.search("height|depth|lev|lvl|param|type|name|period|sensor|comp|metric", stem)
    return bool(by_unit or (any(p.search(stem) for p in patterns) and not coordinate))


def as_direction(name: str, unit: str | None, values: np.ndarray) -> Direction | None:
    """The transform for a direction. None for other quantities, and angles within half a turn."""
    known = units.parse(unit)
    angle = known is not None and known.quantity == "angle"
    turn = 360 / known.factor if known and angle else 360.0
    named = (angle or unit is None) and _DIRECTION.search(columns.stem(name))
    if named and not angle and np.abs(values).max() < _RADIANS and np.any(values % 1):
        turn = 2 * math.pi
    if not (angle or named) or np.median(np.abs(values)) > turn:
        return None
    if np.ptp(values) <= turn / 2 and not (named and np.max(values) > 0.9 * turn):
        return None
    return Direction(turn=turn, start=-turn / 2 if np.quantile(values, 0.02) < 0 else 0.0)


def is_signed(name: str, unit: str | None) -> bool:
    """Whether zero is no bound for it, and nothing special: a temperature, or a difference."""
    known, stem = units.parse(unit), columns.stem(name)
    if known:
        return known.quantity == "temperature" or bool(_DIFFERENCE.search(stem))
    return bool(_DIFFERENCE.search(stem) or _TEMPERATURE.search(stem))


def runs_negative(values: np.ndarray) -> bool:
    """Whether negative values are ordinary: not a few faults, nor a code such as −1 for a trace."""
    return bool(np.quantile(values, 0.02) < 0 and len(np.unique(values[values < 0])) > 1)


def possible_range(name: str, unit: str | None, values: np.ndarray) -> tuple[float, float]:
    """The least and the most that the quantity can be."""
    known, stem = units.parse(unit), columns.stem(name)
    if is_signed(name, unit) or runs_negative(values):
        return -math.inf, math.inf
    in_eighths = "cloud" in stem and not known and 1 < values.max() <= _OKTAS + 1
    if re.search(r"oktas?\b|octas?\b", f"{stem} {unit}") or (in_eighths and not np.any(values % 1)):
        return 0, _OKTAS
    if _HUMIDITY.search(stem) or (known and known.symbol == "%"):
        top = (
            1 if np.quantile(values, 0.98) <= 1.05 and not (known and known.symbol == "%") else 100
        )
        return 0, top if np.quantile(values, 0.9) <= 1.05 * top else math.inf
    piled_at_zero = np.sum(values == 0) >= max(2, 0.1 * len(values))
    piled_at_zero &= np.quantile(values, 0.02) >= 0
    return 0 if _NOT_NEGATIVE.search(stem) or piled_at_zero else -math.inf, math.inf
