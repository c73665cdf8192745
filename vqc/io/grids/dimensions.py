"""The times, levels and members of a dataset's field, and the part of them that is wanted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import times, units
from vqc.io.columns import key, listed
from vqc.io.grids.choosing import FieldRequest, label_meant, matches, narrowed, undecided_error
from vqc.io.libraries import pd, xr

_LEADS = ("forecast_period", "step", "leadtime", "lead", "forecastperiod")


def _labels(dataset: xr.Dataset, name: str, others: list[str]) -> dict[str, xr.Variable]:
    """The variables that label the field's other dimensions, and its single time or level."""
    variables, field = dataset.variables, dataset.variables[name]
    declared = str(field.attrs.get("coordinates", "")).split()
    labels = {d: xr.Variable(d, np.arange(dataset.sizes[d])) for d in others}
    for own, variable in variables.items():
        dated = variable.dtype.kind == "M" or own == "Times"
        if (dated or own in declared or own in dataset.coords) and set(variable.dims) <= set(
            others
        ):
            values = times.in_real_calendar(np.asarray(variable.values))
            if values.dtype.kind == "m":
                values = values / np.timedelta64(1, "h")
            if (
                own == "Times"
                and (read := times.from_text(pd.Series(values.ravel()))[0]) is not None
            ):
                own, values = next(iter(variable.dims), own), read.to_numpy().reshape(values.shape)
            labels[str(own)] = xr.Variable(variable.dims, values, variable.attrs)
    return labels | _start_plus_lead(labels)


def _start_plus_lead(labels: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """A forecast's `valid_time`, if the file gives only when it started and how long it ran."""
    named = {label.attrs.get("standard_name", key(n)): label for n, label in labels.items()}
    lead = next((named[name] for name in _LEADS if name in named), None)
    start = named.get("forecast_reference_time")
    if lead is None or "valid_time" in labels:
        return {}
    # With no standard name, and a dimension apart from the lead's, `time` is the start.
    if "time" in named:
        time = named["time"]
        if start is not None or "standard_name" in time.attrs or not set(lead.dims) - {*time.dims}:
            return {}
        start = time
    unit, second = units.parse(lead.attrs.get("units", "hours")), units.parse("seconds")
    if (
        start is None
        or start.dtype.kind != "M"
        or not (unit and second and units.conversion(unit, second))
    ):
        return {}
    seconds = np.round(units.convert(lead.values.astype(float), unit, second))
    return {"valid_time": start + xr.Variable(lead.dims, np.asarray(seconds).astype("m8[s]"))}


def _valid_time(labels: dict[str, xr.Variable]) -> str | None:
    def rank(name: str) -> tuple[bool, ...]:
        standard = labels[name].attrs.get("standard_name")
        reference = standard == "forecast_reference_time" or "ref" in name.lower()
        return name != "valid_time", standard != "time", reference, not labels[name].dims

    dated = [n for n, v in labels.items() if v.dtype.kind == "M" or _is_dated_text(v)]
    return min(dated, key=rank, default=None)


def _is_dated_text(label: xr.Variable) -> bool:
    return label.dtype.kind == "O" and str(label.values.flat[0])[10:11] == "T"


def selection(
    dataset: xr.Dataset,
    name: str,
    others: list[str],
    request: FieldRequest,
    notes: Notes,
) -> tuple[dict[str, list[int]], Any]:
    """The positions wanted along each of the other dimensions, and the time that they are of."""
    if empty := [d for d in others if not dataset.sizes[d]]:
        raise InputError(f"{name} is empty along {empty[0]}.")
    labels = _labels(dataset, name, others)
    valid = _valid_time(labels)
    along = [own for own, label in labels.items() if label.dims]
    select = {}
    for word, value in request.select.items():
        single = word in labels and word not in along
        if not (single and matches(pd.Series(labels[word].values.ravel()), value).any()):
            vague = key(word) in ("time", "validtime") and word not in along and valid
            select[vague or label_meant(word, along or list(labels), name)] = value
    # Dimensions that one label runs along, as a valid time does, are chosen together.
    groups = [[d] for d in others]
    for label in labels.values():
        linked = [group for group in groups if set(group) & set(label.dims)]
        groups = [g for g in groups if g not in linked] + [sum(linked, [])] * bool(linked)  # noqa: RUF017
    index: dict[str, list[int]] = {}
    choices: dict[str, pd.Series] = {}
    when = None
    for group in [*groups, []]:
        sizes = {d: dataset.sizes[d] for d in group}
        own = {
            n: v
            for n, v in labels.items()
            if set(v.dims) <= {*group} and bool(v.dims) == bool(group)
        }
        table = pd.DataFrame(
            {n: v.set_dims(sizes).values.ravel() for n, v in own.items()},
            range(math.prod(sizes.values())),
        )
        wanted = {label: value for label, value in select.items() if label in own}
        rows, undecided = narrowed(table, wanted, valid, request.time, notes)
        choices |= {label: rows[label] for label in undecided}
        rows = rows if undecided or "mean" in wanted.values() else rows[:1]
        places = np.unravel_index(rows.index, tuple(sizes.values())) if group else ()
        index |= {d: np.unique(at).tolist() for d, at in zip(group, places, strict=True)}
        if not undecided and np.prod([len(index[d]) for d in group]) != len(rows):
            raise InputError(
                f"{listed(wanted)} pick no regular block of {listed(group)} to average: some of "
                "its fields are missing. Give `select` one value for each of those."
            )
        if valid in own and rows[valid].nunique() == 1 and rows[valid].dtype.kind == "M":
            when = rows[valid].iloc[0]
    if choices:
        raise undecided_error(choices, request)
    return index, when
