"""Whether a table's rows are one field, or several layers of one: times, levels or parameters.

A column makes layers if it splits the rows at each position into the same few, or runs through
much the same range at each, as a profile's pressure does. What is only measured differs more from
place to place than at one place, and follows no order.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import columns, times
from vqc.workflows.stations.quantities import is_measured

REPEATS = pd.Timedelta(minutes=95)  # reports from one place within this are of one time
_LONG_WINDOW = pd.Timedelta(hours=3)
_SPLIT_SHARE = 1 / 3  # of the rows
_RESULTS = ("value", "omb", "oma", "obs_sd", "used", "lat", "lon")


def check_one_field(
    table: pd.DataFrame, value: str, apart: Sequence[str], notes: list[str]
) -> None:
    """Refuse layers, and note repeats.

    Args:
        table: The usable rows.
        apart: Columns whose layers the job keeps apart, or was told to pool.
    """
    apart = [columns.find(table, name) for name in apart]
    for name in ("variable", "channel"):
        if name in table and name not in apart and table[name].nunique() > 1:
            raise _refusal(table, name, f"its rows are of several {name}s")
    place = _places(table, ["lat", "lon"], apart)
    if "station" in table and place.nunique() > 0.9 * len(table):  # a balloon drifts
        _refuse_layers(table, _places(table, ["station"], apart), ["pressure", "depth"], value)
    derived = table.attrs.get("derived", {})
    parts = derived.get("time", [])
    copies = [n for n, sources in derived.items() if len(sources) == 1]
    hidden = [*_RESULTS, value, *apart, *copies, *(parts if len(parts) > 1 else [])]
    first = [*table.attrs.get("layers", []), *(parts if len(parts) == 1 else []), "time"]
    names = [
        name for name in dict.fromkeys([*first, *table]) if name not in hidden or name == "time"
    ]
    _refuse_layers(table, place, [name for name in names if name not in apart], value)
    if repeats := int(place.duplicated().sum()):
        notes.append(
            f"{repeats:,} report(s) repeat a position, and are merged with the others there."
        )
    _note_mixtures(table, value, apart, notes)


def _places(table: pd.DataFrame, names: list[str], apart: list[str]) -> pd.Series:
    keys = [table[n].round(4) if n in ("lat", "lon") else table[n] for n in [*names, *apart]]
    return table.groupby(keys, dropna=False, sort=False).ngroup()


def _refuse_layers(table: pd.DataFrame, place: pd.Series, names: list[str], value: str) -> None:
    repeated = place.duplicated(keep=False)
    if repeated.mean() < _SPLIT_SHARE:
        return
    rows, place, least = table[repeated], place[repeated], _SPLIT_SHARE * len(table)
    stated, found = table.attrs.get("units", {}), []
    for name in (name for name in names if name in table and name != value):
        column = rows[name]
        if (when := times.as_times(column)) is not None:
            groups = when.groupby(place)
            if (groups.transform("max") - groups.transform("min") > REPEATS).sum() >= least:
                raise _refusal(table, name, f"column {name!r} holds several times at each position")
        elif not is_measured(name, stated.get(name)):
            split = column.groupby(place).transform("nunique") > 1
            if split.sum() >= max(least, 0.7 * len(rows)) and (
                _is_shared(column[split], place[split]) or _is_profile(column[split], place[split])
            ):
                found.append(name)
    if found:
        # A label before the columns that only follow from it, such as its unit.
        name = min(found, key=lambda name: columns.key(name) in ("unit", "units"))
        raise _refusal(table, name, f"column {name!r} splits the rows at each position into layers")


def _is_shared(column: pd.Series, place: pd.Series) -> bool:
    """Whether a typical layer is at most of the positions."""
    pairs = pd.DataFrame({"layer": column, "place": place}).dropna().drop_duplicates()
    reach = pairs.groupby("layer")["place"].transform("size")
    if place.nunique() == 1:  # nothing to compare with, so only a label counts
        return column.dtype.kind == "O" and len(pairs) < len(column) / 2
    return bool(reach.mean() > max(0.6 * place.nunique(), 1.5))


def _is_profile(column: pd.Series, place: pd.Series) -> bool:
    """Whether it rises, or falls, at each position, by more than the positions differ."""
    if column.dtype.kind not in "fiu" or len(column) < 3 * place.nunique():
        return False
    groups = column.astype(float).groupby(place)
    steps = np.sign(groups.diff().dropna())
    counter = column.is_unique and np.ptp(column) < 2 * len(column) and (column % 1 == 0).all()
    ordered = abs(steps.mean()) > 0.9 and not counter
    return bool(ordered and groups.var().mean() > np.nan_to_num(groups.mean().var()))


def _refusal(table: pd.DataFrame, name: str, cause: str) -> InputError:
    when = times.as_times(table[name])
    column = table[name].dropna() if when is None else when.dropna()
    counts = column.value_counts(sort=False)

    def written(layer: object) -> str:
        if isinstance(layer, pd.Timestamp):
            return layer.isoformat().removesuffix(":00")
        return f"{layer:.7g}" if isinstance(layer, float) else str(layer)

    remedy = f"`where='{name}={written(counts.idxmax())}'`"
    inexact = counts.max() < 0.25 * len(table.drop_duplicates(["lat", "lon"]))
    if inexact and column.dtype.kind != "O":
        last = column.quantile(0.05, "higher") if when is None else column.min() + REPEATS
        remedy = f"a range, such as `where='{name}<={written(last)}'`"
    unit = table.attrs.get("units", {}).get(name) if when is None else None
    layers = columns.listed(map(written, counts.index), 8) + (f" ({unit})" if unit else "")
    return InputError(
        f"{cause}: {layers}. They are not one field. Choose one with {remedy}, or take them "
        f"together with `pool={name!r}`."
    )


def _note_mixtures(table: pd.DataFrame, value: str, apart: list[str], notes: list[str]) -> None:
    """Times and levels that differ from one position to the next."""
    when = times.as_times(table["time"]) if "time" in table else None
    parts = table.attrs.get("derived", {}).get("time", [])
    if (
        when is not None
        and not {"time", *parts} & set(apart)
        and np.ptp(when.dropna()) > _LONG_WINDOW
    ):
        notes.append(
            f"Reports from {when.min()} to {when.max()} are analysed as one time. See `where`."
        )
    levels = [name for name in table if columns.stem(name) in ("pressure", "level", "depth")]
    for name in dict.fromkeys([*levels, *table.attrs.get("layers", [])]):
        if name in (value, *apart) or table[name].dtype.kind not in "fiu":
            continue
        column = table[name].dropna()
        few = (
            1 < column.nunique() <= max(len(column) / 3, 2)
            and np.ptp(column) > 0.05 * column.abs().max()
        )
        if few or (name == "pressure" and len(column) and column.max() > 2 * column.min() > 0):
            notes.append(
                f"Reports with {name} from {column.min():g} to {column.max():g} are analysed as "
                "one field. See `where`."
            )
