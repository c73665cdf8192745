"""Whether a table's rows are one field, or several layers of one: times, levels or parameters.

A column makes layers if it splits the rows at each position into the same few, or nearly the same,
as a profile's pressure does. What is only measured differs more from place to place than at one
place. Rows that a time tells apart by minutes are repeats, unless a level or a label does too.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import columns, roles, times
from vqc.io.metadata import Metadata
from vqc.workflows.stations.reports.quantities import is_measured

REPEATS = pd.Timedelta(minutes=95)  # reports from one place within this are of one time
_LONG_WINDOW = pd.Timedelta(hours=3)
SPLIT_SHARE = 1 / 3  # of the rows
_LEVEL = re.compile(r"pres|level|^p?lev|lvl|depth|height|altitude")
_SERIAL = re.compile(r"id$|index|number|^(n|no|nr|row|record|column\d+)$|^unnamed")
_RESULTS = ("value", "omb", "oma", "obs_sd", "used", "lat", "lon")


def check_one_field(
    table: pd.DataFrame,
    positions: np.ndarray,
    value: str,
    apart: Sequence[str],
    notes: Notes,
    cases: str | None = None,
) -> None:
    """Refuse layers, and note repeats.

    Args:
        table: The usable rows.
        positions: A number for each row's.
        apart: Columns whose layers the job keeps apart, or was told to pool.
        cases: The one of those that parts the rows into independent fields.
    """
    apart = [roles.find(table, name) for name in apart]
    for name in ("variable", "channel"):
        if name in table and name not in apart and table[name].nunique() > 1:
            raise _refusal(table, positions, name, f"its rows are of several {name}s")
    place = _places(table, pd.Series(positions, table.index), apart)
    if "station" in table and place.nunique() > 0.9 * len(table):  # a balloon drifts
        _refuse_layers(table, _places(table, table["station"], apart), ["pressure", "depth"], value)
    derived = Metadata(table).derived
    parts = derived.get("time", [])
    copies = [n for n, sources in derived.items() if len(sources) == 1]
    hidden = [*_RESULTS, value, *apart, *copies, *(parts if len(parts) > 1 else [])]
    first = [*Metadata(table).layers, *(parts if len(parts) == 1 else []), "time"]
    names = [
        name for name in dict.fromkeys([*first, *table]) if name not in hidden or name == "time"
    ]
    _refuse_layers(table, place, [name for name in names if name not in apart], value)
    if repeats := int(place.duplicated().sum()):
        notes.add(
            "repeated_positions",
            f"{repeats:,} report(s) repeat a position, and are merged with the others there.",
            count=repeats,
        )
    case = table[roles.find(table, cases)] if cases else pd.Series(0, table.index)
    _note_mixtures(table, pd.Series(pd.factorize(case)[0], table.index), value, apart, notes)


def _places(table: pd.DataFrame, site: pd.Series, apart: list[str]) -> pd.Series:
    return table.groupby([site, *(table[n] for n in apart)], dropna=False, sort=False).ngroup()


def _refuse_layers(table: pd.DataFrame, place: pd.Series, names: list[str], value: str) -> None:
    repeated = place.duplicated(keep=False)
    if repeated.mean() < SPLIT_SHARE:
        return
    sites = place.to_numpy()
    rows, place, least = table[repeated], place[repeated], SPLIT_SHARE * len(table)
    stated, found, repeats = Metadata(table).units, [], False
    clocks = {name: times.clock(rows[name]) for name in names if name in table and name != value}
    for name, when in clocks.items():
        if when is not None and not repeats:
            groups = when.groupby(place)
            if (groups.transform("max") - groups.transform("min") > REPEATS).sum() >= least:
                cause = f"column {name!r} holds several times at each position"
                raise _refusal(table, sites, name, cause)
            repeats = (groups.transform("nunique") == groups.transform("size")).mean() > 0.8
    for name in (name for name, when in clocks.items() if when is None):
        column = rows[name]
        if column.dtype.kind in "fiu" and is_measured(name, stated.get(name)):
            continue
        split = column.groupby(place).transform("nunique") > 1
        if split.sum() < max(least, 0.7 * len(rows)):
            continue
        column, there = column[split], place[split]
        if _is_level(column, there) or (
            _is_shared(column, there) and _parts_the_values(rows[value][split], there)
            if repeats
            else _is_shared(column, there) or _is_nearly_shared(column, there)
        ):
            found.append(name)
    if found:
        # A label before the columns that only follow from it, such as its unit.
        name = min(found, key=lambda name: columns.key(name) in ("unit", "units"))
        cause = f"column {name!r} splits the rows at each position into layers"
        raise _refusal(table, sites, name, cause)


def _is_shared(column: pd.Series, place: pd.Series) -> bool:
    """Whether a typical layer is at most of the positions."""
    pairs = pd.DataFrame({"layer": column, "place": place}).dropna().drop_duplicates()
    reach = pairs.groupby("layer")["place"].transform("size")
    if place.nunique() == 1:  # nothing to compare with, so only a label counts
        return column.dtype.kind == "O" and len(pairs) < len(column) / 2
    return bool(reach.mean() > max(0.6 * place.nunique(), 1.5))


def _is_nearly_shared(column: pd.Series, place: pd.Series) -> bool:
    """Whether its lowest values agree between positions, and its next lowest, and so on."""
    if column.dtype.kind not in "fiu" or _SERIAL.search(columns.key(str(column.name))):
        return False
    groups = column.astype(float).groupby(place)
    scatter = column - column.groupby(groups.rank(method="first")).transform("mean")
    ordered = abs(np.sign(groups.diff()).mean()) > 0.9
    few = groups.size().median() <= 4
    alike = place.nunique() > 2 and scatter.var() < 0.02 * column.var()
    return bool((alike and (few or ordered)) or (ordered and not few and _varies_locally(groups)))


def _is_level(column: pd.Series, place: pd.Series) -> bool:
    """Whether it is named as a level, and changes at one position by more than weather would."""
    if column.dtype.kind not in "fiu" or not _LEVEL.search(columns.stem(str(column.name))):
        return False
    groups = column.astype(float).groupby(place)
    change = ((groups.max() - groups.min()) / column.abs().groupby(place).max()).median()
    return bool(change > 0.03 and _varies_locally(groups))


def _varies_locally(groups: Any) -> bool:
    return bool(groups.var().mean() > np.nan_to_num(groups.mean().var()))


def _parts_the_values(values: pd.Series, place: pd.Series) -> bool:
    """Whether those at one position differ by far more than repeats would."""
    numbers = pd.to_numeric(values, errors="coerce")
    groups = numbers.groupby(place)
    change = (groups.max() - groups.min()).median()
    return bool(change > max(3 * groups.mean().std(), numbers.abs().mean(), 5))


def _refusal(table: pd.DataFrame, sites: np.ndarray, name: str, cause: str) -> InputError:
    when = times.as_times(table[name])
    column = table[name].dropna() if when is None else when.dropna()
    counts = column.value_counts(sort=False)

    def written(layer: object) -> str:
        if isinstance(layer, pd.Timestamp):
            return layer.isoformat().removesuffix(":00")
        return f"{layer:.7g}" if isinstance(layer, float) else str(layer)

    remedy = f"`where='{name}={written(counts.idxmax())}'`"
    inexact = counts.max() < 0.5 * len(np.unique(sites))
    if (inexact or (when is None and len(counts) > 50)) and column.dtype.kind != "O":
        lowest = column.groupby(pd.Series(sites, table.index)).min()
        last = lowest.quantile(0.9, "higher") if when is None else column.min() + REPEATS
        remedy = f"a range, such as `where='{name}<={written(last)}'`"
    unit = Metadata(table).units.get(name) if when is None else None
    layers = columns.listed(map(written, counts.index), 8) + (f" ({unit})" if unit else "")
    return InputError(
        f"{cause}: {layers}. They are not one field. Choose one with {remedy}, or take them "
        f"together with `pool={name!r}`."
        + " Or, to analyse every time, give the points of `at` a column of times."
        * (when is not None and "time" in table)
    )


def _note_mixtures(
    table: pd.DataFrame, case: pd.Series, value: str, apart: list[str], notes: Notes
) -> None:
    """Note times and levels that differ from one position to the next, within a case."""

    def in_widest_case(column: pd.Series) -> pd.Series:
        groups = (column := column.dropna()).groupby(case)
        spans = groups.max() - groups.min()
        return column[case[column.index] == spans.idxmax()] if len(column) else column

    when = times.of_rows(table)
    when = None if when is None else in_widest_case(when)
    parts = Metadata(table).derived.get("time", [])
    if (
        when is not None
        and not {"time", *parts} & set(apart)
        and when.max() - when.min() > _LONG_WINDOW
    ):
        notes.add(
            "mixed_times",
            f"Reports from {when.min()} to {when.max()} are analysed as one time. To keep only "
            "some, select them with `where`.",
            first=when.min(),
            last=when.max(),
        )
    levels = [name for name in table if columns.stem(name) in ("pressure", "level", "depth")]
    for name in dict.fromkeys([*levels, *Metadata(table).layers]):
        if name in (value, *apart) or table[name].dtype.kind not in "fiu":
            continue
        column = in_widest_case(table[name])
        few = (
            1 < column.nunique() <= max(len(column) / 3, 2)
            and np.ptp(column) > 0.05 * column.abs().max()
        )
        if few or (name == "pressure" and len(column) and column.max() > 2 * column.min() > 0):
            notes.add(
                "mixed_levels",
                f"Reports with {name} from {column.min():g} to {column.max():g} are analysed as "
                "one field. To keep one level, select it with `where`.",
                name=name,
            )
