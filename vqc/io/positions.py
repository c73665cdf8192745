"""Positions from a second table, joined by station."""

from __future__ import annotations

import re

from vqc.errors import InputError
from vqc.io import columns, roles
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata


def add_positions(table: pd.DataFrame, stations: pd.DataFrame, path: str, told: bool) -> None:
    """Give each row the position of its station, and that station's other columns, in place.

    Args:
        told: The user named the column of stations.
    """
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
    if not told:
        _check_key(table, joined, ours, path)
    facts, listing = Metadata(table), Metadata(stations)
    for name in joined.columns.drop([theirs, "time"], errors="ignore"):
        if name not in table:
            table[name] = joined[name]
            if name in listing.units:
                facts.units[name] = listing.units[name]
            if name in listing.fill_values:
                facts.fill_values[name] = listing.fill_values[name]
        elif name in ("lat", "lon", "elevation"):
            table[name] = table[name].fillna(joined[name])
            facts.notes.add(
                "own_positions", f"Kept the table's own {name}. {path} only fills its gaps."
            )
    if (lost := ~wanted.isin(stations.index)).any():
        names = columns.listed(table[ours][lost].unique(), 5)
        facts.notes.add(
            "unknown_stations", f"{lost.sum():,} row(s) have no position in {path}: {names}."
        )
    facts.inputs.append(path)


def _keys(table: pd.DataFrame, stations: pd.DataFrame, path: str) -> tuple[str, str]:
    if "station" in table and "station" in stations:
        return "station", "station"
    theirs = {columns.key(name): name for name in stations if name not in roles.NUMERIC}
    shared = [name for name in table if columns.key(name) in theirs]
    if len(shared) != 1:
        raise InputError(
            f"no single column joins it to {path}, which has {columns.listed(stations)}. Name the "
            "one that they share with `columns={'station': NAME}`."
        )
    return shared[0], theirs[columns.key(shared[0])]


def _check_key(table: pd.DataFrame, joined: pd.DataFrame, key: str, path: str) -> None:
    """Refuse a key if another column would join the tables differently, as with row numbers."""
    for name in (name for name in joined if name in table and joined[name].dtype.kind == "O"):
        own, other = (_labels(each[name]).fillna("").str.casefold() for each in (table, joined))
        if (own.isin(other) & (own != other) & (own != "") & (other != "")).mean() > 0.3:
            raise InputError(
                f"{key} and {name} join it to {path} in different ways. Say which is right with "
                "`columns={'station': NAME}`."
            )


def _labels(column: pd.Series) -> pd.Series:
    def as_text(cell: object) -> str:
        return re.sub(r"^(\d+)\.0+$", r"\1", str(cell))  # as a column with gaps is often saved

    return column.astype(object).map(as_text, na_action="ignore").astype(object)
