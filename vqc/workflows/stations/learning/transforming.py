"""The spaces in which a network's values might be analysed."""

import math
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.fields.transforms import Transform
from vqc.io import columns
from vqc.workflows.stations.covariance import StationCovariance
from vqc.workflows.stations.mean.background import Gridded
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.reports.quantities import (
    as_direction,
    is_signed,
    possible_range,
    runs_negative,
)
from vqc.workflows.stations.settings import Given
from vqc.workflows.tables import about

_NARROW = 1.5  # the ratio of the largest value to the least, within which a log is nearly linear
_SLIGHT = 0.1  # of the values' range: a sensor may overshoot a bound by so much


def candidates(data: Departures, given: Given, notes: Notes) -> list[Departures]:
    """The departures in each space that is worth trying, the plainest first."""
    column, unit, values = data.network.column, data.network.unit, data.network.values
    asked: Any = given.transform or ("none" if given.in_own_units else "auto")
    if direction := as_direction(column, unit, values):
        if asked not in ("auto", "none"):
            raise InputError(f"{column} is a direction, so `transform={asked!r}` does not suit it.")
        # Some vanes count to 540°. Beyond that are codes, such as 990 for a variable wind.
        coded = np.abs(values) > 1.5 * direction.turn
        return [_without_impossible(data, coded, notes).transformed(direction, False, None)]
    lower, upper = possible_range(column, unit, values)
    plain = Transform("none", 0.0, lower, upper)
    if asked == "none" and (given.is_enough or not plain.sides(values).any()):
        return [data.transformed(plain, False, given.vertical_gradient)]
    if asked in ("log", "sqrt"):
        _refuse_negative(data, asked)
    censored, data = bool(plain.sides(values).any()), _possible(data, plain, notes)
    names: list[Any] = (
        [asked] if asked != "auto" else ["none", *["sqrt", "log"] * _may_bend(data, lower)]
    )
    spaces = [
        Transform(name, _offset(data) * (name == "log"), 0.0, upper) if name != "none" else plain
        for name in names
    ]
    return [
        data.transformed(space, censored or space is not plain, given.vertical_gradient)
        for space in spaces
    ]


def as_stored(data: Departures, model: StationCovariance, notes: Notes) -> Departures:
    """Transform the departures to the space that a covariance file is for."""
    if (own := model.transform) is None:
        return candidates(data, Given(None, 1, 1, 1), notes)[0]
    lower = (-math.inf if own.name == "none" else 0.0) if own.lower is None else own.lower
    space = Transform(own.name, own.offset, lower, math.inf if own.upper is None else own.upper)
    if own.name != "none" and runs_negative(data.network.values):
        _refuse_negative(data, own.name)
    data = _possible(data, space, notes)
    if own.name == "log" and not own.offset and _offset(data):
        raise InputError(
            "The covariance is for the log of values above 0, and these or their background reach "
            "0. Tune it again, or give its [transform] a small `offset`."
        )
    return data.transformed(space, True, model.vertical_gradient)


def to_store(data: Departures) -> dict[str, Any] | None:
    """A covariance file's [transform], if it needs one."""
    space = data.prior.transform
    ends = {"lower": float(space.lower), "upper": float(space.upper)}
    ends = {name: end for name, end in ends.items() if math.isfinite(end)}
    return {"name": space.name, "offset": space.offset, **ends} if data.censored else None


def _may_bend(data: Departures, lower: float) -> bool:
    """Whether zero could be the quantity's floor, and is near enough to matter."""
    network = data.network
    if is_signed(network.column, network.unit) or (lower < 0 and network.values.min() <= 0):
        return False
    if lower < 0 and _least_background(data) <= 0:
        return False
    return bool(network.values.max() > _NARROW * network.values.min())


def _least_background(data: Departures) -> float:
    level = data.prior.level
    if not isinstance(level, Gridded):
        return math.inf if level is None else level
    return min(np.nanmin(level.convert(field.to_numpy())) for _, field in level.fields(data.sites))


def _offset(data: Departures) -> float:
    """The offset that lets a log take zeros: small, by the standard of the other values."""
    values = data.network.values
    if min(values.min(), _least_background(data)) > 0:
        return 0.0
    return float(f"{np.quantile(values[values > 0], 0.1):.3g}") if values.max() > 0 else 1.0


def _refuse_negative(data: Departures, name: str) -> None:
    network, remedy = data.network, "Correct it, or use `transform='none'`."
    if (negative := network.values < 0).any():
        place = columns.place(network.table, network.rows.index[negative.argmax()])
        with about(network.table, "observations"):
            raise InputError(
                f"{place}: {network.column} is {network.values[negative][0]:g}, and a negative "
                f"value has no {name} ({negative.sum():,} such row(s)). {remedy}"
            )
    if isinstance(data.prior.level, float) and data.prior.level < 0:
        raise InputError(f"The background is negative, and so has no {name}. {remedy}")


def _possible(data: Departures, space: Transform, notes: Notes) -> Departures:
    """Leave out the values that are too far beyond a bound to be taken as at it."""
    values = data.network.values
    bounded = np.clip(values, space.lower, space.upper)
    slight = _SLIGHT * np.ptp(np.quantile(bounded, [0.02, 0.98]))
    far = np.abs(values - bounded) > slight
    data = _without_impossible(data, far, notes)
    if count := np.sum((values != bounded) & ~far):
        notes.add(
            "values_taken_as_bound",
            f"Took {count:,} value(s) just beyond what is possible as at the bound.",
        )
    return data


def _without_impossible(data: Departures, marked: np.ndarray, notes: Notes) -> Departures:
    if marked.any():
        first = data.network.values[marked][0]
        notes.add(
            "impossible_values",
            f"Left out {marked.sum():,} impossible value(s), such as {first:g}.",
        )
    return data.without(marked, "impossible value")
