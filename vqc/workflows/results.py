"""What the workflows' results have in common: their settings, and the user's own headings."""

from __future__ import annotations

from typing import Any

from vqc._core.results import BaseResult
from vqc._core.summaries import Summary
from vqc.io.libraries import pd, xr
from vqc.io.metadata import Metadata, rename_columns
from vqc.io.writers import table_as_dataset
from vqc.workflows.arithmetic import BITS
from vqc.workflows.tables import file_name


class JobResult(BaseResult):
    """A workflow's result. It prints as its `summary`, as the command does."""

    summary: dict[str, Any]

    def to_pandas(self) -> pd.DataFrame:
        """A copy of the table that the command writes."""
        return self._table().copy()

    def to_xarray(self) -> xr.Dataset:
        """The same results as an xarray Dataset."""
        return table_as_dataset(self._table())

    def _table(self) -> pd.DataFrame:
        return self.table  # type: ignore[attr-defined]

    def _summary(self) -> Summary:
        return self.summary


def provenance(settings: dict[str, Any], *sources: Any) -> dict[str, Any]:
    """Attributes for a result: the settings that were set, and the files not to overwrite."""

    def is_set(value: Any) -> bool:
        return value is not None and not (isinstance(value, list | tuple | dict) and not value)

    settings = settings | {"precision": 32 if BITS.get() == 32 else None}
    return {
        "settings": {name: value for name, value in settings.items() if is_set(value)},
        "inputs": [name for name in map(file_name, [*sources, settings.get("positions")]) if name],
    }


def stamped(table: pd.DataFrame, record: dict[str, Any], units: dict[str, Any]) -> pd.DataFrame:
    """Give a result's table its `provenance` and these units, in place."""
    facts = Metadata(table)
    facts.settings, facts.inputs = record["settings"], record["inputs"]
    facts.units |= {name: unit for name, unit in units.items() if unit}
    return table


def with_own_headings(table: pd.DataFrame) -> pd.DataFrame:
    """With the file's names for the columns that the reader renamed but did not convert."""
    facts = Metadata(table)
    names = {new: old for new, old in facts.headings.items() if new not in facts.converted}
    added = [n for n, parts in facts.derived.items() if n not in (*parts, "lat", "lon")]
    renamed = table.drop(columns=added, errors="ignore").rename(columns=names)
    renamed.attrs = {}
    Metadata(renamed).units = {names.get(name, name): unit for name, unit in facts.units.items()}
    Metadata(renamed).coordinates = {name: names.get(name, name) for name in ("lat", "lon")}
    return renamed


def extended(
    table: pd.DataFrame, added: dict[str, Any], stated: dict[str, str], record: dict[str, Any]
) -> pd.DataFrame:
    """The user's table with new columns and units. One of the same name moves to NAME_input."""
    table = with_own_headings(table)
    moved: dict[str, str] = {}
    for name in filter(table.__contains__, added):
        free = name
        while free in table or free in added or free in moved.values():
            free += "_input"
        moved[name] = free
    rename_columns(table, [moved.get(name, name) for name in table])
    # All at once: there may be thousands of samples.
    result = pd.concat([table, pd.DataFrame(added, table.index)], axis=1)
    result.attrs = table.attrs
    return stamped(result, record, stated)
