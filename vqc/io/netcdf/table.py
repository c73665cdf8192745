"""Observations in netCDF: CF's discrete sampling geometries (its chapter 9), and looser files.

A row is one sample. It takes the values of its station, profile or trajectory through a shared
dimension or, in a ragged file, through a count or an index. Argo's and MADIS's files are such
arrays too.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io.columns import key, listed
from vqc.io.flags import declared_bad
from vqc.io.libraries import pd, xr
from vqc.io.metadata import Metadata
from vqc.io.netcdf import cf
from vqc.io.roles import tidy_name
from vqc.io.source import check_rows
from vqc.io.versions import UNIT_OUTSIDE_CF

Axes = tuple[Any, ...]
Parents = dict[Any, tuple[Any, np.ndarray]]  # a dimension's parent, and each element's index in it

_IDENTIFIERS = {"timeseries_id": "station", "trajectory_id": "station", "profile_id": "profile"}
_GEOMETRY = ("node_coordinates", "node_count", "part_node_count", "interior_ring")
_RAGGED = ("sample_dimension", "instance_dimension")
_LEVEL = re.compile(r"(?i)z|p|pres|dep(th|h)|height|alt(itude)?|wave(length|number)s?|freq(uency)?")
_SAMPLES = re.compile(
    r"(?i)^(?!.*(cloud|sky)).*(lev|chan|time|obs|depth|sample)"
)  # in a dimension's name
_OBSERVATION_TIME = re.compile(r"(?i)time_?obs|obs(ervation)?_?time")


def read_netcdf_table(file: Any, value: str | None, others: list[str]) -> pd.DataFrame:
    """Read the samples of a job's `value`, if it has one, with the `others` that the user names."""
    from vqc.io.netcdf.dataset import as_dataset  # which loads xarray

    dataset = as_dataset(file)
    parents = _parents(dataset)
    dataset = dataset.drop_vars(_structural(dataset), errors="ignore")
    roles = cf.roles(dataset)
    by_key = {key(str(name)): str(name) for name in dataset.variables}
    asked = [x if x in dataset.variables else by_key.get(key(x)) for x in (value or "", *others)]
    axes = _row_axes(dataset, roles, parents, {*filter(None, asked)}, asked[0] is not None)
    shape = [dataset.sizes[name] for name in axes]
    check_rows(int(np.prod(shape, dtype=float)))
    index = dict(zip(axes, np.indices(shape, sparse=True), strict=True))
    for child in _lineage(axes, parents):
        if child in parents:
            index[parents[child][0]] = parents[child][1][index[child]]

    columns, units, skipped = {}, {}, []
    for name in [name for name in file.variables if name in dataset.variables]:
        variable = dataset.variables[name]
        if not set(variable.dims) <= set(index):
            skipped += [name] * bool(variable.size)
            continue
        values = np.asarray(variable.values[tuple(index[d] for d in variable.dims)])
        values = values.astype(bool) if variable.attrs.get("dtype") == "bool" else values
        columns[str(name)] = np.broadcast_to(values, shape).ravel()
        unit = variable.attrs.get("units", variable.attrs.get(UNIT_OUTSIDE_CF))
        if values.dtype.kind in "fiu" and unit:
            units[str(name)] = str(unit)
    facts = Metadata(table := pd.DataFrame(columns))
    notes = facts.notes
    if skipped:
        sentence = f"Skipped {listed(skipped, 8)}: not along {listed(axes)}."
        notes.add("skipped_variables", sentence + " To read one, give `columns={'value': NAME}`.")
    for name, unit in units.items():
        if " since " in unit:
            notes.add(
                "times_as_numbers", f"Left {name} as numbers: {unit!r} is no time that CF defines."
            )
    feature = str(dataset.attrs.get("featureType", "point"))
    facts.units, facts.named = units, _named_by_role(dataset, roles, table)
    facts.format = "netCDF" if feature == "point" else f"netCDF ({feature})"
    for name in table:
        for flag in _referred_to(dataset.variables[name], "ancillary_variables"):
            if flag in table and (
                codes := declared_bad(dataset.variables[flag].attrs, table[flag])
            ):
                facts.bad_flags.setdefault(name, {})[flag] = codes
    if "profile" in feature.lower() and len(axes) > 1 and "profile" not in {*facts.named, *table}:
        table["profile"] = np.arange(len(table)) // shape[-1]
    if "PLATFORM_NUMBER" in table and "JULD" in table:
        _describe_argo(table)
    return table[~_is_padding(table, dataset, axes, feature, index)].reset_index(drop=True)


def _parents(dataset: xr.Dataset) -> Parents:
    parents = {}
    for name, variable in dataset.variables.items():
        samples, instances = (variable.attrs.get(each) for each in _RAGGED)
        if not (samples or instances):
            continue
        numbers, size = variable.values, dataset.sizes.get(samples or instances, -1)
        if samples:
            counts = np.nan_to_num(numbers).astype(np.int64)
            if (counts < 0).any() or not 0 <= counts.sum() <= size:
                raise InputError(f"{name} counts {counts.sum():,} samples, and there are {size:,}.")
            owner = np.repeat(np.arange(len(counts) + 1), [*counts, size - counts.sum()])
            parents[samples] = variable.dims[0], np.where(owner < len(counts), owner, -1)
        else:
            if ((numbers < 0) | (numbers >= size)).any():
                raise InputError(f"{name} points outside the {size:,} of {instances}.")
            parents[variable.dims[0]] = instances, np.nan_to_num(numbers, nan=-1).astype(np.int64)
    return parents


def _lineage(axes: Axes, parents: Parents) -> list[Any]:
    """These dimensions, then their parents, then theirs."""
    found = list(axes)
    for child in found:
        if child in parents and parents[child][0] not in found:
            found.append(parents[child][0])
    return found


def _structural(dataset: xr.Dataset) -> list[Any]:
    """Variables that describe others: bounds, polygons, projections and ragged counts."""
    names: list[Any] = []
    for name, variable in dataset.variables.items():
        names += _referred_to(variable, "bounds", *_GEOMETRY)
        stem = re.sub("_(bnds|bounds)$", "", str(name))  # which many files do not declare
        bounds = stem != name and stem in dataset.variables and variable.ndim > dataset[stem].ndim
        if bounds or {"grid_mapping_name", "geometry_type", *_RAGGED} & set(variable.attrs):
            names.append(name)
    return names


def _referred_to(variable: xr.Variable, *attributes: str) -> list[str]:
    return [word for name in attributes for word in cf.words(variable.attrs.get(name, ""))]


def _is_check_of(name: str, other: str) -> bool:
    """Whether one variable is the quality flag of another, as temperatureQCD of temperature."""
    return name.startswith(other) and bool(re.match("(?i)_?(qc|ic|flag)", name[len(other) :]))


def _is_physical(variable: xr.Variable) -> bool:
    """Whether it holds quantities. Whole numbers with no unit are codes or counters."""
    kind = variable.encoding["dtype"].kind
    return kind == "f" or (kind in "iu" and "units" in variable.attrs)


def _row_axes(
    dataset: xr.Dataset,
    roles: dict[str, list[str]],
    parents: Parents,
    asked: set[str],
    has_value: bool,
) -> Axes:
    """The dimensions along which the most variables can be spread.

    Minor variables must not multiply the rows. So if something is measured without a dimension, it
    makes rows only if enough is measured along it too: anything, along places and times; a fair
    part, along a vertical coordinate; most, along what only looks like levels. Others, such as
    MADIS's cloud layers and checks, then make none.

    Args:
        asked: The variables that the user names, which the rows must reach.
        has_value: The job's values are among those, and must not be repeated.
    """
    variables = {str(name): v for name, v in dataset.variables.items()}
    shapes = [variable.dims for variable in variables.values()]
    labelled = {name for name, v in variables.items() if v.dims == (name,)}
    vertical = {*roles["vertical"], *roles["Z"], *filter(_LEVEL.fullmatch, variables)}
    placing = {name for names in roles.values() for name in names} - vertical
    placing |= {n for n, v in variables.items() if v.dtype.kind == "M"}
    placing |= {n for n in variables if tidy_name(n) not in (None, "value", "omb")}
    placing |= labelled if "vqc_format_version" in dataset.attrs else set()
    ancillary = {n for v in variables.values() for n in _referred_to(v, "ancillary_variables")}
    ancillary |= {name for name in variables for other in variables if _is_check_of(name, other)}
    others = placing | vertical | labelled | ancillary
    numbers = [v for n, v in variables.items() if v.dtype.kind in "fiu" and n not in others]
    measured = [variable.dims for variable in numbers]
    physical = [{*v.dims} for v in list(filter(_is_physical, numbers)) or numbers]
    feature = str(dataset.attrs.get("featureType", "point")).lower()
    declared, of_profiles = feature != "point", "profile" in feature

    def share_needed(dimension: Any) -> float:
        """How much must be measured along it, for each variable that is measured without it."""
        along = {name for name, variable in variables.items() if dimension in variable.dims}
        if along & placing or (along & vertical and of_profiles):
            return 0
        if along & vertical:
            return 0.4
        label = variables[dimension] if dimension in labelled else None
        named = _SAMPLES.search(str(dimension)) or (label is not None and _is_physical(label))
        return 1 if named or of_profiles else np.inf

    def is_sampled(axes: Axes) -> bool:
        rivals = ((d, physical.count({*axes} - {d})) for d in axes if len(axes) > 1)
        along = physical.count({*axes})
        return all(along > share_needed(d) * without for d, without in rivals if without)

    def merit(axes: Axes) -> tuple[int, ...]:
        reach = set(_lineage(axes, parents))
        held = {name for name, variable in variables.items() if set(variable.dims) <= reach}
        placed, wanted = bool(held & {*roles["latitude"]}), len(asked & held)
        filled = all(dataset.sizes[d] for d in axes) and (axes in measured or not declared)
        rows = math.prod(dataset.sizes[d] for d in axes) if has_value else 0
        return placed and filled, wanted, -rows, is_sampled(axes), len(held), len(axes)

    axes = max(dict.fromkeys(filter(None, shapes)), key=merit, default=())
    if not axes:
        raise InputError("it holds no variable along a dimension, and is no GSI or IODA file.")
    return axes


def _named_by_role(
    dataset: xr.Dataset, roles: dict[str, list[str]], table: pd.DataFrame
) -> dict[str, str]:
    """The column that CF's attributes give each tidy name."""
    times = [name for name in table if table[name].dtype.kind == "M"]
    observed = [name for name in times if _OBSERVATION_TIME.fullmatch(name)]
    observed += [name for name in times if name in roles["time"] or len(times) == 1]
    candidates = {"lat": roles["latitude"], "lon": roles["longitude"], "time": observed}
    for name, variable in dataset.variables.items():
        if tidy := _IDENTIFIERS.get(str(variable.attrs.get("cf_role"))):
            candidates[tidy] = [str(name)]
    present = {
        tidy: [name for name in names if name in table] for tidy, names in candidates.items()
    }
    return {tidy: names[0] for tidy, names in present.items() if names}


def _describe_argo(table: pd.DataFrame) -> None:
    facts = Metadata(table)
    facts.format = "Argo"
    facts.named |= {"station": "PLATFORM_NUMBER", "time": "JULD"}
    if any(name.endswith("_ADJUSTED") and table[name].notna().any() for name in facts.units):
        facts.notes.add(
            "argo_adjusted", "Argo's calibrated values are in the columns that end in _ADJUSTED."
        )


def _is_padding(
    table: pd.DataFrame, dataset: xr.Dataset, axes: Axes, feature: str, index: dict[Any, Any]
) -> np.ndarray:
    """Rows that only fill out a shorter profile or series, or that belong to none."""
    shape = [dataset.sizes[name] for name in axes]
    unowned = [np.broadcast_to(each < 0, shape).ravel() for each in index.values()]
    padding = np.any(unowned, axis=0)
    if feature == "point" or len(axes) < 2:
        return padding
    if any(axes[-1:] == v.dims and v.dtype.kind in "Mf" for v in dataset.variables.values()):
        return padding  # every feature has the same times or levels, so a gap is a missing value
    samples = [n for n, v in dataset.variables.items() if v.dims == axes and v.dtype.kind != "O"]
    return padding | table[samples].isna().all(axis=1).to_numpy()
