"""Tables and fields, written with their units, their settings and a format version."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from vqc.io import units
from vqc.io.outputs import drafted, extension, together
from vqc.io.source import PathLike
from vqc.io.versions import as_json, check_version, stamp

NETCDF_EXTENSIONS = (".nc", ".nc4")
TABLE_EXTENSIONS = (".csv", ".tsv", ".txt", ".csv.gz", *NETCDF_EXTENSIONS)

CF_ATTRIBUTES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "time": {"standard_name": "time"},
    "elevation": {"standard_name": "surface_altitude", "units": "m"},
    "pressure": {"standard_name": "air_pressure"},
    "station": {"long_name": "station identifier"},
    "value": {"long_name": "observed value"},
    "omb": {"long_name": "observation minus background"},
    "oma": {"long_name": "observation minus analysis"},
    "obs_sd": {"long_name": "standard deviation of the observation's error"},
    "p_gross": {"long_name": "probability of a gross error", "units": "1"},
    "analysis": {"long_name": "analysis"},
    "analysis_sd": {"long_name": "standard deviation of the analysis's error"},
    "background": {"long_name": "background"},
}
_FORMULA = r"^(?=['=+\-@\t\r])(?![-+]?\d+\.?\d*$)(?!'[^'=+\-@\t\r])"


def write_table(
    table: pd.DataFrame, path: PathLike, settings: Mapping[str, Any] | None = None
) -> None:
    """Write CSV, TSV or netCDF, by the extension.

    A text table stays plain: its units, settings and format version go beside it, in NAME.json.
    The settings are `table.attrs["settings"]` unless given.
    """
    suffix = extension(path, TABLE_EXTENSIONS)
    settings = table.attrs.get("settings", {}) if settings is None else settings
    known = {name: unit for name, unit in table.attrs.get("units", {}).items() if name in table}
    inputs = [table.attrs.get("path"), *table.attrs.get("inputs", [])]
    if suffix in NETCDF_EXTENSIONS:
        write_netcdf(_as_dataset(table, known), path, settings, inputs)
        return
    with together():
        with drafted(path, inputs) as draft:
            _guarded(table).to_csv(
                draft,
                sep="\t" if suffix in (".tsv", ".txt") else ",",
                index=False,
                lineterminator="\n",
                date_format=_time_format(table),
                compression="gzip" if suffix.endswith(".gz") else None,
            )
            record = stamp(settings) | {"units": known, "bytes": draft.stat().st_size}
        with drafted(sidecar(path), inputs) as draft:
            draft.write_text(as_json(record, indent=2) + "\n", encoding="utf-8")


def write_dataset(
    dataset: xr.Dataset, path: PathLike, settings: Mapping[str, Any] | None = None
) -> None:
    """Write CF netCDF, or a table with a row for each point, by the extension."""
    if settings is None:
        settings = json.loads(dataset.attrs.get("vqc_settings", "{}"))
    inputs = dataset.encoding.get("inputs", [])
    if extension(path, TABLE_EXTENSIONS) in NETCDF_EXTENSIONS:
        write_netcdf(dataset, path, settings, inputs)
        return
    scalars = [name for name in dataset.variables if not dataset[name].dims]
    table = dataset.drop_vars(scalars).to_dataframe().reset_index()
    stated = {name: dataset[name].attrs.get("units") for name in table}
    table.attrs = {"units": {name: unit for name, unit in stated.items() if unit}, "inputs": inputs}
    write_table(table, path, settings)


def sidecar(path: PathLike) -> Path:
    return Path(f"{path}.json")


def recorded_units(path: Path) -> dict[str, str]:
    """The units noted beside a text table, unless the table has changed since."""
    try:
        record = json.loads(sidecar(path).read_text(encoding="utf-8"))
        version, size, known = record["vqc_format_version"], record["bytes"], dict(record["units"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    check_version(version)
    return known if size == path.stat().st_size else {}


def write_netcdf(
    dataset: xr.Dataset, path: PathLike, settings: Mapping[str, Any], inputs: list[Any]
) -> None:
    dataset = dataset.copy()
    dataset.attrs |= {"Conventions": "CF-1.10"} | stamp({})
    dataset.attrs["vqc_settings"] = as_json(dict(settings))
    for name, variable in dataset.variables.items():
        variable.attrs = CF_ATTRIBUTES.get(str(name), {}) | variable.attrs
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
    with drafted(path, inputs) as draft:
        try:
            dataset.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # how the library reports a full disk
            raise OSError(str(error)) from None


def _as_dataset(table: pd.DataFrame, known: dict[str, str]) -> xr.Dataset:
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
        variables[name] = (dimension, values, {"units": units.symbol(unit)} if unit else {})
    dataset = xr.Dataset(variables)
    position = [name for name in ("time", "lat", "lon") if name in dataset]
    return dataset.set_coords(position).assign_attrs(
        {"featureType": "point"} if position[2:] else {}
    )


def _guarded(table: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would run as a formula."""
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
