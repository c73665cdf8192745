"""GRIB, BUFR, GeoTIFF and Parquet, on generated files."""

import lzma
import sys

import eccodes
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import vqc
from tests import messages, samples
from tests.messages import LAT, LON, slope
from tests.samples import check
from vqc import InputError, io
from vqc.workflows.winds.tables import WindReader

NAN = np.nan


def assert_on_slope(field, offset=0.0):
    expected = slope(field["lat"], (field["lon"] + 180) % 360 - 180) + offset
    assert_allclose(field, expected.transpose(*field.dims), atol=1e-3)


@pytest.mark.parametrize("edition", [1, 2])
def test_a_grib_field_is_chosen_by_name_time_and_level(edition, tmp_path):
    path = messages.grib(tmp_path / "fields", edition)
    assert_on_slope(io.read_grid(path, "2t", {"time": "2028-06-01T12:00"}), 10)
    assert_on_slope(io.read_grid(path, "t2m", {"valid_time": "mean"}), 5)
    assert_on_slope(io.read_grid(path, "t", {"level": 500}), -50)
    with pytest.raises(InputError, match=r"2t \(2 metre temperature\), t \(Temperature\), z"):
        io.read_grid(path)
    with pytest.raises(InputError, match=r"level has 850, 500. Choose with `select={'level'"):
        io.read_grid(path, "t")


@pytest.mark.parametrize("order", ["jPointsAreConsecutive", "alternativeRowScanning"])
def test_a_grib_field_may_be_stored_in_another_order(order, tmp_path):
    values = slope(LAT[:, None], LON)
    if order == "alternativeRowScanning":
        values[1::2] = values[1::2, ::-1]
    stored = values.T if order == "jPointsAreConsecutive" else values
    (tmp_path / "field").write_bytes(messages.grib_message(values=stored, **{order: 1}))
    assert_on_slope(io.read_grid(tmp_path / "field"))


def test_a_grib_bitmap_and_a_bulletin_s_heading_and_compression(tmp_path):
    values = slope(LAT[:, None], LON)
    values[1, 2] = 9999
    content = b"\x01\r\r\n001\r\r\nHTXA50 XXXX 010000\r\r\n"
    content += messages.grib_message(values=values, bitmapPresent=1) + b"\r\r\n\x03"
    (tmp_path / "field").write_bytes(lzma.compress(content))
    assert np.argwhere(np.isnan(io.read_grid(tmp_path / "field").values)).tolist() == [[1, 2]]


def test_a_reduced_gaussian_grid_gets_full_rows(tmp_path):
    handle = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    lat, lon = (np.radians(eccodes.codes_get_array(handle, k)) for k in ("latitudes", "longitudes"))
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(handle, np.cos(lat) * np.sin(lon))
    (tmp_path / "field").write_bytes(eccodes.codes_get_message(handle))
    field = io.read_grid(tmp_path / "field")
    expected = np.cos(np.radians(field["lat"])) * np.sin(np.radians(field["lon"]))
    assert_allclose(field, expected, atol=2e-3)


def test_synop_has_a_row_for_each_sensor_height(tmp_path):
    table = io.read_table(messages.synop(tmp_path / "reports"))
    check(table, airTemperature=[285, 290, 286, 291, 287], sensor_height=[2, 0.1, 2, 0.1, 2])
    check(table[::2], station=["03772", "03005", "06260"], elevation=[25, 80, 2], lon=[-0.5, 1, 2])
    assert set(table["time"]) == {pd.Timestamp("2028-06-01 06:10")}
    assert table.attrs["units"]["airTemperature"] == "K"


@pytest.mark.parametrize("compressed", [False, True])
def test_aircraft_bufr_serves_for_winds(compressed, tmp_path):
    path = messages.aircraft(tmp_path / "reports", compressed)
    check(io.read_table(path), station=["AB1", "AB1", "CD2"] * 2, pressure=[250, 500, 200] * 2)
    events, winds, *_ = WindReader({}, None, None, "from").reports(path)
    assert_allclose(winds[:3], [[30, 0], [0, 20], [-10, 0]], atol=1e-9)
    assert_allclose(events.heights[:3], [10363, 5574, 11784], atol=1)  # ICAO's table


def test_a_sounding_has_a_row_for_each_level(tmp_path):
    values = {"latitude": [10.0], "longitude": [20.0], "pressure": [85000.0, 50000.0]}
    values["airTemperature"] = [280.0, 250.0]
    content = messages.bufr_message([301021, 7004, 12101, 7004, 12101], values, 1, category=2)
    (tmp_path / "sonde").write_bytes(content)
    check(io.read_table(tmp_path / "sonde"), pressure=[850, 500], airTemperature=[280, 250])


def test_a_geotiff_s_values_are_at_the_centres_of_its_pixels(tmp_path):
    assert_on_slope(io.read_grid(messages.geotiff(tmp_path / "plain")))
    values = np.int16([[1, 2], [-5, 4]])
    options = {"crs": "EPSG:32631", "corner": (499_500, 1500), "step": 1000, "nodata": -5}
    field = io.read_grid(messages.geotiff(tmp_path / "utm", values, **options))
    assert_allclose(field, [[1, 2], [NAN, 4]])
    assert_allclose([field["lat"][1, 0], field["lon"][1, 0]], [0, 3], atol=1e-9)  # the origin


def test_a_field_is_written_as_geotiff_with_its_place_and_units(tmp_path):
    values = (("lat", "lon"), slope(LAT[::-1, None], LON), {"units": "K"})
    dataset = xr.Dataset(
        {"analysis_sd": values, "analysis": values}, {"lat": LAT[::-1], "lon": LON}
    )
    io.write_dataset(dataset, tmp_path / "out.tif", {"answer": 42})
    with rasterio.open(tmp_path / "out.tif") as raster:
        assert next(raster.sample([(2, 53)])).tolist() == [slope(53, 2)] * 2
        assert (raster.crs.to_epsg(), raster.units[1]) == (4326, "K")
        assert raster.tags()["vqc_settings"] == '{"answer": 42}'
    assert_on_slope(again := io.read_grid(tmp_path / "out.tif"))
    assert again.name == "analysis"
    io.write_dataset(dataset, tmp_path / "out.nc")
    opened = xr.load_dataset(tmp_path / "out.nc", decode_coords="all")
    assert pyproj.CRS.from_cf(opened["analysis"]["crs"].attrs).to_epsg() == 4326


def parquet(path):
    io.write_table(io.read_table(samples.text(path.with_suffix(".csv"))), f"{path}.parquet")
    return path.with_suffix(".parquet")


def test_parquet_in_and_out(tmp_path):
    assert_frame_equal(io.read_table(parquet(tmp_path / "a")), io.read_table(tmp_path / "a.csv"))
    theirs = pd.DataFrame(
        {
            "Station": pd.Categorical(["007", "b"]),
            "time": pd.to_datetime(["2028-06-01T02:00+02:00"] * 2),
            "t (degF)": pd.array([50, None], "Int64"),
            "tags": [[1], [2, 3]],
        }
    )
    theirs.set_index("Station").to_parquet(tmp_path / "theirs")
    table = io.read_table(tmp_path / "theirs")
    check(table, station=["007", "b"], t=[50, NAN], time=[pd.Timestamp("2028-06-01")] * 2)
    io.write_table(table, tmp_path / "ours.parquet")
    assert io.read_table(tmp_path / "ours.parquet").attrs["units"] == {"t": "degF"}


def first_field(path):
    return io.read_grid(path, "2t", {"time": 0})


READERS = [
    (messages.grib, first_field, "eccodes", "grib"),
    (messages.synop, io.read_table, "eccodes", "bufr"),
    (messages.geotiff, io.read_grid, "rasterio", "geotiff"),
    (parquet, io.read_table, "pyarrow", "parquet"),
]


@pytest.mark.parametrize(("write", "read", "module", "extra"), READERS)
def test_a_missing_extra_is_named(write, read, module, extra, tmp_path, monkeypatch):
    path = write(tmp_path / "file")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"`{extra}` extra: pip install {module}"):
        read(path)


@pytest.mark.parametrize(("write", "read"), [each[:2] for each in READERS])
def test_a_cut_file_is_refused_in_one_line_and_the_library_is_quiet(write, read, tmp_path, capfd):
    content = write(tmp_path / "whole").read_bytes()
    whole_messages = [at for at in range(len(content)) if content[:at].endswith(b"7777")]
    for length in {*range(5, len(content), 23), len(content) - 1} - {*whole_messages}:
        (tmp_path / "cut").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"^[^\n]*$"):
            read(tmp_path / "cut")
    assert capfd.readouterr() == ("", "")


def test_a_message_with_a_damaged_start_is_not_passed_over(tmp_path):
    content = messages.aircraft(tmp_path / "reports").read_bytes()
    (tmp_path / "reports").write_bytes(content + b"x" + content[1:])
    with pytest.raises(InputError, match="damaged or cut short at byte"):
        io.read_table(tmp_path / "reports")


def test_a_file_of_the_wrong_kind_says_what_it_is(tmp_path):
    with pytest.raises(InputError, match=r"GRIB file of fields, not a table.*`background`"):
        io.read_table(messages.grib(tmp_path / "fields"))
    with pytest.raises(InputError, match=r"BUFR file of reports. A field needs"):
        io.read_grid(messages.synop(tmp_path / "reports"))
    picture = messages.geotiff(tmp_path / "picture", crs=None)
    assert set(io.read_grid(picture).coords) == {"x", "y"}
    station = pd.DataFrame({"lat": [50.0], "lon": [10.0], "t": [1.0]})
    with pytest.raises(InputError, match="no georeferencing"):
        vqc.workflows.analyse_stations(station, "t", background=picture)
