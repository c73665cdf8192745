"""Histograms counted from tables of raw values."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.histograms.binning import Bins, spanning_bins
from vqc.io import cells, columns, roles
from vqc.workflows.groups import Groups

_SAMPLE = 2000  # values of each group, from which its bins are chosen

Tables = Callable[[Callable[[pd.DataFrame, int], Any]], Iterator[Any]]  # maps a function over them


class Counted(NamedTuple):
    counts: np.ndarray
    variances: np.ndarray | None
    edges: np.ndarray
    n: np.ndarray
    plain_mean: np.ndarray
    plain_sd: np.ndarray


def count_values(
    tables: Tables,
    value: str,
    groups: Groups,
    width: float | None,
    limits: tuple[float, float] | None,
    notes: Notes,
    weight: str | None,
    any_shape: bool,
) -> Counted:
    """Count the values in two passes, a table at a time. The first chooses bins from a sample."""

    def values(table: pd.DataFrame, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = cells.numbers(table, roles.find(table, value))
        return numbers[np.isfinite(numbers)], group[np.isfinite(numbers)]

    def fewer(sample: pd.DataFrame) -> pd.DataFrame:
        if any_shape:  # its bins run between the extremes
            each = (sample := sample.reset_index(drop=True)).groupby("group")["value"]
            sample.loc[[*each.idxmin(), *each.idxmax()], "lot"] = -1
        return sample.sort_values("lot").groupby("group").head(_SAMPLE)

    def draw(table: pd.DataFrame, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        keys, local = groups.within(table)
        numbers, own = values(table, local)
        lots = np.random.default_rng(number).random(len(own))
        return keys, fewer(pd.DataFrame({"value": numbers, "group": own, "lot": lots}))

    sample = pd.DataFrame({"value": [], "group": np.zeros(0, int), "lot": []})
    for keys, drawn in tables(draw):
        sample = fewer(pd.concat([sample, drawn.assign(group=groups.adopt(keys)[drawn["group"]])]))
    if sample.empty:
        raise InputError(f"Every value of {value} is missing.")
    size = len(groups)
    # The last entry makes sure that groups with no values have bins too.
    chosen = np.append(sample["value"], np.nan), np.append(sample["group"], size - 1)
    choose = spanning_bins if any_shape else Bins.choose
    bins = choose(chosen[0], chosen[1], width=width, limits=limits)
    if combed := int(bins.combed.sum()):
        notes.add(
            "combed_bins",
            f"{combed:,} group(s) are rounded to a step, such as "
            f"{bins.quantum[bins.combed][0]:g}, that the bin width is no multiple of. Some bins "
            "then hold more possible values than others, and that comb distorts the fit. Use a "
            "multiple, or leave `bin_width` out.",
        )
    # Sums about a typical value lose nothing to cancellation.
    centre = sample.groupby("group")["value"].median().reindex(range(size)).to_numpy()

    def count(table: pd.DataFrame, _: int) -> tuple[np.ndarray, list[np.ndarray]]:
        numbers, own = values(table, groups.number(table))
        moments = [np.bincount(own, (numbers - centre[own]) ** power, size) for power in range(3)]
        weights = [] if weight is None else [_weights(table, weight, value)]
        powers = [None, *weights, *(x**2 for x in weights)]
        return np.stack([bins.count(numbers, own, each) for each in powers]), moments

    counts, sums = np.stack([bins.count([])] * (3 if weight else 1)), np.zeros((3, size))
    for more, moments in tables(count):
        counts += more
        sums += moments
    # Two of each group are its extremes.
    outside = sums[0] - np.nansum(counts[0], axis=1)
    if any_shape and not limits and (outside > 2 + 0.02 * sums[0]).any():
        notes.add(
            "values_outside_bins",
            f"{outside.sum():,.0f} value(s) lie outside the bins. To choose, give `range`.",
        )
    weighted, variances = counts[1:] if weight else (counts[0], None)
    return Counted(weighted, variances, bins.edges, *_moments(sums, centre))


def _weights(table: pd.DataFrame, weight: str, value: str) -> np.ndarray:
    """Return the weights of the values that are present."""
    weights, values = (cells.numbers(table, roles.find(table, name)) for name in (weight, value))
    for row in table.index[np.isfinite(values) & ~np.isfinite(weights)][:1]:
        raise InputError(f"{columns.place(table, row)}: {weight} is missing.")
    return weights[np.isfinite(values)]


def moments_of(counts: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the number, mean and sd of the values in each histogram."""
    offsets = (edges[:, 1:] + edges[:, :-1]) / 2 - edges[:, :1]
    sums = np.array([np.nansum(counts * offsets**k, axis=1) for k in range(3)])
    return _moments(sums, edges[:, 0])


def _moments(sums: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n, first, second = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        return n, centre + first / n, np.sqrt(np.maximum(second / n - (first / n) ** 2, 0))
