"""Time as an axis, with an effect for each station."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from tests.problems import rms
from vqc import InputError, io, plots
from vqc.workflows import StationCovariance, analyse_stations

STATIONS, DAYS = 30, 8  # under 256 reports, the size that a tuning pads them to
START = pd.Timestamp("2020-03-01")
SCALE = {"length_scale": 60.0, "sd": 2.0, "time_scale": 48.0}
MODEL = StationCovariance(kernel="matern12", obs_sd=0.3, station_sd=0.7, scale=[SCALE])


def covariance(a, b):
    hours = [((t["time"] - START) / pd.Timedelta(hours=1)).to_numpy()[:, None] for t in (a, b)]
    field = 4 * np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / 60 - cdist(*hours) / 48)
    return field + 0.49 * (a["station"].to_numpy()[:, None] == b["station"].to_numpy())


@pytest.fixture
def series(rng):
    sites = pd.DataFrame(rng.uniform(100, 200, (STATIONS, 2)), columns=["x", "y"])
    days = pd.DataFrame({"time": START + pd.to_timedelta(np.arange(DAYS), "D")})
    table = sites.assign(station=[f"S{k}" for k in range(STATIONS)]).merge(days, "cross")
    root = np.linalg.cholesky(covariance(table, table) + 0.09 * np.eye(len(table)))
    return table.assign(t=root @ rng.normal(size=len(table)))


def test_points_get_space_time_kriging_at_their_own_times(series):
    given, points = series.drop(series.index[::7]), series[::7].copy()
    points["time"] += pd.Timedelta(hours=5)
    points.loc[0, ["x", "station"]] = 150.0, "new"
    options = {"covariance": MODEL, "background": 0, "qc": "none"}
    found = analyse_stations(given, "t", at=points, **options).points
    weights = np.linalg.solve(covariance(given, given) + 0.09 * np.eye(len(given)), given["t"])
    assert_allclose(found["analysis"], covariance(points, given) @ weights, atol=1e-5)
    with pytest.raises(InputError, match="time"):
        analyse_stations(given, "t", at=points.drop(columns="time"), **options)


def test_a_grid_has_the_times_asked_for(series, tmp_path):
    times = ["2020-03-02", "2020-03-04T12:00"]
    field = analyse_stations(series, "t", covariance=MODEL, grid=10, times=times).field
    assert field["analysis"].dims == ("time", "y", "x")
    nodes = field["analysis"].to_dataframe().reset_index()
    points = analyse_stations(series, "t", covariance=MODEL, at=nodes[["time", "x", "y"]]).points
    assert_allclose(points["analysis"], nodes["analysis"], atol=1e-8)
    io.write_dataset(field, tmp_path / "a.nc")
    later = io.read_grid(tmp_path / "a.nc", "analysis", select={"time": times[1]})
    assert_allclose(later, field["analysis"][1], rtol=1e-6)
    assert analyse_stations(series, "t", covariance=MODEL, grid=10).field.sizes["time"] == DAYS


@pytest.mark.parametrize(
    "formats",
    [
        {"time": "%Y-%m-%d"},
        {"Timestamp": "%Y-%m-%dT%H:%M"},
        {"date": "%Y-%m-%d"},
        {"date": "%Y-%m-%d", "time": "%H:%M"},
        {"year": "%Y", "month": "%m", "day": "%d"},
    ],
    ids="+".join,
)
def test_the_figure_shows_the_last_time_however_it_was_written(formats, series, tmp_path):
    written = {name: series["time"].dt.strftime(form) for name, form in formats.items()}
    series.drop(columns="time").assign(**written).to_csv(path := tmp_path / "a.csv", index=False)
    for where in ({"grid": 10}, {"at": path}):
        figure = plots.station_analysis(analyse_stations(path, "t", covariance=MODEL, **where))
        assert "2020-03-08" in figure.get_suptitle()
        assert sum(len(dots.get_offsets()) for dots in figure.axes[2].collections) == STATIONS


def test_the_ground_between_stations_does_not_depend_on_how_often_they_report(series):
    series["elevation"] = 5 * series["x"]
    model = StationCovariance(
        kernel="matern12", obs_sd=0.3, scale=[SCALE | {"vertical_scale": 500}]
    )
    once, often = (
        analyse_stations(table, "t", covariance=model, grid=10).field["elevation"]
        for table in (series[::DAYS], series)
    )
    assert_allclose(often, once)


def test_with_no_time_scale_each_time_is_analysed_alone(series):
    given = {"length_scale": 30.0, "background_sd": 2.0, "obs_sd": 0.5, "qc": "none"}
    day = series[series["time"] == START + pd.Timedelta(days=3)]
    points = day.assign(x=day["x"] + 3)
    together, alone = (analyse_stations(t, "t", at=points, **given).points for t in (series, day))
    assert_allclose(together["analysis"], alone["analysis"], atol=1e-5)


def test_a_wrong_station_s_neighbours_are_not_blamed(series, rng):
    series["t"] = series["x"] / 50 + 0.05 * rng.normal(size=len(series))
    series.loc[series["station"] == "S4", "t"] += 5
    model = MODEL.model_copy(update={"station_sd": 0.02})
    found = analyse_stations(series, "t", covariance=model, qc="none").summary["biased_stations"]
    assert [each["station"] for each in found] == ["S4"]


def test_a_station_that_is_always_wrong_is_named_with_its_bias(series):
    assert "biased_stations" not in analyse_stations(series, "t", covariance=MODEL).summary
    series.loc[series["station"] == "S4", "t"] += 12
    result = analyse_stations(series, "t", covariance=MODEL)
    (found,) = result.summary["biased_stations"]
    assert found["station"] == "S4" and found["bias"] == pytest.approx(12, abs=2)
    assert ((result.report["status"] == "biased station") == (series["station"] == "S4")).all()


@pytest.mark.slow
def test_tuned_statistics_predict_nearly_as_well_as_the_true_ones(series):
    given, points = series.drop(series.index[::7]), series[::7]
    true, tuned = (analyse_stations(given, "t", at=points, covariance=c) for c in (MODEL, None))
    errors = [rms(each.points["analysis"] - each.points["t"]) for each in (true, tuned)]
    assert errors[1] < 1.1 * errors[0]
    assert tuned.covariance.station_sd == pytest.approx(0.7, rel=0.5)


@pytest.mark.slow
def test_a_lasting_pattern_is_carried_to_new_stations(series, rng):
    lasting = 3 * np.sin(series["x"] / 25) * np.cos(series["y"] / 25)
    day = (series["time"] - START).dt.days.to_numpy()
    east, north = rng.normal(size=(2, DAYS))[:, day]
    series["t"] = lasting + (east * series["x"] + north * series["y"]) / 50
    series["t"] += 0.2 * rng.normal(size=len(series))
    new = series["station"].isin([f"S{k}" for k in range(5)])
    found = analyse_stations(series[~new], "t", at=series[new]).points
    assert rms(found["analysis"] - found["t"]) < 0.4 * lasting.std()
