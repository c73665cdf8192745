"""Histograms that are stored as arrays: a .npy file, or a netCDF variable."""

import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Note, Notes
from vqc.errors import InputError
from vqc.io import columns, netcdf
from vqc.io.source import PathLike, Source, damage_reported, opened
from vqc.io.text.decoding import as_utf8

COUNTS = ("count", "counts", "frequency", "freq", "n")
VARIANCES = ("variance", "variances", "sumw2")
_ARRAYS = (*COUNTS[:4], "histogram", "histograms", "hist")


class CountArray(NamedTuple):
    counts: np.ndarray  # with a row for each histogram
    variances: np.ndarray | None
    edges: tuple[np.ndarray | None, ...]  # for each axis, if the file says
    keys: pd.DataFrame
    unit: str | None
    notes: list[Note]


def read_counts(
    path: PathLike, variable: str | None, axes: int, netcdf_too: bool, told_edges: bool
) -> CountArray | None:
    """Read an array of counts, or None if the file is not one. A .npy file is only mapped."""
    with opened(path) as source:
        if source.kind == "npy":
            return _from_npy(source, axes)
        if source.kind != "netcdf" or not netcdf_too:
            return None
        with netcdf.open_netcdf(source) as dataset:
            return _from_netcdf(dataset, variable, axes, told_edges)


def read_edges(path: PathLike) -> np.ndarray:
    """Read bin edges from a .npy file, or from text that holds nothing but the numbers."""
    with opened(path) as source:
        if source.kind == "npy":
            return np.asarray(_loaded(source), float)
        text = as_utf8(source.read(), None, Notes()).decode()
        try:
            return np.array(text.replace(",", " ").split(), float)
        except ValueError:
            raise InputError("edges must be a .npy array, or text with only numbers.") from None


def edges_about(centres: np.ndarray, notes: list[Note]) -> np.ndarray:
    gaps = np.diff(centres := np.asarray(centres, float))
    if not gaps.size or not (gaps > 0).all():
        raise InputError("the bins' centres must be two or more, and in order.")
    if np.abs(gaps - gaps.mean()).max() <= 0.02 * gaps.mean():  # as if printed to few places
        edges = centres[0] + gaps.mean() * (np.arange(len(centres) + 1) - 0.5)
        return np.where(np.abs(edges) < 1e-9 * gaps.mean(), 0, edges)
    steps = gaps / gaps.min()
    if np.abs(steps - steps.round()).max() <= 0.02 and np.median(steps) < 1.5:
        low, high = centres[steps.argmax() :][:2]
        raise InputError(
            f"bins are missing between {low:g} and {high:g}. Put them back, blank if their counts "
            "are not known; or if the bins are uneven, give `edges`."
        )
    notes.append(
        Note(
            "uneven_centres",
            "The bins' centres are uneven, so edges are put halfway between. Or give `edges`.",
        )
    )
    return np.append(centres[0] - gaps[0] / 2, centres + np.append(gaps, gaps[-1]) / 2)


def _loaded(source: Source) -> np.ndarray:
    with damage_reported(".npy"):
        mapped = source.content is None
        array = np.load(source.path, "r") if mapped else np.load(io.BytesIO(source.read()))
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"it must hold real numbers, but has {array.size} of type {array.dtype}.")
    return array


def _from_npy(source: Source, axes: int) -> CountArray:
    counts = _loaded(source)
    batch = _batch_of(counts.shape, axes)
    names = ["histogram"] if len(batch) == 1 else [f"index_{k}" for k in range(len(batch))]
    keys = _keys({name: np.arange(size) for name, size in zip(names, batch, strict=True)})
    return CountArray(
        counts.reshape(-1, *counts.shape[-axes:]), None, (None,) * axes, keys, None, []
    )


def _batch_of(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    if len(shape) < axes:
        raise InputError(f"the shape has {axes} axes, but the counts have shape {shape}.")
    return shape[:-axes]


def _keys(labels: dict[str, np.ndarray]) -> pd.DataFrame:
    grids = np.meshgrid(*labels.values(), indexing="ij")
    return pd.DataFrame(
        dict(zip(labels, map(np.ravel, grids), strict=True)) or None, None if labels else [0]
    )


def _from_netcdf(
    dataset: Any, wanted: str | None, axes: int, told_edges: bool
) -> CountArray | None:
    by_key = {columns.key(name): each for name, each in dataset.variables.items()}
    names = [columns.key(wanted)] if wanted else _ARRAYS
    if (variable := next((by_key[name] for name in names if name in by_key), None)) is None:
        return None
    notes: list[Note] = []
    dimensions = list(variable.dimensions)
    stated = {name: _stated_edges(dataset, name, variable) for name in dimensions}
    if len(dimensions) < 2 and not any(
        stated[x] is not None or x in dataset.variables for x in stated
    ):
        return None  # a column of a table
    _batch_of(variable.shape, axes)
    # The bins are last, unless the file marks other dimensions as bins.
    dimensions.sort(key=lambda name: ("bin" in name.lower(), stated[name] is not None))
    notes.append(
        Note(
            "bin_dimensions", f"The bins are taken to run along {' and '.join(dimensions[-axes:])}."
        )
    )

    def rows(each: Any) -> np.ndarray:
        values = netcdf.values(each).transpose([each.dimensions.index(x) for x in dimensions])
        if values.dtype.kind not in "fiu":
            raise InputError(f"{each.name} holds no numbers.")
        turned = [k for k in range(-axes, 0) if falls(dimensions[k])]
        return np.flip(values, tuple(turned)).reshape(-1, *values.shape[-axes:])

    def labels(name: str) -> np.ndarray | None:
        own = dataset.variables.get(name)
        return netcdf.values(own) if own is not None and netcdf.dimensions(own) == (name,) else None

    def falls(name: str) -> bool:
        places = labels(name) if stated[name] is None else stated[name]
        return places is not None and places.dtype.kind in "fiu" and places[0] > places[-1]

    def edges(name: str) -> np.ndarray | None:
        order = slice(None, None, -1 if falls(name) else 1)
        if (given := stated[name]) is not None:
            return given[order]
        if told_edges or (centres := labels(name)) is None:
            return None
        if centres.dtype.kind not in "fiu":
            raise InputError(f"the bins run along {name}, whose values are not numbers.")
        return edges_about(centres[order], notes)

    own = [columns.key(variable.name) + word for word in VARIANCES]
    spread = next((by_key[name] for name in (*own, *VARIANCES) if name in by_key), None)
    if spread is not None and set(spread.dimensions) != set(dimensions):
        raise InputError(f"{spread.name} must have the dimensions of {variable.name}.")
    if spread is not None:
        sentence = f"The counts are weighted, with the variances in {spread.name}."
        notes.append(Note("weighted_counts", sentence))
    sizes = {name: np.arange(len(dataset.dimensions[name])) for name in dimensions[:-axes]}
    keys = _keys(
        {name: x if (given := labels(name)) is None else given for name, x in sizes.items()}
    )
    axis = dataset.variables.get(dimensions[-1])
    return CountArray(
        rows(variable),
        None if spread is None else rows(spread),
        tuple(map(edges, dimensions[-axes:])),
        keys,
        None if axis is None else netcdf.attribute(axis, "units"),
        notes,
    )


def _stated_edges(dataset: Any, dimension: str, counts: Any) -> np.ndarray | None:
    """A dimension's bin edges, from CF's bounds or from a variable that is one longer."""
    variables, size = dataset.variables, len(dataset.dimensions[dimension])
    bounds = netcdf.attribute(variables[dimension], "bounds") if dimension in variables else None
    if bounds in variables and " since " not in str(
        netcdf.attribute(variables[dimension], "units")
    ):
        pairs = netcdf.values(variables[bounds])
        if pairs.shape == (size, 2) and np.allclose(pairs[1:, 0], pairs[:-1, 1], 1e-6, 0):
            return np.append(pairs[:, 0], pairs[-1, 1])
    stem = columns.key(dimension).replace("bins", "").replace("bin", "")
    fitting = [n for n, x in variables.items() if "edge" in n.lower() and x.shape == (size + 1,)]
    named = [n for n in fitting if stem and stem in columns.key(n).replace("edge", "")]
    # With no telling name, only the likeliest dimension of that length may claim them.
    same = [x for x, n in zip(counts.dimensions, counts.shape, strict=True) if n == size]
    claims = len(fitting) == 1 and dimension == sorted(same, key=lambda x: "bin" in x.lower())[-1]
    return netcdf.values(variables[(named or fitting)[0]]) if named or claims else None
