import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.problems import rms
from vqc import InputError, io
from vqc.workflows import analyse_stations

SETTINGS = {"length_scale": 150.0, "background_sd": 2.0, "obs_sd": 0.3}
COUNT = 128  # the same everywhere, so that the tests share a compilation


def network(rng, lat=(50, 55), lon=(0, 8)):
    table = pd.DataFrame({"lat": rng.uniform(*lat, COUNT), "lon": rng.uniform(*lon, COUNT)})
    return table.assign(t=truth(table) + 0.3 * rng.normal(size=COUNT))


def cartesian(table):
    lat, lon = np.radians(table["lat"]), np.radians(table["lon"])
    return 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)


def truth(table):
    return 10 + 2 * np.sin(cartesian(table) / 200).sum(axis=1) / 1.5


def analyse(table, **options):
    return analyse_stations(table, "t", **SETTINGS | options)


def test_it_equals_simple_kriging_on_chords(rng):
    table, points = network(rng), network(rng)
    table.iloc[1, :2] = table.iloc[0, :2]  # a duplicate station

    def covariance(a, b):
        squared = ((cartesian(a)[:, None] - cartesian(b)) ** 2).sum(-1)
        return 4 * np.exp(-squared / (2 * 150**2))

    gain = covariance(points, table) @ np.linalg.inv(
        covariance(table, table) + 0.09 * np.eye(COUNT)
    )
    result = analyse(table, at=points, qc="none", background=9).points
    assert_allclose(result["analysis"], 9 + gain @ (table["t"] - 9), atol=1e-5)
    variance = 4 - (gain * covariance(points, table)).sum(axis=1)
    assert_allclose(result["analysis_sd"], np.sqrt(variance), atol=1e-6)
    assert_allclose(result[points.columns], points)


@pytest.mark.parametrize("qc", ["varqc", "huber"])
def test_the_report_gives_every_row_its_verdict(qc, rng):
    table = pd.concat([network(rng), network(rng)[:3]], ignore_index=True).assign(kind=1, omb=7)
    table.loc[5, "t"] += 9
    table.loc[COUNT, "t"], table.loc[COUNT + 1, "lat"], table.loc[COUNT + 2, "kind"] = -999, None, 2
    report = analyse(table.rename(columns={"lat": "Latitude"}), where="kind=1", qc=qc).report
    reasons = ["missing value", "missing position", "not selected"]
    assert report["status"][COUNT:].tolist() == reasons
    assert report["status"][5] == "rejected"
    assert (report["status"] == "accepted").sum() >= COUNT - 3
    assert report["oma"][5] == pytest.approx(9, abs=1.5)
    assert (report["omb_input"] == 7).all()
    assert "Latitude" in report


@pytest.mark.parametrize(
    ("lat", "lon", "width"),
    [((-20, -15), (176, 183), 9), ((50, 55), (356, 364), 10), ((87, 90), (0, 360), 360)],
    ids=["date line", "0 to 360", "pole"],
)
def test_the_grid_follows_the_network_and_not_its_strays(lat, lon, width, rng):
    table = network(rng, lat, lon)
    table["lon"] = table["lon"] % 360 if lon[0] > 180 else (table["lon"] + 180) % 360 - 180
    table.loc[0, ["lat", "lon"]] = 0, 0
    result = analyse(table, grid=25)
    nodes = result.field.to_dataframe().reset_index()
    assert lat[0] - 1 < nodes["lat"].min() < nodes["lat"].max() <= min(lat[1] + 1, 90)
    assert 0.6 * width < np.ptp(nodes["lon"]) <= width
    assert rms(nodes["analysis"] - truth(nodes)) < 0.4
    assert "1 far-away station" in result.summary["notes"][0]


def test_a_lapse_rate_is_found_and_applied(rng):
    table, points = (network(rng).assign(elev=rng.uniform(0, 1500, COUNT)) for _ in range(2))
    table["t"] -= 0.0065 * table["elev"]
    table.loc[0, "elev"] = 30300
    result = analyse(table, at=points)
    assert result.summary["settings"]["vertical_gradient"] == pytest.approx(-6.5, abs=0.3)
    expected = truth(points) - 0.0065 * points["elev"]
    assert rms(result.points["analysis"] - expected) < 0.4
    assert rms(analyse(table, at=points, elevation=False).points["analysis"] - expected) > 2


def plane(lat, lon):
    return 283.15 + 0.5 * (lat - 52) + 0.25 * ((lon + 180) % 360 - 180)


@pytest.fixture(params=["axes", "mesh"])
def background(request, tmp_path):
    """In kelvin, at two times; the second is 5 K warmer."""
    if request.param == "axes":
        lat, lon = (
            xr.DataArray(np.arange(56, 48, -1.0), dims="y"),
            xr.DataArray(np.arange(360.0), dims="x"),
        )
    else:
        i, j = (
            xr.DataArray(np.arange(-40, 41), dims="y"),
            xr.DataArray(np.arange(-40, 41), dims="x"),
        )
        lat, lon = 52.5 + 0.1 * i + 0.02 * j, 0.2 * j - 0.04 * i
    warming = xr.DataArray([0, 5], {"time": pd.to_datetime(["2020-01-01T00", "2020-01-01T06"])})
    field = (warming + plane(lat, lon)).assign_attrs(units="K")
    xr.Dataset({"t2m": field}, {"latitude": lat, "longitude": lon}).to_netcdf(tmp_path / "b.nc")
    return tmp_path / "b.nc"


def test_a_gridded_background_is_interpolated_and_converted(background, rng):
    table = pd.concat(
        [network(rng, lon=(-4, 4)), network(rng, lat=(70, 71))[:1]], ignore_index=True
    )
    result = analyse(table, background=background, select={"time": "2020-01-01T06:00"})
    expected = table["t"] - (plane(table["lat"], table["lon"]) + 5 - 273.15)
    assert_allclose(result.report["omb"][:COUNT], expected[:COUNT], atol=1e-3)
    assert result.report["status"][COUNT] == "outside the background"
    assert "Converted the background from K to degC." in result.summary["notes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "time has 2020-01-01T00:00, 2020-01-01T06:00.*select={'time': "),
        ({"select": {"time": "2021-01-01"}}, "and not 2021"),
        ({"select": {"time": 0}, "units": "K"}, "same units"),
        ({"select": {"time": 0}, "units": "hPa"}, "not one quantity"),
        ({"select": {"time": 0}, "background_variable": "q"}, "no field 'q'.*t2m"),
    ],
)
def test_a_background_that_does_not_fit_is_refused(options, message, background, rng):
    with pytest.raises(InputError, match=message):
        analyse(network(rng, lon=(-4, 4)), background=background, **options)


@pytest.mark.slow
@pytest.mark.optimised
def test_quality_control_cuts_the_error_at_withheld_stations(real_data):
    def error(qc):
        points = analyse_stations(
            real_data / "skill/us-train-corrupted.csv",
            "temperature",
            at=real_data / "skill/us-withheld.csv",
            **{"length_scale": 300, "background_sd": 6, "obs_sd": 1.5, "kernel": "soar", "qc": qc},
        ).points
        return (points["analysis"] - points["temperature"]).abs().mean()

    assert error("varqc") < 0.85 * error("none")


@pytest.mark.slow
@pytest.mark.optimised
def test_private_stations_on_a_model_background(real_data):
    folder = real_data / "stations"
    result = analyse_stations(
        io.read_table(folder / "privateObs_20180326T07Z.txt"),
        "TA",
        **{"length_scale": 15, "background_sd": 1.5, "obs_sd": 1.5},
        background=folder / "meps_2_5km_20180326T00Z_air_temperature_2m.nc",
        terrain=folder / "meps_2_5km_20180326T00Z_surface_geopotential.nc",
        select={"time": "2018-03-26T07", "member": "mean"},
        **{"vertical_gradient": -6.5, "vertical_scale": 1000},
        at=folder / "kdvh_Norway_wmo_2018032607.txt",
    )
    official = result.points.dropna(subset=["analysis", "TA"])
    assert len(official) > 20
    assert (official["analysis"] - official["TA"]).abs().mean() < 2.5


@pytest.mark.parametrize("qc", ["background", "buddy", "simultaneous"])
@pytest.mark.slow
def test_a_decision_gives_the_analysis_of_what_it_accepts(qc, rng):
    table, points = network(rng), network(rng)
    table.loc[5, "t"] += 12
    table.loc[6, ["lat", "lon"]] = 20, 0
    result = analyse(table, at=points, qc=qc, background=10)
    status = result.report["status"]
    assert status[5] == "rejected"
    assert result.report["oma"][5] == pytest.approx(12, abs=1)
    assert (status[6] == "no buddies") == (qc == "buddy")
    alone = analyse(table[status != "rejected"], at=points, qc="none", background=10)
    assert_allclose(result.points["analysis"], alone.points["analysis"], atol=1e-5)


def test_one_cressman_pass_is_the_weighted_mean_within_the_radius(rng):
    table, points = network(rng), network(rng)
    squared = ((cartesian(points)[:, None] - cartesian(table)) ** 2).sum(-1)
    weights = np.maximum(200**2 - squared, 0) / (200**2 + squared)
    result = analyse(table, at=points, qc="none", method="cressman", radii=[200]).points
    assert_allclose(result["analysis"], weights @ table["t"] / weights.sum(axis=1), atol=1e-8)


@pytest.mark.slow
def test_tuned_radii_come_between_a_poor_guess_and_the_optimum(rng):
    table, points = network(rng), network(rng)
    optimum, tuned, poor = (
        analyse(table, at=points, qc="none", **options).points["analysis_sd"].mean()
        for options in ({}, {"method": "barnes"}, {"method": "barnes", "radii": [400, 300]})
    )
    assert optimum < tuned < 0.7 * poor


def test_radii_need_a_method_that_has_them(rng):
    with pytest.raises(InputError, match="`radii` needs `method`"):
        analyse(network(rng), radii=[100])


def test_targets_that_no_station_reaches_are_counted(rng):
    def notes(**options):
        return " ".join(analyse(table, **options).summary["notes"])

    table = network(rng)
    between = network(rng)
    assert "beyond the reach" not in notes(at=between, grid=50)
    assert f"{COUNT} of {COUNT} point(s) are beyond" in notes(
        at=between.assign(lat=-between["lat"])
    )
    assert f"{COUNT} of {COUNT} point(s) are beyond" in notes(
        at=between, method="cressman", radii=[0.1]
    )
    assert "grid point(s) are beyond" in notes(grid=50, bounds=[50, 55, 100, 108])
