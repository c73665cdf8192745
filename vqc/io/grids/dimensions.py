"""The times, levels and members of a dataset's field, and the part of them that is wanted."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vqc.errors import InputError
from vqc.io import times, units
from vqc.io.columns import key, listed
from vqc.io.grids.choosing import Request, label_meant, matches, narrowed, undecided_error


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
    standard = {label.attrs.get("standard_name"): label for label in labels.values()}
    start, lead = standard.get("forecast_reference_time"), standard.get("forecast_period")
    if start is not None and lead is not None and not {"time", "valid_time"} & {*standard}:
        unit, hour = units.parse(lead.attrs.get("units", "hours")), units.parse("hours")
        if start.dtype.kind == "M" and unit and hour and "valid_time" not in labels:
            seconds = np.round(3600 * units.convert(lead.values.astype(float), unit, hour))
            labels["valid_time"] = start + xr.Variable(lead.dims, seconds.astype("m8[s]"))
    return labels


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
    request: Request,
    notes: list[str],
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
                f"{listed(wanted)} pick no regular block of {listed(group)} to average."
            )
        if valid in own and rows[valid].nunique() == 1 and rows[valid].dtype.kind == "M":
            when = rows[valid].iloc[0]
    if choices:
        raise undecided_error(choices)
    return index, when
