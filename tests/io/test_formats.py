import bz2
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests import samples
from tests.samples import check
from vqc import InputError, io

NAN = np.nan


def test_gsi(tmp_path):
    table = io.read_table(samples.gsi(tmp_path / "diag"))
    check(table, station=["072", "N12", "KOUN"], omb=[1, -2, 0.5], obs_sd=[0.5, NAN, 0.25])
    check(table, used=[True, False, False], pressure=[850, 500, NAN], variable=["t"] * 3)
    assert table["time"][0] == pd.Timestamp("2024-03-18 11:30")


def test_gsi_winds_have_a_row_for_each_component(tmp_path):
    table = io.read_table(samples.gsi(tmp_path / "diag", winds=True), where="profile<2")
    check(table, variable=["u", "v", "u", "v"], omb=[1, -1, -2, 2], lat=[40, 40, 41, 41])


def test_gsi_radiances_are_labelled_by_channel_not_position(tmp_path):
    table = io.read_table(samples.gsi_radiance(tmp_path / "diag"))
    check(table, channel=[16, 38, 16, 38], profile=[0, 0, 1, 1], used=[True, True, False, False])


def test_a_gsi_pair(tmp_path):
    ges = samples.gsi(tmp_path / "t_ges.nc")
    anl = samples.gsi(tmp_path / "t_anl.nc", departures=(0.25, -1, 0), use=(-1, 1, 1))
    check(io.read_table(ges, anl), omb=[1, -2, 0.5], oma=[0.25, -1, 0], used=[False] * 3)
    assert "omb" not in io.read_table(anl)
    moved = samples.gsi(tmp_path / "moved.nc", departures=(0, 0, 0), lat=(40, 45, 42))
    other = samples.gsi(tmp_path / "uv.nc", winds=True)
    for pair, cause in {
        (anl, ges): "background's file first",
        (ges, ges): "departures are the same",
        (ges, moved): "row 2 has lat 41.0 and 45.0",
        (ges, other): "3 and 6 rows",
    }.items():
        with pytest.raises(InputError, match=f"not a pair: .*{cause}"):
            io.read_table(*pair)


def test_ioda(tmp_path):
    table = io.read_table(samples.ioda(tmp_path / "obs"))
    check(table, channel=[4, 9, 4, 9], lat=[10, 10, 20, 20], omb=[1, -2, NAN, -0.5])
    check(table, obs_sd=[0.5, NAN, 0.5, 2], used=[True, False, False, True])
    assert table["time"][3] == pd.Timestamp("1970-01-02 00:01")


def test_old_ioda(tmp_path):
    table = io.read_table(samples.old_ioda(tmp_path / "obs"))
    check(table, station=["00123", "ABC"], pressure=[850, 500], omb=[1, 2], oma=[0.5, 1])
    assert table["time"][1] == pd.Timestamp("2018-04-15 01:30")
    assert len(io.read_table(tmp_path / "obs", used_only=True)) == 1


@pytest.mark.parametrize(
    "write", [samples.dart_text, samples.dart_binary, lambda path: samples.dart_binary(path, ">")]
)
def test_dart(write, tmp_path):
    table = io.read_table(write(tmp_path / "obs_seq"))
    check(table, lat=[45, -30], lon=[180, 90], pressure=[250, 500], obs_sd=[2, 0.5])
    check(table, omb=[-1, NAN], oma=[-0.5, NAN], used=[True, False])
    assert table["time"][0] == pd.Timestamp("2019-12-01 01:00")


def test_odb(tmp_path):
    table = io.read_table(samples.odb(tmp_path / "obs"))
    check(table, station=["01001", "01384"], omb=[0.5, NAN], used=[True, False])
    check(table, pressure=[850, 500], obs_sd=[0.75, 1.5])
    assert table["time"][1] == pd.Timestamp("2021-06-18 11:30")


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_flat_netcdf_of_stations_and_times(format, tmp_path):
    table = io.read_table(samples.flat(tmp_path / "obs", format))
    check(table, lat=[50] * 3 + [51] * 3, t2m=[0, 1, 2, 3, NAN, 5])
    assert table["time"].dt.hour.tolist() == [0, 1, 2] * 2
    (tmp_path / "cut").write_bytes((tmp_path / "obs").read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        io.read_table(tmp_path / "cut")


def test_a_workbook_reads_as_its_csv(tmp_path):
    clean = io.read_table(samples.text(tmp_path / "obs.csv"))
    assert_frame_equal(io.read_table(samples.xlsx(tmp_path / "one.xlsx")), clean)
    two = samples.xlsx(tmp_path / "two.xlsx", ["May", "June"])
    assert_frame_equal(io.read_table(two, sheet="june"), clean)
    with pytest.raises(InputError, match=r"May, June\. Choose one with `sheet`"):
        io.read_table(two)


@pytest.mark.parametrize(
    ("write", "module", "extra"),
    [(samples.odb, "pyodc", "odb"), (samples.xlsx, "openpyxl", "excel")],
)
def test_a_missing_extra_says_what_to_install(write, module, extra, tmp_path, monkeypatch):
    path = write(tmp_path / "obs")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"`{extra}` extra: pip install {module}"):
        io.read_table(path)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("write", samples.TABLES)
def test_compression_changes_nothing(write, packer, tmp_path):
    plain, packed = write(tmp_path / "plain"), tmp_path / "packed"
    packed.write_bytes(packer.compress(plain.read_bytes()))
    assert_frame_equal(io.read_table(packed), io.read_table(plain))
    packed.write_bytes(packed.read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        io.read_table(packed)


def test_a_header_that_claims_too_much_is_refused_at_once(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as dataset:
        dataset.createDimension("n", 10**12)
        dataset.createVariable("lat", "f4", ("n",), chunksizes=[1000])
    with pytest.raises(InputError, match="claims 1,000,000,000,000 rows"):
        io.read_table(tmp_path / "huge.nc")
    path = samples.dart_text(tmp_path / "obs_seq")
    path.write_text(path.read_text().replace("num_obs: 2", "num_obs: 2000000000"))
    with pytest.raises(InputError, match="after 2 whole observation"):
        io.read_table(path)


def test_a_pair_of_plain_tables_is_never_joined_in_silence_when_in_doubt(tmp_path):
    def notes(key, order, departure="oma"):
        files = tmp_path / "first.csv", tmp_path / "second.csv"
        pd.DataFrame({key: [1, 2, 3], "omb": [4.0, 5, 6]}).to_csv(files[0], index=False)
        pd.DataFrame({key: order, departure: [1.0, 2, 3]}).to_csv(files[1], index=False)
        return " ".join(io.read_table(*files).attrs["notes"])

    assert notes("scan", [1, 2, 3]) == ""
    assert "differs from the first file in scan" in notes("scan", [1, 3, 2])
    assert "to be O−A" in notes("scan", [1, 2, 3], "omb")
    assert "No column identifies" in notes("obs_sd", [1, 2, 3])
    with pytest.raises(InputError, match="row 2 has profile 2 and 3"):
        notes("profile", [1, 3, 2])
