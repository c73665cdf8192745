"""Parquet tables, through pyarrow. The units and settings go in the file's own metadata."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from vqc.errors import InputError
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.source import Source, check_rows, damage_reported, library
from vqc.io.times import as_times
from vqc.io.versions import as_json, check_version

_RECORD = b"vqc"


def read_parquet(source: Source) -> pd.DataFrame:
    arrow, parquet = _libraries()
    with damage_reported("Parquet"), source.on_disk() as path, path.open("rb") as opened:
        file = parquet.ParquetFile(opened, page_checksum_verification=True)
        check_rows(file.metadata.num_rows)
        record = json.loads((file.schema_arrow.metadata or {}).get(_RECORD, "{}"))
        check_version(record.get("vqc_format_version"))
        stored, columns, skipped = file.read(), {}, []
        for name, column in zip(stored.column_names, stored.columns, strict=True):
            kind = column.type.value_type if arrow.types.is_dictionary(column.type) else column.type
            if arrow.types.is_nested(kind) or arrow.types.is_binary(kind):
                skipped.append(name)
            elif not name.startswith("__index_level_"):
                kind = arrow.float64() if arrow.types.is_decimal(kind) else kind
                kind = arrow.string() if arrow.types.is_time(kind) else kind
                values = column.cast(kind).to_pandas(date_as_object=False)
                columns[name] = as_times(values) if values.dtype.kind == "M" else values
        table = pd.DataFrame(columns).copy()
        facts = Metadata(table)
        facts.format, facts.units = "Parquet", dict(record.get("units", {}))
        for name in skipped:
            facts.notes.add("nested_column", f"Skipped {name}: its cells are not single values.")
    return table


def write_parquet(table: pd.DataFrame, path: Path, record: dict[str, Any]) -> None:
    arrow, parquet = _libraries()
    columns = {}
    for name, column in table.items():
        try:
            columns[str(name)] = arrow.array(column, from_pandas=True)
        except arrow.ArrowException:  # numbers and words in one column
            columns[str(name)] = arrow.array(column.map(str, na_action="ignore"), from_pandas=True)
    if len(columns) < table.shape[1]:
        raise InputError("Parquet needs a different name for each column.")
    stored = arrow.table(columns, metadata={_RECORD: as_json(record)})
    with path.open("wb") as file:
        parquet.write_table(stored, file, write_page_checksum=True)


def _libraries() -> list[Any]:
    return [library(name, "parquet", "Parquet") for name in ("pyarrow", "pyarrow.parquet")]
