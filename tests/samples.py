"""Small files of each format, written by hand from the formats' descriptions."""

import struct
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pyodc

from vqc.workflows import describe_table

STORED = Path(__file__).with_name("stored") / "1"
CLEAN = """station,lat,lon,elevation,temperature,name
01001,70.9394,-8.669,10,-3.5,Jan Mayen
01384,60.2065,11.0802,202,,Gardermoen
01415,58.8843,5.637,7,12.25,Sola ø
02836,67.3666,26.629,1179,0.5,Sodankylä
"""


def netcdf(path, dimensions, variables, format="NETCDF4", **attributes):
    """`variables` maps a path to (dimensions, values) or (dimensions, values, attributes)."""
    with netCDF4.Dataset(path, "w", format=format) as dataset:
        dataset.setncatts(attributes)
        for name, size in dimensions.items():
            dataset.createDimension(name, size)
        for name, (axes, values, *rest) in variables.items():
            values, own = np.asarray(values), dict(*rest)
            kind = str if values.dtype.kind == "U" else values.dtype
            variable = dataset.createVariable(
                name, kind, axes, fill_value=own.pop("_FillValue", None)
            )
            variable[:] = values.astype(object) if kind is str else values
            variable.setncatts(own)
    return path


def gsi(path, departures=(1.0, -2.0, 0.5), use=(1, 1, -1), lat=(40, 41, 42), winds=False):
    columns = {
        "Observation_Type": np.int32([120, 133, 120]),
        "Latitude": np.float32(lat),
        "Longitude": np.float32([250, 260, 270]),
        "Pressure": np.float32([850, 500, -9.99e9]),
        "Time": np.float32([-0.5, 0, 1]),
        "Analysis_Use_Flag": np.float32(use),
        "Errinv_Final": np.float32([2, 1e-39, 4]),
    }
    for sign, prefix in zip((1, -1), ("u_", "v_") if winds else ("",), strict=False):
        columns[prefix + "Observation"] = sign * np.float32([280, 250, 290])
        columns[prefix + "Obs_Minus_Forecast_adjusted"] = sign * np.float32(departures)
    variables = {name: (("nobs",), values) for name, values in columns.items()}
    for name, words in (
        ("Station_ID", ["072  ", "N12  ", "KOUN "]),
        ("Observation_Class", ["    t"] * 3),
    ):
        variables[name] = (("nobs", "length"), np.array([list(word) for word in words], "S1"))
    return netcdf(path, {"nobs": 3, "length": 5}, variables, date_time=2024031812)


def gsi_radiance(path):
    columns = {
        "Channel_Index": np.int32([1, 2, 1, 2]),
        "Latitude": np.float32([1, 1, 2, 2]),
        "Longitude": np.float32([3, 3, 4, 4]),
        "Observation": np.float32([250, 240, 251, 241]),
        "Obs_Minus_Forecast_adjusted": np.float32([0.5, 0.25, 1, 2]),
        "Inverse_Observation_Error": np.float32([2, 4, 0, 4]),
        "QC_Flag": np.float32([0, 0, 0, 7]),
    }
    variables = {name: (("nobs",), values) for name, values in columns.items()}
    variables["sensor_chan"] = (("nchans",), np.int32([16, 38]))
    return netcdf(path, {"nobs": 4, "nchans": 2}, variables)


def ioda(path):
    both, fill = ("Location", "Channel"), {"_FillValue": np.float32(-3.3687953e38)}
    values = np.float32([[250, 240], [fill["_FillValue"], 241]])
    since = {"units": "seconds since 1970-01-01T00:00:00Z"}
    variables = {
        "Channel": (("Channel",), np.int32([4, 9])),
        "MetaData/latitude": (("Location",), np.float32([10, 20])),
        "MetaData/longitude": (("Location",), np.float32([30, 40])),
        "MetaData/dateTime": (("Location",), np.int64([86400, 86460]), since),
        "ObsValue/brightnessTemperature": (both, values, fill),
        "GsiHofXBc/brightnessTemperature": (both, np.float32([[249, 242], [0, 241.5]])),
        "ObsError/brightnessTemperature": (both, np.float32([[0.5, 1e8], [0.5, 2]])),
        "GsiEffectiveQC/brightnessTemperature": (both, np.int32([[0, 1], [0, 0]])),
    }
    return netcdf(path, {"Location": 2, "Channel": 2}, variables)


def old_ioda(path):
    columns = {
        "MetaData/latitude": np.float32([10, 20]),
        "MetaData/longitude": np.float32([30, 40]),
        "MetaData/air_pressure": np.float32([85000, 50000]),
        "MetaData/station_id": ["00123   ", "ABC     "],
        "MetaData/datetime": ["2018-04-15T00:00:00Z", "2018-04-15T01:30:00Z"],
        "ObsValue/air_temperature": np.float32([280, 250]),
        "hofx/air_temperature": np.float32([100, 100]),
        "ombg/air_temperature": np.float32([1, 2]),
        "oman/air_temperature": np.float32([0.5, 1]),
        "EffectiveQC/air_temperature": np.int32([0, 12]),
    }
    return netcdf(path, {"nlocs": 2}, {name: (("nlocs",), v) for name, v in columns.items()})


_COPIES = ["observation", "prior ensemble mean", "posterior ensemble mean"]
_FLAGS = ["Data QC", "DART quality control"]
_REPORTS = [  # copies and flags; lon, lat, vertical; variance
    ((230.0, 231.0, 230.5, 1.0, 0.0), (np.pi, np.pi / 4, 25000.0), 4.0),
    ((10.0, -888888.0, -888888.0, 1.0, 4.0), (np.pi / 2, -np.pi / 6, 50000.0), 0.25),
]


def dart_text(path, reports=_REPORTS, extras=(["gpsroref 1", "0.0 1.0"], [])):
    """`extras` are the lines that each observation's type adds."""
    lines = [" obs_sequence", "obs_type_definitions", "1", "68 ACARS_TEMPERATURE"]
    lines += ["num_copies: 3  num_qc: 2", "num_obs: 2  max_num_obs: 2", *_COPIES, *_FLAGS]
    lines += ["first: 1  last: 2"]
    for number, (copies, place, variance) in enumerate(reports, 1):
        lines += [f" OBS {number}", *map(str, copies), "-1 2 -1", "obdef", "loc3d"]
        lines += [" ".join(map(repr, place)) + " 2", "kind", "68"]
        lines += [*extras[number - 1], "3600 153005", str(variance)]
    path.write_text("\n".join(lines) + "\n")
    return path


def records(order, *contents):
    packed = [c if isinstance(c, bytes) else struct.pack(order + c[0], *c[1:]) for c in contents]
    return b"".join((mark := struct.pack(order + "i", len(c))) + c + mark for c in packed)


def dart_binary(path, order="<", extras=([("i", 1), ("2d", 0, 1)], [])):
    parts = [b"obs_sequence", b"obs_type_definitions", ("i", 1)]
    parts += [("i31s", 68, b"ACARS_TEMPERATURE".ljust(31)), ("4i", 3, 2, 2, 2)]
    parts += [name.encode().ljust(64) for name in _COPIES + _FLAGS] + [("2i", 1, 2)]
    for number, (copies, place, variance) in enumerate(_REPORTS):
        parts += [("d", copy) for copy in copies] + [("3i", -1, 2, -1), ("3di", *place, 2)]
        parts += [("i", 68), *extras[number]]
        parts += [("2i", 3600, 153005), ("d", variance)]
    path.write_bytes(records(order, *parts))
    return path


def odb(path, **changes):
    columns = {
        "statid@hdr": ["   01001", "   01384"],
        "date@hdr": [20210618, 20210618],
        "time@hdr": [0, 113000],
        "lat@hdr": [70.5, 60.25],
        "lon@hdr": [-8.5, 11.0],
        "varno@body": [2, 2],
        "vertco_type@body": [1, 1],
        "vertco_reference_1@body": [85000.0, 50000.0],
        "obsvalue@body": [270.5, 250.25],
        "fg_depar@body": [0.5, -3.4028234663852886e38],
        "datum_status@body": [1, 12],
        "final_obs_error@errstat": [0.75, 1.5],
    }
    pyodc.encode_odb(pd.DataFrame(columns | changes), str(path))
    return path


def xlsx(path, sheets=("data",)):
    book = openpyxl.Workbook()
    book.active["A1"] = "Notes on the data"
    for title in sheets:
        sheet = book.create_sheet(title)
        sheet.append(["Stations, July"])
        sheet.append([])
        header, *rows = (line.split(",") for line in CLEAN.splitlines())
        sheet.append(header)
        for station, *numbers, name in rows:
            sheet.append([int(station), *(float(n) if n else None for n in numbers), name])
            sheet.cell(sheet.max_row, 1).number_format = "00000"
    book.save(path)
    return path


def flat(path, format="NETCDF3_CLASSIC"):
    variables = {
        "latitude": (("site",), [50.0, 51.0]),
        "longitude": (("site",), [1.0, 2.0]),
        "time": (("time",), [0.0, 1.0, 2.0], {"units": "hours since 2020-01-01"}),
        "t2m": (("site", "time"), np.arange(6.0).reshape(2, 3), {"units": "K", "_FillValue": 4.0}),
    }
    content = netcdf(path, {"site": 2, "time": 3}, variables, format).read_bytes()
    if format != "NETCDF4":  # without the library's slack, so that any cut loses data
        path.write_bytes(content[: content.rindex(struct.pack(">d", 5)) + 8])
    return path


def text(path):
    path.write_text(CLEAN, encoding="utf-8")
    return path


def rcov(path, order="<", header=(2, 616, 4)):
    real = "4f" if header[-1] == 4 else "4d"
    parts = (f"{len(header)}i", *header), ("2i", 16, 38), (real, 4, 1, 1.5, 9)
    path.write_bytes(records(order, *parts))
    return path


TABLES = [text, gsi, gsi_radiance, ioda, old_ioda, dart_text, dart_binary, odb, xlsx, flat]


def check(table, **expected):
    for name, values in expected.items():
        if isinstance(values[0], str | bool | pd.Timestamp):
            assert table[name].tolist() == values, name
        else:
            np.testing.assert_allclose(table[name], values, err_msg=name)


def notes(table):
    return " ".join(describe_table(table)["notes"])
