"""Named dimensions: how a result declares them, and the datasets and tables that follow."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Variables = dict[str, tuple[Sequence[str], Any]]  # each array's dimensions, and its values


class Dimensions(NamedTuple):
    names: tuple[str, ...]
    is_state: bool
    called: str | None
    keys: str | None


def dims(
    *names: str | EllipsisType, called: str | None = None, keys: str | None = None, **options: Any
) -> Any:
    """Declare a field of a result, with the dimensions that it has for one problem.

    Args:
        names: Such as "time", "observation". A last `...` stands for a state, of any structure.
        called: Its name in datasets and tables, if not the field's.
        keys: For a dict of arrays, the last dimension along which they are stacked.
        options: For `dataclasses.field`.
    """
    own = tuple(name for name in names if isinstance(name, str))
    declared = Dimensions(own, ... in names, called, keys)
    return dataclasses.field(metadata={"dimensions": declared}, **options)


def numbered(word: str, count: int) -> list[str]:
    """Name `count` axes: the word alone for one, or else word_0, word_1 and so on."""
    return [word] if count == 1 else [f"{word}_{axis}" for axis in range(count)]


def entry_names(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Name each entry of an array, such as "rates[0]", with its index."""
    return {name + "".join(f"[{i}]" for i in index): index for index in np.ndindex(shape)}


def by_part(name: str, parts: Mapping[str, np.ndarray], leading: Sequence[str]) -> Variables:
    """Label a state's arrays as `name_PART`, each with dimensions of its own."""
    variables: Variables = {}
    for part, array in parts.items():
        own = numbered(f"{part}_variable".lstrip("_"), array.ndim - len(leading))
        variables[f"{name}_{part}".rstrip("_")] = [*leading, *own], array
    return variables


def by_entry(
    name: str, parts: Mapping[str, np.ndarray], leading: Sequence[str], along: str
) -> Variables:
    """Join a state's arrays along one dimension, whose coordinate names each entry."""
    if not parts:
        return {}
    rank = len(leading)
    labels = [label for part, x in parts.items() for label in entry_names(part, x.shape[rank:])]
    joined = np.concatenate([x.reshape(*x.shape[:rank], -1) for x in parts.values()], axis=-1)
    return {along: ([along], labels), name: ([*leading, along], joined)}


def as_dataset(variables: Variables, coordinates: Collection[str] = ()) -> "xr.Dataset":
    """Copy the variables into a dataset. A state's dimensions are numbered from 0."""
    import xarray as xr

    dataset = xr.Dataset({name: (own, np.array(x)) for name, (own, x) in variables.items()})
    bare = [name for name in dataset.dims if "variable" in str(name) and name not in variables]
    dataset = dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in bare})
    return dataset.set_coords([name for name in coordinates if name in variables])


def as_table(variables: Variables, columns: Sequence[str]) -> "pd.DataFrame":
    """Tabulate some variables, with a row for each entry of the one with most dimensions."""
    import pandas as pd

    rows = max((variables[name][0] for name in columns), key=len)
    dataset = as_dataset({name: variables[name] for name in (*columns, *rows) if name in variables})
    if not rows:
        return pd.DataFrame({name: [array.item()] for name, array in dataset.items()})
    return dataset.to_dataframe(rows)
