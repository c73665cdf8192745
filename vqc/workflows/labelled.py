"""The core's results with named dimensions, for their `to_xarray` and `to_pandas`.

Problems that were solved under `vmap` have a first dimension, `batch`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vqc._core.arrays import is_traced
from vqc._core.records import PyTree, arrays_by_name
from vqc._core.shown import entry_names
from vqc.analysis.result import Analysis
from vqc.analysis.retrieval import Retrievals
from vqc.cycling.cycles import Cycles
from vqc.errors import InputError
from vqc.fields.analysis import FieldAnalysis
from vqc.minimisers.minimise import Result
from vqc.minimisers.status import status_words
from vqc.tuning.desroziers import Desroziers
from vqc.tuning.hollingsworth import HollingsworthLonnberg
from vqc.tuning.result import Estimates

Variables = dict[str, tuple[Sequence[str], Any]]

_VERDICTS = "omb", "oma", "p_gross", "weight"
_CYCLED_STATES = "analysis", "forecast", "analysis_sd", "smoothed"


def as_dataset(result: Any) -> xr.Dataset:
    require_known(result)
    variables = {name: (dims, np.array(x)) for name, (dims, x) in _variables(result).items()}
    dataset = xr.Dataset(variables)
    numbered = (name for name in dataset.dims if "variable" in str(name))
    dataset = dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in numbered})
    return dataset.set_coords([name for name in ("step", "term") if name in dataset])


def as_table(result: Any) -> pd.DataFrame:
    require_known(result)
    return _table(result)


def require_known(result: Any) -> None:
    if is_traced([value for name, value in vars(result).items() if not name.startswith("_")]):
        raise InputError("This result is being traced. Return it from jit, vmap or grad first.")


def _dims(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word}_{axis}" for axis in range(count)]


def _batch(result: Any, word: str = "batch", own_axes: int = 0) -> list[str]:
    return _dims(word, np.ndim(result.status) - own_axes)


def _along(result: Any, dims: Sequence[str], *names: str) -> Variables:
    """Those of these fields that the result has."""
    fields = {name: getattr(result, name, None) for name in names}
    return {name: (dims, array) for name, array in fields.items() if array is not None}


def _ending(result: Any, dims: Sequence[str]) -> Variables:
    words = status_words(result.status)
    return {"status": (dims, words)} | _along(result, dims, "iterations")


def _state(name: str, tree: PyTree, leading: Sequence[str]) -> Variables:
    """A state that is one array is called `name`. The parts of any other are `name_PART`."""
    variables: Variables = {}
    for part, array in arrays_by_name(tree, "").items():
        own = _dims(f"{part}_variable".lstrip("_"), array.ndim - len(leading))
        variables[f"{name}_{part}".rstrip("_")] = [*leading, *own], array
    return variables


def _terms(terms: dict[str, Any], dims: Sequence[str]) -> Variables:
    costs = np.stack(list(terms.values()), axis=-1)
    return {"cost_term": (["cost_term"], list(terms)), "term_cost": ([*dims, "cost_term"], costs)}


@functools.singledispatch
def _variables(result: Any) -> Variables:
    raise TypeError(f"A {type(result).__name__} has no labelled form.")


@_variables.register
def _of_minimum(result: Result) -> Variables:
    batch = _batch(result)
    found = _state("state", result.state, batch) | _along(result, batch, "cost")
    if result.history is not None:
        kept = int(np.max(result.iterations)) + 1
        for name, values in vars(result.history).items():
            found[f"{name}_history"] = [*batch, "iteration"], np.asarray(values)[..., :kept]
    return found | _ending(result, batch)


@_variables.register
def _of_analysis(result: Analysis) -> Variables:
    batch, shape = _batch(result), np.shape(result.status)
    found = _of_minimum(result) | _terms(result.terms, batch)
    found |= _state("model_error", result.model_error, [*batch, "error_step"])
    found |= _state("members", result.members, [*batch, "member"])
    if not (terms := result.observations):
        return found
    for name in _VERDICTS:
        flat = [np.reshape(getattr(each, name), (*shape, -1)) for each in terms.values()]
        found[name] = [*batch, "observation"], np.concatenate(flat, axis=-1)
    return found | {"term": (["observation"], np.repeat(list(terms), [x.shape[-1] for x in flat]))}


@_variables.register
def _of_cycles(result: Cycles) -> Variables:
    batch = _batch(result, own_axes=1)
    times, cycles = [*batch, "time"], [*batch, "cycle"]
    found: Variables = {} if result.times is None else {"step": (times, result.times)}
    for name in _CYCLED_STATES:
        found |= _state(name, getattr(result, name), times)
    return (
        found
        | _state("members", result.members, [*times, "member"])
        | _along(result, [*times, "observation"], "omb", "oma", "p_gross", "omb_sd")
        | _along(result, times, "crps")
        | _along(result, [*times, "rank"], "ranks")
        | _along(result, cycles, "count", "consistency", "spread", "inflation", "log_evidence")
        | _terms(result.terms, cycles)
        | _ending(result, cycles)
    )


@_variables.register
def _of_tuning(result: Estimates) -> Variables:
    batch, shape = _batch(result), np.shape(result.status)
    columns = result._columns()
    shapes = {name: array.shape[len(batch) :] for name, array in columns["estimate"].items()}
    names = [label for name, own in shapes.items() for label in entry_names(name, own)]
    found: Variables = {"parameter": (["parameter"], names)}
    for title, arrays in columns.items():
        flat = [np.reshape(arrays[name], (*shape, -1)) for name in shapes]
        found[title] = [*batch, "parameter"], np.concatenate(flat, axis=-1)
    return found | _along(result, batch, "log_likelihood", "log_evidence") | _ending(result, batch)


@_variables.register
def _of_field(result: FieldAnalysis) -> Variables:
    places = {f"x{k}": (["observation"], x) for k, x in enumerate(np.asarray(result.points).T)}
    return places | _along(result, ["observation"], "obs_sd", *_VERDICTS) | _ending(result, [])


@_variables.register
def _of_retrievals(result: Retrievals) -> Variables:
    rows = [*_batch(result, own_axes=1), "profile"]
    return (
        _along(result, [*rows, "variable"], "state", "sd")
        | _along(result, [*rows, "variable", "other_variable"], "covariance", "averaging_kernel")
        | _along(result, [*rows, "channel"], "omb", "oma")
        | _along(result, rows, "degrees_of_freedom", "chi_square", "channels", "p_gross")
        | _ending(result, rows)
    )


@_variables.register
def _of_diagnosis(result: Desroziers) -> Variables:
    matrices = "covariance", "standard_error", "correlation", "background_covariance", "counts"
    sds = _along(result, ["channel"], "sd", "background_sd", "screened")
    return sds | _along(result, ["channel", "other_channel"], *matrices)


@_variables.register
def _of_binned_covariances(result: HollingsworthLonnberg) -> Variables:
    return _along(result, ["distance"], "distance", "covariance", "semivariance", "pairs")


def _rows(result: Any, *without: str) -> pd.DataFrame:
    """What is left of the dataset `without` some dimensions, which may be a single row."""
    dataset = as_dataset(result).drop_dims(without, errors="ignore")
    if not dataset.dims:
        return pd.DataFrame({name: [array.item()] for name, array in dataset.items()})
    widest = max(dataset.data_vars.values(), key=lambda array: array.ndim)
    return dataset.to_dataframe(widest.dims)


def _entries(states: dict[str, PyTree], leading: dict[str, int]) -> xr.Dataset:
    """States side by side, with every entry along the one dimension `variable`."""
    dataset = xr.Dataset()
    for title, tree in states.items():
        if arrays := arrays_by_name(tree, "state"):
            names = (entry_names(name, x.shape[len(leading) :]) for name, x in arrays.items())
            flat = [x.reshape(*leading.values(), -1) for x in arrays.values()]
            dataset[title] = [*leading, "variable"], np.concatenate(flat, axis=-1)
            dataset["variable"] = [label for each in names for label in each]
    return dataset


@functools.singledispatch
def _table(result: Any) -> pd.DataFrame:
    others = "other_channel", "other_variable"
    return _rows(result, *others, *["channel"] * isinstance(result, Retrievals))


@_table.register
def _table_of_minimum(result: Result) -> pd.DataFrame:
    batch = dict(zip(_batch(result), np.shape(result.status), strict=True))
    entries = _entries({"state": result.state}, batch).assign(_ending(result, list(batch)))
    return entries[["state", "status"]].to_dataframe([*batch, "variable"])


@_table.register
def _table_of_analysis(result: Analysis) -> pd.DataFrame:
    if not result.observations:
        raise InputError("This analysis has no observations to list. Use to_xarray.")
    return as_dataset(result)[list(_VERDICTS)].to_dataframe([*_batch(result), "observation"])


@_table.register
def _table_of_cycles(result: Cycles) -> pd.DataFrame:
    dims = [*_batch(result, own_axes=1), "time"]
    leading = dict(zip(dims, np.shape(result.omb), strict=False))
    entries = _entries({name: getattr(result, name) for name in _CYCLED_STATES}, leading)
    if result.times is not None:
        entries = entries.assign_coords(step=(dims, np.asarray(result.times)))
    return entries.to_dataframe([*dims, "variable"])
