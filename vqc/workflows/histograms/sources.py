"""Histograms from whatever the user has: values, a row for each bin, a wide table or an array."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Note, Notes
from vqc._core.progress import Progress
from vqc._core.records import rows_of
from vqc.errors import InputError
from vqc.histograms.binning import check_binning
from vqc.io import columns, roles
from vqc.io.columns import as_list
from vqc.io.formats.counts import CountArray, read_counts, read_edges
from vqc.io.table import Reading
from vqc.workflows.exclusions import reasons_to_leave_out
from vqc.workflows.groups import Groups
from vqc.workflows.histograms.binned import ROLES, gather_counts, unused_variances
from vqc.workflows.histograms.counting import count_values
from vqc.workflows.histograms.wide import read_wide
from vqc.workflows.tables import EachTable, TableLike, file_name


@dataclass(frozen=True)
class Binning:
    """The options that say what the histograms are, as `fit_shapes` describes them."""

    value: str | None
    by: str | Sequence[str]
    bin_width: float | None
    range: tuple[float, float] | None
    counts: bool
    wide: bool
    edges: Any
    weight: str | None = None
    any_shape: bool = False  # not only a peak, on even bins
    axes: int = 1

    def recorded(self) -> dict[str, Any]:
        names = ("bin_width", "range", "counts", "wide", "weight")
        edges = self.edges if isinstance(self.edges, str | None) else repr(self.edges)[:200]
        return {name: getattr(self, name) or None for name in names} | {"edges": edges}


class Histograms(NamedTuple):
    """A batch of histograms, with a row for each in the order of `keys`."""

    keys: pd.DataFrame
    counts: np.ndarray
    variances: np.ndarray | None
    edges: tuple[np.ndarray, ...]
    ragged: bool  # NaN means that there is no such bin, not that its count is unknown
    moments: tuple[np.ndarray, ...]  # the number, mean and sd of a table's values; for arrays, ()
    value: str | None
    unit: str | None


def read_histograms(
    sources: list[TableLike],
    binning: Binning,
    notes: Notes,
    progress: Progress,
    reading: Reading,
) -> Histograms:
    check_binning(binning.bin_width, binning.range)
    arrays = [_array(source, binning, reading) for source in sources]
    found = [array for array in arrays if array is not None]
    if found or binning.counts:
        for name in ("bin_width", "weight"):
            if getattr(binning, name):
                raise InputError(f"`{name}` cannot apply to counts, whose bins are already made.")
    if not found:
        if binning.edges is not None or binning.axes > 1:
            raise InputError(
                "`edges`, and shapes of two axes, are for counts in a .npy or netCDF array; "
                "`edges` also for a `wide` table. To bin values, use `bin_width` and `range`."
            )
        return _from_tables(sources, binning, notes, progress, reading)
    if len(found) < len(sources):
        raise InputError("Some of the files are arrays of counts, and others are not.")
    return _joined(found, sources, binning, notes)


def _array(source: TableLike, binning: Binning, reading: Reading) -> CountArray | None:
    by = as_list(binning.by)
    if binning.wide:
        if binning.axes > 1 or binning.value:
            raise InputError("A `wide` table has one axis, and takes no `value`.")
        return read_wide(source, by, binning.edges is not None, reading)
    if isinstance(source, pd.DataFrame) or not Path(source).is_file():  # a pipe is read once
        return None
    # Otherwise a netCDF file is read as a table, whose rows `by` and `where` can sort.
    whole = not (by or reading) and (
        (binning.counts or not binning.value)
        if binning.any_shape
        else not (binning.counts or binning.value)
    )
    array = read_counts(source, binning.value, binning.axes, whole, binning.edges is not None)
    if array is not None and (by or reading):
        option = "by" if by else next(iter(reading))
        raise InputError(f"{source} is an array, so `{option}` cannot apply to it.")
    return array


def _joined(
    arrays: list[CountArray], sources: list[TableLike], binning: Binning, notes: Notes
) -> Histograms:
    first = arrays[0]
    notes += [note for array in arrays for note in array.notes]
    for array, source in zip(arrays[1:], sources[1:], strict=True):
        same = array.counts.shape[1:] == first.counts.shape[1:]
        same = same and all(np.all(a == b) for a, b in zip(array.edges, first.edges, strict=True))
        if not same or (array.variances is None) != (first.variances is None):
            raise InputError(
                f"{file_name(source)} has other bins than the first file. Fit it apart."
            )
    counts, variances, keys = first.counts, first.variances, first.keys
    if len(arrays) > 1:
        names = [file_name(source) or str(k) for k, source in enumerate(sources)]
        keys = pd.concat([x.keys for x in arrays], keys=names, names=["source_file", None])
        keys = keys.reset_index(level=0).reset_index(drop=True)
        counts = np.concatenate([x.counts for x in arrays])
        variances = None if variances is None else np.concatenate([x.variances for x in arrays])
    bins, given = counts.shape[1:], binning.edges
    if given is not None:
        each = list(given) if len(bins) > 1 and isinstance(given, list | tuple) else [given]
        if len(each) != len(bins):
            raise InputError(f"The histograms have {len(bins)} axes, so give `edges` for each.")
        edges = tuple(_told_edges(*pair) for pair in zip(each, bins, strict=True))
    else:
        if any(axis is None for axis in first.edges):
            notes.add(
                "no_edges", "The file has no edges, so bins are 1 wide from 0. Or give `edges`."
            )
        pairs = zip(first.edges, bins, strict=True)
        edges = tuple(np.arange(size + 1.0) if axis is None else axis for axis, size in pairs)
    unit = roles.one_unit(x.unit for x in arrays)
    return Histograms(keys, counts, variances, edges, False, (), binning.value, unit)


def _told_edges(told: Any, bins: int) -> np.ndarray:
    """Read edges that were given: all, or the first and last; as numbers, as text or in a file."""
    if isinstance(told, str | os.PathLike):
        try:
            told = [float(word) for word in str(told).replace(":", ",").split(",")]
        except ValueError:
            told = read_edges(told)
    edges = np.atleast_1d(np.asarray(told, float))
    if edges.shape == (2,):
        return np.linspace(edges[0], edges[1], bins + 1)
    if edges.shape[-1] != bins + 1:
        raise InputError(
            f"There are {bins} bins, so `edges` needs {bins + 1} numbers, or the first and the "
            f"last. It has {edges.shape[-1]}."
        )
    return edges


def _from_tables(
    sources: list[TableLike],
    binning: Binning,
    notes: Notes,
    progress: Progress,
    reading: Reading,
) -> Histograms:
    groups, units = Groups(binning.by), set()
    usual = "value" if "value" in (reading.get("columns") or {}) else "omb"
    value = binning.value or (None if binning.counts else usual)
    each = EachTable(sources, ROLES if binning.counts else {}, notes, progress, reading)

    def checked_tables(function: Callable[[pd.DataFrame, int], Any]) -> Iterator[Any]:
        def inspected(table: pd.DataFrame, number: int) -> Any:
            unit, doubts = _inspect(table, groups.by, value)
            if binning.counts and not binning.any_shape:
                doubts += unused_variances(table)
            used = [value and roles.find(table, value)]
            reasons = reasons_to_leave_out(table, used, doubts, binned=binning.counts)
            table = table if (kept := reasons == "").all() else table[kept]
            return function(table, number), unit, doubts

        for result, stated, doubts in each.map(inspected, value):
            units.add(stated)
            notes.extend(doubts)
            yield result

    if value and not binning.counts:
        counted = count_values(
            checked_tables,
            value,
            groups,
            binning.bin_width,
            binning.range,
            notes,
            binning.weight,
            binning.any_shape,
        )
    else:
        counted = gather_counts(checked_tables, value, groups, binning.range, binning.any_shape)
    keys = groups.keys()
    order = keys.index.to_numpy()
    counts, variances, edges, *moments = rows_of(counted, order)
    return Histograms(
        keys.reset_index(drop=True),
        counts,
        variances,
        (edges,),
        True,
        tuple(moments),
        value,
        roles.one_unit(units),
    )


def _inspect(
    table: pd.DataFrame, by: list[str], value: str | None
) -> tuple[str | None, list[Note]]:
    """Return the values' unit, and notes on groups that mix what should be apart."""
    keys, notes = list(dict.fromkeys(roles.find(table, name) for name in by)), list[Note]()
    for name in ("variable", "channel"):
        if name in table and name not in keys:
            groups = table.groupby(keys or np.zeros(len(table)), dropna=False)
            if groups[name].nunique().max() > 1:
                sentence = (
                    f"Several {name}s are fitted together. To separate them, add `by={name!r}`."
                )
                notes.append(Note("mixed_groups", sentence, column=name))
    # Groups of different variables may well have different units.
    if not value or {"variable", "unit", "units"} & set(map(columns.key, keys)):
        return None, notes
    return roles.unit_of(table, roles.find(table, value)), notes
