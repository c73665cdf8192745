"""The counts published with the real files."""

import sys

import numpy as np
import pytest
import xarray as xr

from tests import samples
from vqc import InputError, io
from vqc.workflows import analyse_stations


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("departures/amsua_n19.20211211T210000Z.nc4", {"rows": 9238 * 15, "omb": 9238 * 15 - 25}),
        ("departures/amsua_n19.hofx.2020-12-14T210000Z.nc4", {"rows": 1500, "used": 932}),
        ("departures/sondes_q_hofx_2020121500_m.nc4", {"rows": 102}),
        ("departures/sfc_tv_obs_2018041500.nc4", {"rows": 39, "used": 0}),
        ("departures/diag_conv_uv_ges.2022121619.nc4", {"rows": 2 * 77159}),
        ("departures/obs_seq.final.1000", {"used": 729, "omb": 755, "oma": 755}),
        ("departures/obs_seq.final.ascii.small", {"rows": 10}),
        ("departures/obs_seq.final.binary.small", {"rows": 10}),
        ("departures/metview_small_odb.odb", {"rows": 273, "omb": 273, "oma": 273}),
        ("departures/odc_example.odb", {"rows": 4096, "omb": 1947}),
        ("departures/pyodc_data1.odb", {"rows": 13}),
        ("stations/metpy_station_data.txt", {"rows": 1532}),
        ("stations/TA_2017072112.txt", {"value": 19555}),
        ("stations/privateObs_20180326T07Z.txt", {"TA": 25687}),
        ("stations/kdvh_Norway_wmo_2018032607.txt", {"rows": 247}),
        ("aircraft/modes_wind.csv", {"rows": 39845}),
    ],
)
def test_counts(name, counts, real_data):
    table = io.read_table(real_data / name)
    found = {**table.count(), "rows": len(table), "used": np.sum(table.get("used", 0))}
    assert {key: found[key] for key in counts} == counts


def test_the_gsi_pair_gives_the_published_desroziers_sds(real_data):
    pair = (real_data / f"departures/diag_conv_t_{step}.2024031812.nc4" for step in ("ges", "anl"))
    table = io.read_table(*pair, used_only=True, where="type=120,133,187,188")
    products = (table["omb"] * table["oma"]).groupby(table["type"])
    assert products.count().tolist() == [6832, 11578, 2454, 22484]
    means = table.groupby("type")[["omb", "oma"]].mean().prod(axis=1)
    sds = np.sqrt(products.mean() - means)
    np.testing.assert_allclose(sds, [0.9866, 0.7210, 0.6478, 0.7984], atol=2e-4)


@pytest.mark.parametrize(("name", "condition"), [("Rcov_iasibsea", 98.6), ("Rcov_crisn20", 72.2)])
def test_an_operational_rcov_is_rewritten_byte_for_byte(name, condition, real_data, tmp_path):
    matrix = io.read_matrix(real_data / "matrices" / name)
    assert np.linalg.cond(matrix) == pytest.approx(condition, abs=0.05)
    io.write_matrix(matrix, tmp_path / name)
    assert (tmp_path / name).read_bytes() == (real_data / "matrices" / name).read_bytes()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="Only Python 3.11 installs pydartdiags.")
@pytest.mark.parametrize("name", [None, "1000", "ascii.small", "binary.small"])
def test_dart_values_equal_pydartdiags(name, request, tmp_path):
    from pydartdiags.obs_sequence import obs_sequence as peer

    if name is None:
        path = samples.dart_text(tmp_path / "obs_seq.final")
    else:
        path = request.getfixturevalue("real_data") / f"departures/obs_seq.final.{name}"
    ours, theirs = io.read_table(path), peer.ObsSequence(str(path)).df
    prior = theirs["prior_ensemble_mean"].replace(-888888.0, np.nan)
    expected = {
        "value": theirs["observation"],
        "omb": theirs["observation"] - prior,
        "lat": theirs["latitude"],
        "lon": theirs["longitude"],
        "vertical": theirs["vertical"],
        "obs_sd": np.sqrt(theirs["obs_err_var"]),
    }
    for column, values in expected.items():
        np.testing.assert_allclose(ours[column], values, rtol=1e-14, err_msg=column)
    assert ours["type"].tolist() == theirs["type"].tolist()
    assert ours["time"].tolist() == theirs["time"].tolist()
    assert ours["used"].tolist() == theirs["DART_quality_control"].isin([0, 2]).tolist()


@pytest.mark.parametrize(
    ("name", "column", "count", "mean", "first"),
    [
        ("obs_3day.bufr", "airTemperatureAt2M", 45, 281.247, [49.43, -2.6, 282.4]),
        ("synop_dwd_20210516.bufr", "airTemperature", 961, 288.121, None),
        ("aircraft_small.bufr", "airTemperature", 10, 242.72, [35.1, -89.97, 283.4]),
        (
            "aircraft_mrar_compressed.bufr",
            "airTemperature",
            186,
            238.173,
            [40.6605, -3.1805, 288.9],
        ),
        ("2902696_prof.nc", "TEMP", 5797, 12.9706, [12.014, 114.521, 29.453]),
        ("climdiv_prcp.nc", "climdiv_prcp_inches", 512_904, 2.9749, [34.6647, -87.2678, 7.37]),
        ("2020100106_metars.csv", "Temp", 8304, 13.722, None),
    ],
)
def test_the_facts_of_real_tables(name, column, count, mean, first, real_data):
    table = io.read_table(real_data / "formats" / name)
    assert (table[column].count(), table[column].mean()) == (count, pytest.approx(mean, abs=5e-4))
    if first:
        np.testing.assert_allclose(table[["lat", "lon", column]].iloc[0], first, atol=1e-4)
    times = table["time"].agg(["min", "max"]).dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
    if name.startswith("synop"):
        heights = table[table["time"] == "2021-05-16 11:50"].groupby("sensor_height")[column]
        found = heights.agg(["count", "mean"]).loc[[2, 0.05]]
        np.testing.assert_allclose(found, [[463, 286.901], [462, 289.519]], atol=5e-4)
        assert table["profile"].nunique() == 1031
    elif "mrar" in name:
        assert times == ["2021-09-09 15:00:00", "2021-09-09 15:14:57"]
    elif "metars" in name:
        assert (times, len(table)) == (["2020-10-01 05:31:00", "2020-10-01 06:30:00"], 8361)
    elif "prof" in name:
        assert (set(table["TEMP_QC"]), table["profile"].nunique()) == ({"1"}, 51)
    elif "climdiv" in name:
        assert (table["station"].nunique(), table["station"][0]) == (344, "0101")
        assert (table["time"].nunique(), times[0][:7]) == (1500, "1895-01")


@pytest.mark.parametrize("name", ["obs_3day", "aircraft_small", "aircraft_mrar_compressed"])
@pytest.mark.filterwarnings("ignore")
def test_bufr_values_equal_pdbufr(name, real_data):
    import pdbufr

    path = real_data / f"formats/{name}.bufr"
    ours, theirs = io.read_table(path), pdbufr.read_bufr(path, flat=True)
    shared = [name for name in ours.select_dtypes("number") if f"#1#{name}" in theirs]
    assert len(shared) >= 7
    for column in set(shared) - {"pressure"}:
        np.testing.assert_allclose(ours[column], theirs[f"#1#{column}"].astype(float), atol=1e-9)


ERA5, NAM = "era5-2mt-2019-03-uk.grib", "nam.t00z.awp21100.tm00.grib2"
WRF = "wrf_d01_allvars_cropped_compressed.nc"


@pytest.mark.parametrize(
    ("name", "variable", "time", "shape", "mean", "first"),
    [
        (ERA5, None, "2019-03-01T00:00", (33, 49), 280.876, [58, -10, 282.425]),
        (ERA5, None, 743, (33, 49), 279.347, [58, -10]),
        (NAM, "2t", None, (65, 93), 292.916, [12.19, 226.541, 300.787]),
        (NAM, "orog", None, (65, 93), 316.13, [12.19, 226.541]),
        (WRF, "T2", "2005-09-21T00:00", (8, 10), 269.713, [29.048, 85.6122]),
        (WRF, "HGT", None, (8, 10), 5049.6, [29.048, 85.6122]),
        ("rotated_pole.nc", None, None, (22, 36), 101_467.6, [15.5, -47.008, 101_684]),
        ("hef_srtm.tif", None, None, (284, 384), 2649.196, [46.912929, 10.605394, 2105]),
    ],
)
def test_the_facts_of_real_fields(name, variable, time, shape, mean, first, real_data):
    field = io.read_grid(real_data / "formats" / name, variable, time and {"time": time})
    assert (field.shape, float(field.mean())) == (shape, pytest.approx(mean, rel=2e-5))
    corner = [part.values.flat[0] for part in (field["lat"], field["lon"], field)]
    np.testing.assert_allclose(corner[: len(first)], first, atol=5e-4)


def test_wrf_s_wind_is_turned_by_its_own_angles(real_data):
    own = xr.load_dataset(path := real_data / "formats" / WRF, decode_times=False).isel(Time=1)
    east = own["U10"] * own["COSALPHA"] - own["V10"] * own["SINALPHA"]
    assert abs(east - own["U10"]).max() > 0.02
    np.testing.assert_allclose(io.read_grid(path, "U10", {"Time": 1}), east, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "variable"), [(NAM, "2t"), (WRF, "T2"), ("rotated_pole.nc", None)]
)
def test_stations_drawn_from_a_real_field_have_no_departure(name, variable, real_data, rng):
    path = real_data / "formats" / name
    field = io.read_grid(path, variable, {"time": 0})
    nodes = field.rename("v").to_dataframe().rename(columns={"valid_time": "time"})
    stations = nodes.iloc[rng.choice(len(nodes), 40, replace=False)].reset_index(drop=True)
    settings = {"length_scale": 100, "background_sd": 1, "obs_sd": 1, "qc": "none"}
    result = analyse_stations(
        stations, "v", background=path, background_variable=variable, **settings
    )
    np.testing.assert_allclose(result.report["omb"], 0, atol=1e-6 * float(field.std()))


@pytest.mark.slow
@pytest.mark.optimised
def test_real_reports_are_mapped_with_no_settings(real_data):
    synop = real_data / "formats/synop_dwd_20210516.bufr"
    with pytest.raises(InputError, match="`where='sensor_height=2'`"):
        analyse_stations(synop, "airTemperature", grid=20)
    germany = analyse_stations(synop, "airTemperature", grid=20, where="sensor_height=2").field
    assert float(germany["analysis"].mean()) == pytest.approx(286.9, abs=1)
    globe = analyse_stations(real_data / "formats/2020100106_metars.csv", "Temp", grid=500).field
    bands = globe["analysis"].mean("lon").interp(lat=[-89, 0, 75])
    assert bands[0] < -30 and 20 < bands[1] < 30 and bands[2] < 5
