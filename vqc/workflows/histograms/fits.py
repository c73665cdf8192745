"""The robust mean and spread of each group of values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from vqc._processes import shared_out, shares
from vqc._pytree import record
from vqc.errors import InputError
from vqc.histograms.barwell.fit import HistogramFit, fit_histograms
from vqc.histograms.barwell.settings import FitSettings, FitStatus
from vqc.histograms.binning import check_binning
from vqc.io import columns
from vqc.io.table import Reading
from vqc.workflows.arithmetic import computing
from vqc.workflows.groups import Groups
from vqc.workflows.histograms.counting import count_values, gather_counts
from vqc.workflows.tables import (
    EachTable,
    Progress,
    TableLike,
    file_name,
    provenance,
    several,
)

_IN_THE_VALUES_UNIT = ("mean", "sd", "range")  # words in a column's name
_POOR = 5
_COARSE = 0.75


@record
class GroupFits:
    """`table` has a row for each group. `counts`, `edges` and `fit` follow its rows."""

    table: pd.DataFrame
    counts: np.ndarray
    edges: np.ndarray
    fit: HistogramFit
    summary: dict[str, Any]


def fit_groups(
    tables: TableLike | Sequence[TableLike],
    value: str | None = None,
    by: str | Sequence[str] = (),
    *,
    bin_width: float | None = None,
    range: tuple[float, float] | None = None,
    counts: bool = False,
    adapt_range: bool = True,
    settings: FitSettings | None = None,
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> GroupFits:
    """Fit a Gaussian and a floor of gross errors to the histogram of each group's values.

    Args:
        tables: Files or DataFrames, which are held one at a time.
        value: The column to fit; `omb` by default. With `counts`, that of the bins' centres.
        by: The columns whose values make the groups.
        bin_width: By default, each group has bins that suit its spread and its rounding.
        range: Fit nothing outside it.
        counts: The rows are bins, with a `count` and a `centre` or a `left` edge.
        progress: Called with the stage, the work done and the work in all.
        reading: Options of `io.read_table`.
    """
    sources, settings = several(tables), settings or FitSettings()
    check_binning(bin_width, range)
    if counts and bin_width:
        raise InputError("`bin_width` cannot apply to `counts`, whose bins are already made.")
    report = progress or (lambda *_: None)
    notes: list[str] = []
    groups, units = Groups(by), set()
    value = value or (None if counts else "omb")
    each = EachTable(sources, notes, report, reading)

    def checked_tables(function: Callable[[pd.DataFrame, int], Any]) -> Iterator[Any]:
        def inspected(table: pd.DataFrame, number: int) -> Any:
            return function(table, number), *_inspect(table, groups.by, value)

        for result, stated, mixtures in each.map(inspected, value):
            units.add(stated)
            notes.extend(mixtures)
            yield result

    if value and not counts:
        counted = count_values(checked_tables, value, groups, bin_width, range, notes)
    else:
        counted = gather_counts(checked_tables, value, groups, range)
    unit = columns.one_unit(units)
    keys = groups.keys()
    order = keys.index.to_numpy()
    histograms, edges, n, plain_mean, plain_sd = (part[order] for part in counted)
    finished: list[int] = []

    def tick(count: int) -> None:
        finished.append(count)
        report("Fitting", sum(finished), len(order))

    # Similar counts of bins share a compilation.
    extra = ((0, 0), (0, -histograms.shape[1] % 32))
    longer = np.pad(histograms, extra, constant_values=np.nan)
    even = edges[:, :1] + np.diff(edges[:, [0, -1]]) / histograms.shape[1] * np.arange(
        longer.shape[1] + 1
    )

    def fit_some(rows: slice) -> HistogramFit:
        found = fit_histograms(
            longer[rows], even[rows], adapt_range, settings=settings, progress=tick
        )
        return jax.device_get(found)

    with computing():
        fit = jax.tree.map(lambda *x: np.concatenate(x), *shared_out(fit_some, shares(len(order))))
    names = {status.value: status.name.lower() for status in FitStatus}
    results = {
        "n": n.astype(np.int64) if (n % 1 == 0).all() else n,
        **{name: getattr(fit, name) for name in ("mean", "sd", "rho", "mean_se", "sd_se")},
        "range_min": fit.range_min,
        "range_max": fit.range_max,
        "plain_mean": plain_mean,
        "plain_sd": plain_sd,
        "reduced_chi_square": fit.reduced_chi_square,
        "status": pd.Series(fit.status).map(names).to_numpy(),
    }
    keys = keys.reset_index(drop=True).rename(columns={name: f"{name}_key" for name in results})
    table = keys.assign(**results)
    used: dict[str, Any] = {
        "files": list(filter(None, map(file_name, sources))),
        "value": value,
        "by": list(keys),
    }
    used |= {"bin_width": bin_width, "range": range, "counts": counts or None}
    record = provenance(
        used | {"adapt_range": adapt_range} | asdict(settings) | dict(reading), *sources
    )
    scaled = [name for name in results if set(name.split("_")) & set(_IN_THE_VALUES_UNIT)]
    table.attrs = {"units": dict.fromkeys(scaled if unit else [], unit), **record}
    statuses = {str(name): int(count) for name, count in table["status"].value_counts().items()}
    for name in statuses.keys() - {"converged"}:
        notes.append(f"{statuses[name]:,} {name}: {FitStatus[name.upper()].advice}")
    converged = table["status"] == "converged"
    if coarse := int((converged & (table["sd"] < _COARSE * (even[:, 1] - even[:, 0]))).sum()):
        notes.append(
            f"{coarse:,} converged fit(s) have an sd under {_COARSE} bins, so it depends on the "
            "tails and may be far out. Use finer bins, if the data have them."
        )
    if poor := int((converged & (table["reduced_chi_square"] > _POOR)).sum()):
        notes.append(
            f"{poor:,} converged fit(s) have a reduced_chi_square above {_POOR}, so a Gaussian "
            "and a floor describe them only roughly. Look at their plot."
        )
    summary = {
        "values": n.sum().round().astype(int).item(),
        "units": unit,
        "groups": len(table),
        "statuses": statuses,
    }
    return GroupFits(table, histograms, edges, fit, summary | {"notes": list(dict.fromkeys(notes))})


def _inspect(table: pd.DataFrame, by: list[str], value: str | None) -> tuple[str | None, list[str]]:
    """The values' unit, and notes on groups that mix what should be apart."""
    keys, notes = list(dict.fromkeys(columns.find(table, name) for name in by)), []
    for name in ("variable", "channel"):
        if name in table and name not in keys:
            groups = table.groupby(keys or np.zeros(len(table)), dropna=False)
            if groups[name].nunique().max() > 1:
                notes.append(
                    f"Several {name}s are fitted together. To part them, add `by={name!r}`."
                )
    # Groups of different variables may well have different units.
    if not value or {"variable", "unit", "units"} & set(map(columns.key, keys)):
        return None, notes
    return columns.unit_of(table, columns.find(table, value)), notes
