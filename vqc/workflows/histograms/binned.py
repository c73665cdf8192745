"""Ready-made histograms, from a table with a row for each bin."""

import numpy as np
import pandas as pd

from vqc._core.notes import Note
from vqc.errors import InputError
from vqc.histograms.binning import Bins, centred_within
from vqc.io import cells, columns, roles
from vqc.io.formats.counts import COUNTS, VARIANCES
from vqc.io.metadata import Metadata
from vqc.io.roles import Role
from vqc.workflows.groups import Groups
from vqc.workflows.histograms.counting import Counted, Tables, moments_of

ROLES = {
    "count": Role(" ".join(COUNTS)),
    "left": Role("left binleft lower binlower low lo binmin binstart edge"),
    "centre": Role("centre center bincentre bincenter mid bin value omb x"),
    "right": Role("right binright upper binupper high hi binmax binend"),
    "variance": Role(" ".join(VARIANCES)),
    "error": Role("error errors err counterror uncertainty sigma"),
}


def gather_counts(
    tables: Tables,
    value: str | None,
    groups: Groups,
    limits: tuple[float, float] | None,
    any_shape: bool,
) -> Counted:
    """Gather rows of (keys, bin, count). Those of one bin add, and a bin not listed is empty."""
    total, lefts = None, set()
    for keys, rows, left in tables(lambda table, _: _bin_rows(table, value, groups, any_shape)):
        rows = rows.assign(group=groups.adopt(keys)[rows["group"]])
        lefts.add(left)
        if total is not None and set(total) != set(rows):
            raise InputError("Only some of the files give variances, or right edges.")
        rows = rows if total is None else pd.concat([total, rows])
        total = rows.groupby(
            [x for x in ("group", "place", "right") if x in rows], as_index=False
        ).sum()
    assert total is not None
    if len(lefts) > 1:
        raise InputError("Some files give the bins' centres, and others their left edges.")
    if "right" in total:
        return _between_edges(total, len(groups))
    place, group, size = total["place"].to_numpy(), total["group"].to_numpy(), len(groups)
    places = total.groupby("group")["place"]
    lowest = places.min().to_numpy()
    width = _widths(places.diff().groupby(group).min().to_numpy(), places.max().to_numpy() - lowest)
    index = (place - lowest[group]) / width[group]
    if (uneven := np.abs(index - np.round(index)) > 0.02).any():
        raise InputError(
            f"The bins are uneven: {place[uneven][0]:g} is no whole number of widths "
            f"({width[group[uneven][0]]:g}) from the first. List each histogram apart, with `by`."
            + " Or give each bin's `left` and `right` edges."
            * any_shape
        )
    sizes = np.zeros(size, int)
    np.maximum.at(sizes, group, np.round(index).astype(int) + 1)
    origin = lowest - (0 if lefts.pop() else width / 2)
    bins = Bins(origin, width, sizes, 0 * width).checked()
    counts = bins.count([])
    np.add.at(counts, (group, np.round(index).astype(int)), total["count"].to_numpy())
    variances = None
    if "variance" in total:
        variances = bins.count([])
        np.add.at(variances, (group, np.round(index).astype(int)), total["variance"].to_numpy())
    moments = moments_of(counts, bins.edges)
    if limits:
        counts[~centred_within(bins.edges, limits)] = np.nan
    return Counted(counts, variances, bins.edges, *moments)


def _between_edges(rows: pd.DataFrame, size: int) -> Counted:
    """Gather bins of any widths. The rows are in order of group and left edge."""
    ends = pd.concat(
        [rows[["group", x]].set_axis(["group", "edge"], axis=1) for x in ("place", "right")]
    )
    number = ends.groupby("group")["edge"].rank(method="dense").to_numpy(int) - 1
    first, last = number.reshape(2, -1)
    for k in np.flatnonzero(last != first + 1)[:1]:
        raise InputError(
            f"The bin from {rows['place'][k]:g} to {rows['right'][k]:g} is backwards, or overlaps "
            "another. List each histogram apart, with `by`."
        )
    edges = np.full((size, number.max() + 1), np.nan)
    edges[ends["group"], number] = ends["edge"]
    sums = {name: 0 * edges[:, 1:] for name in ("count", "variance") if name in rows}
    for name, each in sums.items():
        each[rows["group"], first] = rows[name]
    return Counted(sums["count"], sums.get("variance"), edges, *moments_of(sums["count"], edges))


def unused_variances(table: pd.DataFrame) -> list[Note]:
    """Note the columns of errors, which Barwell's fit does not use."""
    return [
        Note(
            "unused_variances",
            f"The column {name!r} is not used. If the counts are weighted, the errors are wrong: "
            "use `shape='gaussian+flat'` instead.",
            column=name,
        )
        for role in ("variance", "error")
        for name in roles.candidates(table, role, ROLES[role])
    ]


def _widths(least_gap: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Find the bins' width from their whole extent, which rounding disturbs least."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(extent / np.round(extent / least_gap), nan=1.0)


def _bin_rows(
    table: pd.DataFrame, value: str | None, groups: Groups, any_shape: bool
) -> tuple[pd.DataFrame, pd.DataFrame, bool]:
    keys, numbers = groups.within(table)
    named, own = Metadata(table).named, roles.resolve(table, ROLES, keys)
    if value:
        place = roles.find(table, value)
        is_left = place == named.get("left") or (
            place != named.get("centre") and ROLES["left"].rank(place) is not None
        )
    else:
        is_left = "left" in own and ("left" in named or "centre" not in named)
        place = own.get("left" if is_left else "centre", "")
    if lacking := [role for role, x in (("count", own.get("count")), ("centre", place)) if not x]:
        roles.refuse_lack(table, *lacking)
    rows = pd.DataFrame({"group": numbers}, table.index)
    found = {"place": place, "count": own["count"]}
    spread = "error" if "error" in named or "variance" not in own else "variance"
    if any_shape and own.get(spread, place) != place:
        found["variance"] = own[spread]
    if any_shape and is_left and "right" in own:
        found["right"] = own["right"]
    unsigned = "variance" if "variance" in found else "count"
    for name, column in found.items():
        rows[name] = cells.numbers(table, column)
        if (bad := ~np.isfinite(rows[name]) | ((rows[name] < 0) & (name == unsigned))).any():
            fault = "missing or negative" if name == unsigned else "missing or infinite"
            raise InputError(f"{columns.place(table, bad.idxmax())}: {column} is {fault}.")
    if "variance" in found and spread == "error":
        rows["variance"] **= 2
    return keys, rows, is_left
