"""GSI diagnostic files in netCDF: conventional, radiance and ozone.

They are read as GSI writes them, in `src/gsi/setupt.f90`, `setuprad.f90` and `setupoz.f90`. A
radiance's `QC_Flag` may only say why its weight was lowered, so the weight and the channel's
`use_flag` decide whether it was used. Ozone's `Reference_Pressure` is in Pa.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io import netcdf
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.source import check_rows

_DEPARTURE = "Obs_Minus_Forecast_adjusted"
_LEAST_WEIGHT = 1e-6
_MISSING = 1e9  # `bmiss`, in `src/gsi/obsmod.F90`
_NAMES = {
    "Observation_Class": "variable",
    "Observation_Type": "type",
    "Station_ID": "station",
    "Latitude": "lat",
    "Longitude": "lon",
    "Station_Elevation": "elevation",
    "Elevation": "elevation",
    "Pressure": "pressure",
    "Reference_Pressure": "pressure",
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
    radiance, ozone = "Channel_Index" in table, "Reference_Pressure" in table
    passed = _add_channels(table, dataset) if radiance else _needed(table, "Analysis_Use_Flag") >= 1
    weight = _needed(table, "Inverse_Observation_Error" if radiance or ozone else "Errinv_Final")
    table["obs_sd"] = 1 / weight.where(weight > _LEAST_WEIGHT)
    table["used"] = passed & (weight > _LEAST_WEIGHT)
    if ozone:
        table["Observation_Class"] = "ozone"
    _add_time(table, dataset)
    classes = table.get("Observation_Class", pd.Series()).dropna().unique()
    unit = _VALUE_UNITS.get(classes[0]) if len(classes) == 1 else None
    if winds:
        table = _one_row_a_component(table)
    table = table.rename(columns=_NAMES)
    kind = "radiance" if radiance else "ozone" if ozone else "conventional"
    units = dict.fromkeys(["value", "omb", "obs_sd"] * bool(unit), unit)
    facts = Metadata(table)
    facts.format, facts.fill_values = f"GSI diag ({kind})", _mark_missing(table)
    facts.units = units | {"pressure": "Pa" if ozone else "hPa"}
    return table


def _mark_missing(table: pd.DataFrame) -> dict[str, dict[str, int]]:
    """Mask the code for missing, and departures computed from it. Returns their counts."""
    counts = {}
    for name in table.select_dtypes("float"):
        if (coded := (table[name].abs() - _MISSING).abs() < _MISSING / 1000).any():
            table[name] = table[name].mask(coded)
            counts[name] = {f"{_MISSING:g}": int(coded.sum())}
    return counts


def _needed(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise InputError(f"this GSI file has no {name}.")
    return table[name]


def _add_channels(table: pd.DataFrame, dataset: Any) -> Any:
    """Number the channels and the profiles. Returns which rows are of an assimilated channel."""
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
    if "use_flag" not in dataset.variables:
        return _needed(table, "QC_Flag") == 0
    table["use_flag"] = netcdf.values(dataset["use_flag"])[position.astype(int) - 1]
    return table["use_flag"] >= 1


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
