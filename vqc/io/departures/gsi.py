"""GSI diagnostic files in netCDF, conventional and radiance."""

from typing import Any

import numpy as np
import pandas as pd

from vqc.errors import InputError
from vqc.io import netcdf
from vqc.io.source import check_rows

_DEPARTURE = "Obs_Minus_Forecast_adjusted"
_LEAST_WEIGHT = 1e-6
_NAMES = {
    "Observation_Class": "variable",
    "Observation_Type": "type",
    "Station_ID": "station",
    "Latitude": "lat",
    "Longitude": "lon",
    "Station_Elevation": "elevation",
    "Elevation": "elevation",
    "Pressure": "pressure",
    "Observation": "value",
    _DEPARTURE: "omb",
}
_VALUE_UNITS = {"t": "K", "uv": "m s-1", "ps": "hPa", "sst": "K", "brightness_temperature": "K"}


def is_gsi(dataset: Any) -> bool:
    return _DEPARTURE in dataset.variables or f"u_{_DEPARTURE}" in dataset.variables


def read_gsi(dataset: Any) -> pd.DataFrame:
    variables = dataset.variables
    winds = _DEPARTURE not in variables
    along = netcdf.dimensions(variables["u_" * winds + _DEPARTURE])
    check_rows(len(dataset.dimensions[along[0]]))
    columns = {n: netcdf.values(v) for n, v in variables.items() if netcdf.dimensions(v) == along}
    table = pd.DataFrame(columns)
    radiance = "Channel_Index" in table
    if radiance:
        _add_channels(table, dataset)
    weight = _needed(table, "Inverse_Observation_Error" if radiance else "Errinv_Final")
    passed = (
        _needed(table, "QC_Flag") == 0 if radiance else _needed(table, "Analysis_Use_Flag") == 1
    )
    table["obs_sd"] = 1 / weight.where(weight > _LEAST_WEIGHT)
    table["used"] = passed & (weight > _LEAST_WEIGHT)
    _add_time(table, dataset)
    classes = table.get("Observation_Class", pd.Series()).dropna().unique()
    unit = _VALUE_UNITS.get(classes[0]) if len(classes) == 1 else None
    if winds:
        table = _one_row_a_component(table)
    table = table.rename(columns=_NAMES)
    table.attrs = {
        "format": f"GSI diag ({'radiance' if radiance else 'conventional'})",
        "units": {"pressure": "hPa"} | dict.fromkeys(["value", "omb", "obs_sd"] * bool(unit), unit),
    }
    return table


def _needed(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise InputError(f"this GSI file has no {name}.")
    return table[name]


def _add_channels(table: pd.DataFrame, dataset: Any) -> None:
    if "sensor_chan" not in dataset.variables:
        raise InputError("this GSI radiance file has no sensor_chan to number its channels.")
    channels = netcdf.values(dataset["sensor_chan"])
    position = table["Channel_Index"].to_numpy()
    if (outside := ~((position >= 1) & (position <= len(channels)))).any():
        raise InputError(
            f"row {outside.argmax() + 1} has Channel_Index {position[outside][0]}, but the file "
            f"lists {len(channels)} channels."
        )
    table["channel"] = channels[position.astype(int) - 1]
    table["profile"] = np.cumsum(np.diff(position, prepend=position[:1]) <= 0) - 1
    table["Observation_Class"] = "brightness_temperature"


def _add_time(table: pd.DataFrame, dataset: Any) -> None:
    cycle = pd.to_datetime(
        str(netcdf.attribute(dataset, "date_time")), format="%Y%m%d%H", errors="coerce"
    )
    offset = next((name for name in ("Time", "Obs_Time") if name in table), None)
    if offset and not pd.isna(cycle):
        hours = table.pop(offset)
        seconds = (3600 * hours.where(hours.abs() < 1e4)).round()
        table["time"] = cycle + pd.to_timedelta(seconds, unit="s")


def _one_row_a_component(table: pd.DataFrame) -> pd.DataFrame:
    paired = [name[2:] for name in table if name.startswith("u_") and f"v{name[1:]}" in table]
    shared = table.drop(columns=[f"{c}_{name}" for c in "uv" for name in paired])
    rows = shared.loc[shared.index.repeat(2)].rename_axis("profile").reset_index()
    for name in paired:
        rows[name] = table[[f"u_{name}", f"v_{name}"]].to_numpy().ravel()
    rows["Observation_Class"] = np.tile(np.array(["u", "v"], object), len(table))
    return rows
