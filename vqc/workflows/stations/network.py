"""The rows of a table that a station analysis can use, and why it cannot use the others."""

from collections import Counter
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import cells, columns
from vqc.io.selection import selected
from vqc.io.table import Reading
from vqc.workflows.sites import Sites, elevation_column, read_sites
from vqc.workflows.tables import TableLike, about, as_table, reading_notes

_LONG_WINDOW = pd.Timedelta(hours=3)


@dataclass
class Network:
    table: pd.DataFrame
    column: str
    unit: str | None
    all_sites: Sites
    all_values: np.ndarray
    reason: np.ndarray  # why each row was left out; empty for the rest

    @property
    def usable(self) -> np.ndarray:
        return self.reason == ""

    @property
    def sites(self) -> Sites:
        return self.all_sites.only(self.usable)

    @property
    def values(self) -> np.ndarray:
        return self.all_values[self.usable]

    @property
    def left_out(self) -> dict[str, int]:
        return dict(Counter(self.reason[~self.usable].tolist()))

    @property
    def rows(self) -> pd.DataFrame:
        return self.table[self.usable]

    def note_long_window(self, notes: list[str]) -> None:
        table = self.rows
        if "time" in table and table["time"].dtype.kind == "M":
            first, last = table["time"].min(), table["time"].max()
            if last - first > _LONG_WINDOW:
                notes.append(
                    f"Reports from {first} to {last} are analysed as one time. See `where`."
                )

    def leave_out(self, marked: np.ndarray, reason: str) -> None:
        """Of the rows usable so far, those marked."""
        self.reason[np.flatnonzero(self.usable)[marked]] = reason
        if not self.usable.any():
            counts = ", ".join(f"{count:,} {why}" for why, count in self.left_out.items())
            with about(self.table, "observations"):
                raise InputError(f"no usable row is left: {counts}.")


def read_network(
    source: TableLike, value: str, elevation: bool, notes: list[str], **reading: Unpack[Reading]
) -> Network:
    where, used_only = reading.pop("where", ()), reading.pop("used_only", False)
    table = as_table(source, **reading)
    with about(table, "observations"):
        column = columns.find(table, value)
        chosen = selected(table, where, used_only)
        values = np.full(len(table), np.nan)
        values[chosen] = cells.numbers(table[chosen], column)
        heights = elevation_column(table, column) if elevation else None
        notes += reading_notes(table, column, "lat", "lon", heights)
        sites = read_sites(table, chosen, heights, notes)
        present = table[np.isfinite(values)]
        _check_one_field(present, notes)
        unit = columns.unit_of(present, column)
    network = Network(table, column, unit, sites, values, np.full(len(table), "", object))
    network.leave_out(~chosen, "not selected")
    network.leave_out(~np.isfinite(network.values), "missing value")
    network.leave_out(~network.sites.placed, "missing position")
    return network


def _check_one_field(table: pd.DataFrame, notes: list[str]) -> None:
    for name in ("variable", "channel"):
        if name in table and len(found := table[name].dropna().unique()) > 1:
            raise InputError(
                f"its rows are of several {name}s: {columns.listed(found, 12)}. Choose one with "
                f"`where='{name}={found[0]}'`."
            )
    if "pressure" in table and table["pressure"].max() > 2 * table["pressure"].min() > 0:
        notes.append("Reports from many pressures are analysed as one level. See `where`.")
