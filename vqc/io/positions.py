"""Positions from a second table, joined by station."""

import pandas as pd

from vqc.errors import InputError
from vqc.io import columns


def add_positions(table: pd.DataFrame, stations: pd.DataFrame, path: str) -> None:
    """Give each row the position of its station, and that station's other columns, in place."""
    if not {"lat", "lon"} <= set(stations):
        raise InputError(
            f"`positions` needs a latitude and a longitude, and {path} has "
            f"{columns.listed(stations)}."
        )
    ours, theirs = _keys(table, stations, path)
    wanted, known = _labels(table[ours]), _labels(stations[theirs])
    if not wanted.dropna().isin(known).all():  # a spreadsheet drops leading zeros
        loose = [labels.str.lstrip("0").str.casefold() for labels in (wanted, known)]
        if loose[0].nunique() == wanted.nunique() and loose[1].nunique() == known.nunique():
            wanted, known = loose
    stations = stations.set_axis(known)[known.isin(wanted.dropna()).to_numpy()]
    if stations.empty:
        raise InputError(f"no {ours} is in {path}, which has {columns.listed(known.dropna(), 5)}.")
    places = stations.filter(["lat", "lon", "elevation"]).groupby(level=0).nunique().max(axis=1)
    if (places > 1).any():
        name = stations[theirs][stations.index == places.idxmax()].iloc[0]
        raise InputError(f"{path} gives {ours} {name} several positions. Keep one.")
    joined = stations.groupby(level=0).first().reindex(wanted).set_axis(table.index)
    attrs, others = table.attrs, stations.attrs
    for name in joined.columns.drop([theirs, "time"], errors="ignore"):
        if name not in table:
            table[name] = joined[name]
            for facts in ("units", "fill_values"):
                attrs[facts] |= {name: others[facts][name]} if name in others[facts] else {}
        elif name in ("lat", "lon", "elevation"):
            table[name] = table[name].fillna(joined[name])
            attrs["notes"].append(f"Kept the table's own {name}. {path} only fills its gaps.")
    if (lost := ~wanted.isin(stations.index)).any():
        names = columns.listed(table[ours][lost].unique(), 5)
        attrs["notes"].append(f"{lost.sum():,} row(s) have no position in {path}: {names}.")
    attrs["inputs"] = [*attrs.get("inputs", []), path]


def _keys(table: pd.DataFrame, stations: pd.DataFrame, path: str) -> tuple[str, str]:
    if "station" in table and "station" in stations:
        return "station", "station"
    theirs = {columns.key(name): name for name in stations if name not in columns.NUMERIC}
    shared = [name for name in table if columns.key(name) in theirs]
    if len(shared) != 1:
        raise InputError(
            f"no single column joins it to {path}, which has {columns.listed(stations)}. Name the "
            "one that they share with `columns={'station': NAME}`."
        )
    return shared[0], theirs[columns.key(shared[0])]


def _labels(column: pd.Series) -> pd.Series:
    as_text = "{:.15g}".format if column.dtype.kind in "fiu" else str
    return column.astype(object).map(as_text, na_action="ignore").astype(object)
