"""Tables and fields, written with their units, their settings and a format version."""

from __future__ import annotations

import contextlib
import gzip
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from vqc.io.formats.parquet import write_parquet
from vqc.io.grids.geotiff import write_geotiff
from vqc.io.libraries import pd, xr
from vqc.io.metadata import Metadata
from vqc.io.netcdf.writing import as_cf
from vqc.io.outputs import TEXT_EXTENSIONS, drafted, extension, sidecar, together
from vqc.io.source import PathLike, library
from vqc.io.versions import as_json, check_version, stamp

NETCDF_EXTENSIONS = (".nc", ".nc4")
TABLE_EXTENSIONS = (*TEXT_EXTENSIONS, ".parquet", *NETCDF_EXTENSIONS)
RASTER_EXTENSIONS = (".tif", ".tiff")
FIELD_EXTENSIONS = (*TABLE_EXTENSIONS, *RASTER_EXTENSIONS)

_FORMULA = r"^(?=['=+\-@\t\r])(?![-+]?\d+\.?\d*$)(?!'[^'=+\-@\t\r])"


def write_table(
    table: pd.DataFrame, path: PathLike, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a table as CSV, TSV, Parquet or netCDF. The file appears whole or not at all.

    A text table stays plain: its units, settings and format version go beside it, in NAME.csv.json.
    The index is not written.

    Args:
        table: Its units are those in `table.attrs["units"]`, by column.
        path: Its extension picks the format: .csv, .tsv, .csv.gz, .parquet or .nc.
        settings: What to record of how it was made. By default, `table.attrs["settings"]`.

    >>> import pandas as pd, vqc
    >>> vqc.io.write_table(pd.DataFrame({"station": ["007"], "t": [3.5]}), "example.csv")
    >>> print(vqc.io.read_table("example.csv")["station"].tolist())
    ['007']
    """
    suffix, table = extension(path, TABLE_EXTENSIONS), table.copy(deep=False)
    settings = Metadata(table).settings if settings is None else settings
    known = {name: unit for name, unit in Metadata(table).units.items() if name in table}
    inputs = [Metadata(table).path, *Metadata(table).inputs]
    if suffix in NETCDF_EXTENSIONS:
        write_netcdf(table_as_dataset(table), path, settings, inputs)
        return
    if suffix == ".parquet":
        with drafted(path, inputs) as draft:
            write_parquet(table, draft, stamp(settings) | {"units": known})
        return
    with together():
        with drafted(path, inputs) as draft:
            with draft.open("wb") as file, _packing(file, suffix) as packed:
                _guarded(table).to_csv(
                    packed,
                    sep="\t" if suffix in (".tsv", ".txt") else ",",
                    index=False,
                    lineterminator="\n",
                    date_format=_time_format(table),
                )
            record = stamp(settings) | {"units": known, "bytes": draft.stat().st_size}
        with drafted(sidecar(path), inputs) as draft:
            draft.write_text(as_json(record, indent=2) + "\n", encoding="utf-8")


def write_dataset(
    dataset: xr.Dataset, path: PathLike, settings: Mapping[str, Any] | None = None
) -> None:
    """Write gridded fields as CF netCDF, GeoTIFF, or a table with a row for each point.

    The file appears whole or not at all.

    Args:
        dataset: Such as a result's `to_xarray()`.
        path: Its extension picks the format: .nc, .tif, .csv, .tsv, .csv.gz or .parquet.
        settings: What to record in the file of how it was made. By default, the dataset's own.

    >>> import numpy as np, xarray as xr, vqc
    >>> field = xr.DataArray(np.eye(2), {"lat": [50.0, 51.0], "lon": [7.0, 8.0]})
    >>> vqc.io.write_dataset(xr.Dataset({"t": field}), "example.csv")
    >>> print(vqc.io.read_table("example.csv")["t"].tolist())
    [1.0, 0.0, 0.0, 1.0]
    """
    if settings is None:
        settings = json.loads(dataset.attrs.get("vqc_settings", "{}"))
    inputs = dataset.encoding.get("inputs", [])
    suffix = extension(path, FIELD_EXTENSIONS)
    if suffix in NETCDF_EXTENSIONS:
        write_netcdf(dataset, path, settings, inputs)
        return
    if suffix in RASTER_EXTENSIONS:
        with drafted(path, inputs) as draft:
            write_geotiff(dataset, draft, stamp(settings))
        return
    write_table(dataset_as_table(dataset), path, settings)


def dataset_as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """The dataset as a table, with a row for each point."""
    scalars = [name for name in dataset.variables if not dataset[name].dims]
    table = dataset.drop_vars(scalars).to_dataframe().reset_index()
    stated = {name: dataset[name].attrs.get("units") for name in table}
    Metadata(table).units = {name: unit for name, unit in stated.items() if unit}
    Metadata(table).inputs = dataset.encoding.get("inputs", [])
    return table


def check_library(suffix: str) -> None:
    """Refuse a format if the extra that writes it is not installed."""
    if suffix == ".parquet":
        library("pyarrow", "parquet", "Parquet")
    elif suffix in RASTER_EXTENSIONS:
        library("rasterio", "geotiff", "GeoTIFF")


def recorded_units(path: Path) -> dict[str, str]:
    """The units noted beside a text table, unless the table has changed since."""
    try:
        record = json.loads(sidecar(path).read_text(encoding="utf-8"))
        version, size, known = record["vqc_format_version"], record["bytes"], dict(record["units"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    check_version(version)
    return known if size == path.stat().st_size else {}


def write_netcdf(
    dataset: xr.Dataset, path: PathLike, settings: Mapping[str, Any], inputs: list[Any]
) -> None:
    dataset = as_cf(dataset, settings)
    with drafted(path, inputs) as draft:
        try:
            dataset.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(str(error)) from None


def table_as_dataset(table: pd.DataFrame) -> xr.Dataset:
    known = Metadata(table).units
    dimension = "row" if "row" not in table else "row_number"
    variables: dict[str, Any] = {}
    for heading, column in table.items():
        name = re.sub(r"^(?=\W)|[/\x00-\x1f]", "_", str(heading))
        while name in variables:
            name += "_"
        values = column.to_numpy()
        if values.dtype.kind == "O":
            values = column.astype(object).where(column.notna(), "").map(str).to_numpy(object)
        unit = (
            None if name in ("lat", "lon") or values.dtype.kind == "M" else known.get(str(heading))
        )
        variables[name] = (dimension, values, {"units": unit} if unit else {})
    dataset = xr.Dataset(variables)
    kinds = {"time": "M", "lat": "fiu", "lon": "fiu"}
    position = [n for n, kind in kinds.items() if n in dataset and dataset[n].dtype.kind in kind]
    return dataset.set_coords(position).assign_attrs(
        {"featureType": "point"} if position[2:] else {}
    )


def _packing(file: BinaryIO, suffix: str) -> contextlib.AbstractContextManager[Any]:
    """With no name or time in gzip's header, the same table gives the same bytes."""
    packed = suffix.endswith(".gz")
    return (
        gzip.GzipFile("", "wb", fileobj=file, mtime=0) if packed else contextlib.nullcontext(file)
    )


def _guarded(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before any text that a spreadsheet would run as a formula."""
    pattern = re.compile(_FORMULA)

    def guard(cell: Any) -> Any:
        return pattern.sub("'", cell) if isinstance(cell, str) else cell

    table = table.copy(deep=False)
    for name in table:
        if table[name].dtype.kind == "O":
            risky = {c: guard(c) for c in table[name].dropna().unique() if guard(c) != c}
            if risky:
                table[name] = table[name].astype(object).map(lambda c, r=risky: r.get(c, c))
    return table.rename(columns=guard)


def _time_format(table: pd.DataFrame) -> str:
    times = [column for _, column in table.items() if column.dtype.kind == "M"]
    fractions = any((column.dt.microsecond > 0).any() for column in times)
    zone = "%z" if any(column.dt.tz for column in times) else "Z"
    return "%Y-%m-%dT%H:%M:%S" + ".%f" * fractions + zone
