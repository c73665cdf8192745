"""The rows of a table that a station analysis can use, and why it cannot use the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import cells, columns, times
from vqc.io.selection import selected
from vqc.io.table import Reading
from vqc.workflows.sites import Sites, elevation_column, read_sites
from vqc.workflows.stations.layers import check_one_field
from vqc.workflows.stations.quantities import refuse_directions
from vqc.workflows.tables import TableLike, about, as_table, reading_notes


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

    @property
    def time(self) -> pd.Timestamp | None:
        """Of the middle report, if they have times."""
        when = times.of_rows(self.rows)
        return None if when is None or when.isna().all() else when.quantile(0.5, "lower")

    def check_one_field(self, apart: Sequence[str], notes: list[str]) -> None:
        with about(self.table, "observations"):
            check_one_field(self.rows, self.column, apart, notes)
            self.unit = self.unit or columns.unit_of(self.rows, self.column)
            refuse_directions(self.column, self.unit, self.values)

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
    network = Network(table, column, None, sites, values, np.full(len(table), "", object))
    network.leave_out(~chosen, "not selected")
    network.leave_out(~np.isfinite(network.values), "missing value")
    network.leave_out(~network.sites.placed, "missing position")
    return network
