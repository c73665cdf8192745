"""JEDI's IODA files, with old (nlocs, snake_case) or new (Location, camelCase) names.

A variable in a group `DerivedX` overshadows its namesake in `X` (IODA's `ObsSpace::loadVar`). Each
outer loop saves `hofx`, `EffectiveQC` and `EffectiveError` with its number (OOPS's
`Observer::finalize`): the first is at the background, and the last at the analysis.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io import netcdf
from vqc.io.cells import HUGE
from vqc.io.columns import key
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.netcdf import spread
from vqc.io.source import check_rows

_NO_WEIGHT = 1e8
_METADATA = {
    "latitude": "lat",
    "longitude": "lon",
    "datetime": "time",
    "stationid": "station",
    "stationidentification": "station",
    "stationelevation": "elevation",
    "airpressure": "pressure",
    "pressure": "pressure",
}

Groups = dict[str, dict[str, Any]]


def is_ioda(dataset: Any) -> bool:
    return "ObsValue" in _groups(dataset)


def read_ioda(dataset: Any) -> pd.DataFrame:
    groups = _groups(dataset)
    if not groups["ObsValue"]:
        raise InputError("this IODA file has no variable in ObsValue.")
    check_rows(sum(variable.size for variable in groups["ObsValue"].values()))
    parts = [_read_variable(dataset, groups, name) for name in groups["ObsValue"]]
    table = pd.concat(parts, ignore_index=True)
    original = groups.get("OriginalObsValue", {})
    found = {
        netcdf.attribute(variable, "units")
        or netcdf.attribute(original.get(name, variable), "units")
        for name, variable in groups["ObsValue"].items()
    }
    unit = found.pop() if len(found) == 1 else None
    units = dict.fromkeys(["value", "omb", "oma", "obs_sd"] * bool(unit), unit)
    for name, variable in groups.get("MetaData", {}).items():
        if _METADATA.get(key(name)) == "pressure":
            units["pressure"] = netcdf.attribute(variable, "units") or "Pa"
    facts = Metadata(table)
    facts.format, facts.units = "IODA", units
    return table


def _groups(dataset: Any) -> Groups:
    groups = {name: dict(group.variables) for name, group in dataset.groups.items()}
    for name, variable in dataset.variables.items():  # the first IODA wrote name@Group
        if "@" in name:
            own, group = name.split("@", 1)
            groups.setdefault(group, {})[own] = variable
    for derived in [name for name in groups if name.startswith("Derived")]:
        group = derived.removeprefix("Derived")
        plain = groups.get(group, {})
        groups[group] = plain | groups[derived]
        groups[f"Original{group}"] = {n: v for n, v in plain.items() if n in groups[derived]}
    return groups


def _read_variable(dataset: Any, groups: Groups, name: str) -> pd.DataFrame:
    observed = groups["ObsValue"][name]
    sizes = dict(zip(observed.dimensions, observed.shape, strict=True))

    def column(variable: Any) -> np.ndarray | None:
        own = netcdf.dimensions(variable)
        fits = own and set(own) <= set(sizes)
        return spread(netcdf.values(variable), own, sizes) if fits else None

    columns: dict[str, Any] = {}
    for own, variable in groups.get("MetaData", {}).items():
        if (data := column(variable)) is not None:
            tidy = _METADATA.get(key(own), own)
            taken = tidy in columns or tidy in groups
            columns[f"MetaData/{own}" if taken else tidy] = data
    for group, variables in groups.items():
        if name in variables and group != "MetaData":
            columns[group] = column(variables[name])
    location, *others = sizes
    columns["profile"] = spread(np.arange(sizes[location]), (location,), sizes)
    if others:
        columns["channel"] = spread(_channels(dataset, groups, others[0]), (others[0],), sizes)
    table = pd.DataFrame(columns).rename(columns={"ObsValue": "value", "ObsType": "type"})
    table["variable"] = name
    _add_departures(table)
    return table


def _channels(dataset: Any, groups: Groups, dimension: str) -> np.ndarray:
    numbers = groups.get("MetaData", {}).get("sensorChannelNumber")
    for variable in (dataset.variables.get(dimension), numbers):
        if variable is not None and variable.dimensions == (dimension,):
            labels = netcdf.values(variable)
            if not pd.isna(labels).any() and len(set(labels)) == len(labels):
                return labels.astype(int)
    raise InputError(f"this IODA file does not number its {dimension} dimension.")


def _add_departures(table: pd.DataFrame) -> None:
    def first(*names: str) -> pd.Series | None:
        return next((table[name] for name in names if name in table), None)

    def by_loop(group: str) -> list[str]:
        """The group's numbered copies, from the last outer loop back."""
        numbered = [name for name in table if re.fullmatch(rf"{group}\d+", name)]
        return sorted(numbered, key=lambda name: -int(name.removeprefix(group)))

    value = table["value"].where(table["value"].abs() < HUGE)
    model = first("hofx", "hofx0", "GsiHofXBc")
    if "ombg" in table:
        table["omb"] = table.pop("ombg").where(value.notna())
    elif model is not None:
        table["omb"] = value - model.where(model.abs() < HUGE)
    if "oman" in table:
        table["oma"] = table.pop("oman").where(value.notna())
    elif len(loops := by_loop("hofx")) > 1:
        table["oma"] = value - table[loops[0]].where(table[loops[0]].abs() < HUGE)
    if (sd := first(*by_loop("EffectiveError"), "EffectiveError", "ObsError")) is not None:
        table["obs_sd"] = sd.where((sd > 0) & (sd < _NO_WEIGHT))
    if (flag := first(*by_loop("EffectiveQC"), "EffectiveQC", "GsiEffectiveQC")) is not None:
        table["used"] = (flag == 0) & value.notna()
