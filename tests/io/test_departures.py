"""The departure files, and GSI's and JEDI's matrices, mean what their makers mean."""

import json

import numpy as np
import pandas as pd
import pytest

from tests import samples
from tests.samples import check, notes
from vqc import InputError, io
from vqc.workflows import diagnose_errors

NAN = np.nan
DEPARTURE = "Obs_Minus_Forecast_adjusted"


def along(path, dimension, columns, **others):
    """A file whose `columns` share a dimension. `others` lie along the channels."""
    sizes = {dimension: len(next(iter(columns.values())))}
    sizes["nchans"] = len(others.get("sensor_chan", [0]))
    variables = {name: ((dimension,), values) for name, values in columns.items()}
    variables |= {name: (("nchans",), values) for name, values in others.items()}
    return samples.netcdf(path, sizes, variables)


def test_a_radiance_is_used_if_its_channel_is_and_it_keeps_a_weight(tmp_path):
    columns = {
        "Channel_Index": [1, 2, 3, 1, 2, 3],
        DEPARTURE: np.arange(6.0),
        "Inverse_Observation_Error": [4.0, 4, 4, 2, 4, 0],
        "QC_Flag": [0.0, 0, 53, 50, 0, 3],
    }
    path = along(tmp_path / "diag", "nobs", columns, sensor_chan=[3, 8, 11], use_flag=[1, 0, 4])
    check(io.read_table(path), used=[True, False, True, True, False, False])


def test_gsi_s_code_for_missing_and_a_departure_from_it_are_missing(tmp_path):
    columns = {
        "Observation": np.float32([270, 1e9, 272]),
        DEPARTURE: np.float32([1, 1e9 - 271, 2]),
        "Station_Elevation": np.float32([1e9, 5, 6]),
        "Analysis_Use_Flag": [1.0, -1, 1],
        "Errinv_Final": [1.0, 0, 1],
    }
    table = io.read_table(along(tmp_path / "diag", "nobs", columns))
    check(table, value=[270, NAN, 272], omb=[1, NAN, 2], elevation=[NAN, 5, 6])
    assert "1 value(s) of 1e+09 in elevation" in notes(table)


def test_gsi_ozone(tmp_path):
    columns = {
        DEPARTURE: [1.0, 2, 3],
        "Reference_Pressure": [4000.0, 630, 4000],
        "Analysis_Use_Flag": [1, 1, -1],
        "Inverse_Observation_Error": [0.25, 0, 0.25],
    }
    table = io.read_table(along(tmp_path / "diag", "nobs", columns))
    check(table, pressure=[40, 6.3, 40], obs_sd=[4, NAN, 4], used=[True, False, False])


def test_ioda_s_last_outer_loop_decides(tmp_path):
    columns = {
        "ObsValue/t": [12.0, 8, 30, 12, 8],
        "hofx0/t": [10.0] * 5,
        "hofx10/t": [11.5, 8.5, 10, 11.5, 8.5],
        "hofx2/t": [0.0] * 5,
        "EffectiveQC0/t": [0] * 5,
        "EffectiveQC10/t": [0, 0, 19, 0, 0],
        "EffectiveQC2/t": [0] * 5,
    }
    found = diagnose_errors(along(tmp_path / "obs", "Location", columns)).table
    check(found, n=[4], obs_sd=[np.sqrt(2 * 0.5)])


def test_ioda_s_derived_values_overshadow_the_plain_ones(tmp_path):
    columns = {
        "ObsValue/p": [700.0, NAN],
        "DerivedObsValue/p": [810.0, 820],
        "DerivedObsValue/q": [1.0, 2],
        "hofx/p": [800.0, 800],
        "MetaData/latitude": [0.0, 0],
        "DerivedMetaData/latitude": [5.0, 6],
    }
    table = io.read_table(along(tmp_path / "obs", "Location", columns))
    check(table, value=[810, 820, 1, 2], omb=[10, 20, NAN, NAN], lat=[5, 6, 5, 6])


@pytest.mark.parametrize("kinds", [[7, 11], [3, 15], [4, 1]])
def test_odb_s_vertical_coordinates(kinds, tmp_path):
    levels = {"vertco_type@body": kinds, "vertco_reference_1@body": [12.0, 70000.0]}
    table = io.read_table(samples.odb(tmp_path / "obs", **levels))
    check(table, channel=[12, NAN], pressure=[NAN, 700])
    assert ("lidar range" in notes(table)) == (15 in kinds)


def test_dart_assimilated_an_observation_whose_posterior_failed(tmp_path):
    reports = [((7.0, 5.5, -888888.0, 0.0, flag), (1.0, 0.5, 9e4), 1.0) for flag in (2.0, 3.0)]
    table = io.read_table(samples.dart_text(tmp_path / "obs", reports))
    check(table, used=[True, False], omb=[1.5, 1.5], oma=[NAN, NAN])


def test_a_dart_file_that_notepad_saved(tmp_path):
    path = samples.dart_text(tmp_path / "obs")
    path.write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    check(io.read_table(path), value=[230, 10])


def test_dart_radiances_have_their_channels(tmp_path):
    lines = [
        ["mw", "10.0 20.0", "1 18 3 7", "0.0 0.0", "3.0 5.0 15.0 0.1 0.3", "1"],
        ["visir", "10.0 20.0 30.0", "40.0", "12 4 21 11", "0.0", "2"],
    ]
    records = [
        [b"mw   ", ("2d", 1, 2), ("4i", 1, 18, 3, 7), ("2d", 0, 0), ("i", 1)],
        [b"visir", ("4d", 1, 2, 3, 4), ("4i", 12, 4, 21, 11), ("d", 0), ("i", 2)],
    ]
    check(io.read_table(samples.dart_text(tmp_path / "text", extras=lines)), channel=[7, 11])
    check(io.read_table(samples.dart_binary(tmp_path / "binary", ">", records)), channel=[7, 11])


def test_a_dart_file_needs_no_last_newline_but_does_need_its_last_digits(tmp_path):
    reports = [((7.0, 5.5, 6.0, 0.0, 0.0), (1.0, 0.5, 9e4), "2.250000")] * 2
    path = samples.dart_text(tmp_path / "obs", reports)
    path.write_text(path.read_text()[:-1])
    check(io.read_table(path), obs_sd=[1.5, 1.5])
    path.write_text(path.read_text()[:-5])
    with pytest.raises(InputError, match="cut short"):
        io.read_table(path)


def test_fit_pairs_ges_with_anl_in_any_order(vqc_command, tmp_path):
    for hour, shift in (("00", 0), ("06", 3)):
        samples.gsi(tmp_path / f"t_ges.{hour}.nc", lat=(40, 41, 42 + shift))
        samples.gsi(tmp_path / f"t_anl.{hour}.nc", (shift, 0, 0), lat=(40, 41, 42 + shift))
    files = "t_anl.06.nc t_anl.00.nc t_ges.00.nc t_ges.06.nc"
    assert vqc_command(f"fit {files} --value oma -o out.csv").status == 0
    check(pd.read_csv("out.csv"), n=[6], plain_mean=[0.5])


@pytest.fixture
def unsorted(tmp_path):
    labels = [900, 24, 70]
    matrix = pd.DataFrame([[25.0, 1, 2], [1, 4, 3], [2, 3, 16]], labels, labels)
    io.write_matrix(matrix, tmp_path / "matrix.csv")
    return matrix


def test_rcov_s_channels_rise_and_its_total_is_given(unsorted, tmp_path, caplog):
    io.write_matrix(unsorted, tmp_path / "Rcov", total_channels=431)
    written = samples.records(
        "<", ("3i", 3, 431, 8), ("3i", 24, 70, 900), ("9d", 4, 3, 1, 3, 16, 2, 1, 2, 25)
    )
    assert (tmp_path / "Rcov").read_bytes() == written
    assert not caplog.text
    io.write_matrix(unsorted, tmp_path / "Rcov")
    assert "GSI may misread" in caplog.text


@pytest.mark.parametrize(
    ("options", "note"),
    [("-o Rcov", "900, as the total. Give --total-channels"), ("--format jedi -o r.nc", "5, 2, 4")],
)
def test_what_gsi_and_jedi_make_of_a_matrix_is_noted(options, note, unsorted, vqc_command):
    run = vqc_command(f"recondition matrix.csv {options} --json")
    assert note in json.loads(run.out)["notes"][0]
