"""Planes, covariates, transforms, intervals and events, on simulated networks."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from tests.problems import rms
from vqc import InputError, io
from vqc.workflows import StationCovariance, analyse_stations, tune_stations

GIVEN = {"length_scale": 25.0, "background_sd": 2.0, "obs_sd": 0.3}
COUNT, UTM = 128, "EPSG:32632"  # one station more, and each tuning would be padded to 256


def correlation(a, b):
    return np.exp(-cdist(a[["x", "y"]], b[["x", "y"]], "sqeuclidean") / (2 * 25**2))


def network(rng, count=COUNT, withheld=COUNT):
    """On a plane, 200 wide, with the statistics of GIVEN. `field` has no error in it."""
    table = pd.DataFrame(rng.uniform(100, 300, (count + withheld, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(correlation(table, table) + 1e-8 * np.eye(len(table)))
    table["field"] = 2 * root @ rng.normal(size=len(table))
    table["v"] = table["field"] + 0.3 * rng.normal(size=len(table))
    return table[:count].copy(), table[count:].reset_index(drop=True)


def in_utm(table):
    return table.assign(x=300e3 + 1000 * table["x"], y=5300e3 + 1000 * table["y"])


def in_degrees(table):
    to_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
    lon, lat = to_degrees.transform(table["x"], table["y"])
    return table.drop(columns=["x", "y"]).assign(lat=lat, lon=lon)


def analyse(table, value="v", **options):
    return analyse_stations(table, value, **GIVEN | options)


def notes(result):
    return " ".join(result.summary["notes"])


def coverage(points, value="v"):
    return points[value].between(points["interval_low"], points["interval_high"]).mean()


def test_a_plane_is_kriged_in_its_own_unit_or_in_km(rng):
    table, points = network(rng)
    inverse = np.linalg.inv(4 * correlation(table, table) + 0.09 * np.eye(COUNT))
    expected = 4 * correlation(points, table) @ inverse @ table["v"]
    metres, named = in_utm(table), {"x": "Easting (m)", "y": "Northing (m)"}
    for stations, at, options in (
        (table, points, {}),
        (metres, in_utm(points), {"length_scale": 25_000.0}),
        (metres, in_utm(points), {"crs": UTM}),
        (metres, in_degrees(in_utm(points)), {"crs": UTM}),
        (in_degrees(metres), in_utm(points), {"crs": 32632}),
        (metres.rename(columns=named), in_utm(points).rename(columns=named), {}),
    ):
        result = analyse(stations, at=at, qc="none", background=0, **options)
        assert_allclose(result.points["analysis"], expected, atol=1e-4)
    misses = inverse @ table["v"] / inverse.diagonal()
    scores = result.summary["leave_one_out"]
    assert scores["mean_absolute_error"] == pytest.approx(np.abs(misses).mean())
    assert scores["rms_error"] == pytest.approx(rms(misses))


@pytest.mark.parametrize(
    ("name", "crs"), [("a.nc", UTM), ("a.tif", UTM), ("a.nc", None), ("a.tif", None)]
)
def test_a_grid_on_a_plane_serves_as_a_background(name, crs, rng, tmp_path):
    table = in_utm(network(rng)[0]) if crs else network(rng)[0]
    first = analyse(table, grid=4, crs=crs, qc="none")
    assert_allclose(np.diff(first.field["x"]), 4000 if crs else 4)
    io.write_dataset(first.field, tmp_path / name)
    again = analyse(table, crs=crs, background=tmp_path / name, background_variable="analysis")
    assert_allclose(again.report["omb"], first.report["oma"], atol=0.05)


@pytest.mark.parametrize(
    ("change", "crs", "message"),
    [
        (lambda t: t.assign(x=t.x / 30, y=t.y / 6), UTM, "look like degrees.*is in m"),
        (in_utm, "EPSG:4326", "not degrees"),
        (lambda t: in_utm(t).rename(columns={"x": "y", "y": "x"}), UTM, "swapped"),
        (lambda t: in_utm(t).assign(lat=40.0, lon=9.0), UTM, "km from the table's own latitudes"),
        (in_utm, "EPSG:0", "is not known"),
    ],
)
def test_coordinates_that_contradict_the_crs_are_refused(change, crs, message, rng):
    with pytest.raises(InputError, match=message):
        analyse(change(network(rng)[0]), crs=crs)


def test_points_with_a_unit_that_the_stations_lack_get_a_note(rng):
    table, points = network(rng)
    result = analyse(table, at=points.rename(columns={"x": "x (km)", "y": "y (km)"}))
    assert "taken to be in km too" in notes(result)


def test_x_and_y_that_might_be_degrees_get_a_note(rng):
    table, _ = network(rng)
    assert "might be degrees" in notes(analyse(table.assign(y=table["y"] / 4)))
    assert "degrees" not in notes(analyse(table))


def with_covariates(table, rng):
    table["wetness"], table["soil"] = rng.random(COUNT), rng.choice(["clay", "clay", "sand"], COUNT)
    table["v"] += 5 * table["wetness"] - 2 * (table["soil"] == "sand")


def test_covariates_give_universal_kriging(rng):
    table, points = network(rng)
    for each in (table, points):
        with_covariates(each, rng)
    result = analyse(table, at=points, covariates="wetness,soil", qc="none")
    known, new = (
        np.column_stack([np.ones(COUNT), t.wetness, t.soil == "sand"]) for t in (table, points)
    )
    inverse = np.linalg.inv(4 * correlation(table, table) + 0.09 * np.eye(COUNT))
    errors = np.linalg.inv(known.T @ inverse @ known)
    slopes = errors @ known.T @ inverse @ table["v"]
    found = pd.DataFrame(result.summary["covariates"])
    assert found["name"].tolist() == ["wetness", "soil=sand"]
    assert_allclose(found["coefficient"], slopes[1:], rtol=1e-6)
    assert_allclose(found["standard_error"], np.sqrt(errors.diagonal()[1:]), rtol=1e-6)
    gain = (cross := 4 * correlation(points, table)) @ inverse
    left = new - gain @ known
    assert_allclose(result.points["analysis"], gain @ table["v"] + left @ slopes, atol=1e-5)
    variance = 4 - np.sum(gain * cross, axis=1) + np.sum(left @ errors * left, axis=1)
    assert_allclose(result.points["analysis_sd"], np.sqrt(variance), rtol=1e-5)


def test_rasters_give_what_columns_do(rng):
    table, points = network(rng)
    axis = xr.DataArray(np.arange(80.0, 321), dims="x")
    x, y = xr.broadcast(axis.assign_coords(x=axis), axis.assign_coords(x=axis).rename(x="y"))
    rasters = {"slope": (x * y / 1e4).rename("slope"), "cover": (10.0 + 30 * (x > 200)).rename("c")}
    for each in (table, points):
        each["v"] += each["x"] * each["y"] / 1e4 + 3 * (each["x"] > 200.5)
    columns = [
        t.assign(slope=t.x * t.y / 1e4, cover=10 + 30 * (t.x > 200.5)) for t in (table, points)
    ]
    expected = analyse(columns[0], at=columns[1], covariates="slope", classes="cover").points
    found = analyse(table, at=points, grid=10, covariates=rasters, classes="cover")
    assert_allclose(found.points["analysis"], expected["analysis"], atol=1e-6)
    assert found.field["analysis"].notnull().all()


def test_a_covariate_s_raster_must_be_one_field(rng):
    table, _ = network(rng)
    axis = np.arange(80.0, 321, 40)
    one = xr.DataArray(np.add.outer(axis, axis), {"y": axis, "x": axis})
    with pytest.raises(InputError, match=r"no field 'slope'\. Give the covariate the name of its"):
        analyse(table, covariates={"slope": xr.Dataset({"a": one, "b": one})})
    for name in ("slope", "a"):
        layers = xr.Dataset({name: one.expand_dims(member=[1, 2])})
        with pytest.raises(
            InputError, match=r"has 1, 2\. A covariate's raster must hold one of each\.$"
        ):
            analyse(table, covariates={"slope": layers})


def test_covariates_that_are_missing_or_collinear_are_named(rng):
    table, points = network(rng)
    with_covariates(table, rng)
    with pytest.raises(InputError, match="covariate 'wetness' is missing"):
        analyse(table, at=points, covariates="wetness")
    with pytest.raises(InputError, match="A grid needs the covariate 'wetness'"):
        analyse(table, grid=10, covariates="wetness")
    with_covariates(points, rng)
    points.loc[0, "wetness"], points.loc[1, "soil"] = np.nan, "peat"
    table, points = (t.assign(dryness=1 - t["wetness"]) for t in (table, points))
    result = analyse(table, at=points, covariates="wetness,dryness,soil")
    assert result.points["analysis"].isna().tolist() == [True] + [False] * (COUNT - 1)
    for words in ("dryness is collinear", "1 point(s) lack the covariate wetness", "peat"):
        assert words in notes(result)


def test_a_class_is_the_same_however_it_was_typed(rng):
    table, points = network(rng)
    for each in (table, points):
        each["soil"] = rng.choice(["löss", "clay"], COUNT)
    clean = analyse(table, at=points, covariates="soil")
    table.loc[table.index[table["soil"] == "clay"][:2], "soil"] = ["Clay", "clay."]
    typed = analyse(table, at=points.replace("löss", "lo\u0308ss"), covariates="soil")
    assert_allclose(typed.points["analysis"], clean.points["analysis"])
    assert "other spellings" in notes(typed) and "no station has" not in notes(typed)


def test_a_log_gives_the_median_and_intervals_in_the_values_own_units(rng):
    table, points = network(rng)
    plain = analyse(table, at=points, background=0, qc="none", threshold=1).points
    options = {"background": 1, "qc": "none", "transform": "log", "threshold": np.e}
    result = analyse(table.assign(v=np.exp(table["v"])), at=points, **options)
    for name in ("analysis", "interval_low", "interval_high"):
        assert_allclose(result.points[name], np.exp(plain[name]), rtol=1e-4)
    assert_allclose(result.points["p_exceed"], plain["p_exceed"], atol=1e-4)
    assert result.summary["analysis_is"] == "the median"
    with pytest.raises(InputError, match=r"row .*negative value has no log"):
        analyse(table, transform="log")


def test_probabilities_and_samples_are_those_of_the_model_that_made_the_data(rng):
    table, points = network(rng)
    found = analyse(table, at=points, threshold=0.5, samples=200, background=0).points
    expected = stats.norm.sf(0.5, found["analysis"], np.hypot(found["analysis_sd"], 0.3))
    assert_allclose(found["p_exceed"], expected, atol=0.08)
    z = (found.filter(like="sample_").T - found["analysis"]) / found["analysis_sd"]
    assert z.shape == (200, COUNT) and rms(z.to_numpy()) == pytest.approx(1, abs=0.05)


def test_a_wide_file_keeps_its_columns_and_draws_no_warning(rng, tmp_path):
    table, points = network(rng)
    earlier = pd.DataFrame(rng.normal(size=(COUNT, 200))).rename(columns="sample_{}".format)
    date = {"year": 2020, "month": 1, "day": 2, "hour": 3}
    pd.concat([points.assign(**date), earlier], axis=1).to_csv(tmp_path / "at.csv", index=False)
    at = io.read_table(tmp_path / "at.csv")
    assert (at["time"] == pd.Timestamp("2020-01-02 03:00", tz=at["time"].dt.tz)).all()
    found = analyse(table, at=at, samples=200, background=0).points
    assert found.columns.is_unique and "sample_200" in found
    assert_allclose(found[["sample_0", "sample_199_input"]], earlier[["sample_0", "sample_199"]])


def test_intervals_hold_when_the_statistics_given_are_too_small(rng):
    table, points = network(rng, withheld=1000)
    result = analyse(table, at=points, background_sd=1.0, obs_sd=0.15, qc="none")
    assert coverage(result.points) == pytest.approx(0.95, abs=0.03)
    assert result.summary["leave_one_out"]["coverage"] == pytest.approx(0.95, abs=0.03)


def test_an_event_is_named_and_can_be_kept(rng):
    table, _ = network(rng, 150, 150)
    patch = np.hypot(table["x"] - 200, table["y"] - 200).nsmallest(3).index
    table.loc[patch, "v"] += 30
    result = analyse(table, at=table.loc[patch])
    assert set(result.report.index[result.report["event"] == 1]) == set(patch)
    assert result.summary["events"][0]["peak"] == pytest.approx(table["v"].max(), abs=3)
    assert "keep_events" in notes(result) and result.points["analysis"].max() < 10
    kept = analyse(table, at=table.loc[patch], keep_events=True)
    assert (kept.report["status"][patch] == "accepted").all()
    assert kept.points["analysis"].min() > 15


def test_directions_are_analysed_round_the_circle(rng):
    table, points = (t.assign(wind_direction=(10 * t["v"]) % 360) for t in network(rng))
    result = analyse(table, "wind_direction", at=points, background_sd=20.0, obs_sd=3.0)
    found = result.points
    assert rms((found["analysis"] - 10 * found["field"] + 180) % 360 - 180) < 5
    assert found["analysis"].between(0, 360).all() and result.summary["rms_oma"] < 4
    width = (found["interval_high"] - found["interval_low"]) % 360
    assert np.mean((found["wind_direction"] - found["interval_low"]) % 360 < width) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bend"), [("none", lambda v: v + 8), ("log", lambda v: np.exp(v / 2))]
)
def test_auto_finds_the_space_that_the_data_were_made_in(name, bend, rng):
    table, points = (t.assign(v=bend(t["v"])) for t in network(rng, 150, withheld=600))
    result = analyse_stations(table, "v", at=points)
    assert result.summary["transform"] == name
    assert coverage(result.points) == pytest.approx(0.95, abs=0.04)
    assert not {"anisotropy", "varying_sd"} & result.summary["log_likelihood_gains"].keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bend", "bound"),
    [
        ("rain", lambda v: np.maximum(v - 1, 0) ** 2, 0),
        ("relative_humidity", lambda v: np.minimum(97 + 5 * v, 100), 100),
    ],
)
def test_a_quantity_that_piles_up_at_a_bound_stays_within_it(name, bend, bound, rng, tmp_path):
    table, points = (t.assign(**{name: bend(t["v"])}) for t in network(rng, withheld=600))
    found = analyse_stations(table, name, at=points, samples=2).points
    shown = found[["analysis", "interval_low", "interval_high", "sample_1"]].to_numpy()
    assert shown.min() >= 0 and shown.max() <= (bound or np.inf)
    assert np.mean((found["analysis"] == bound) == (points[name] == bound)) > 0.88
    assert coverage(found, name) > 0.92
    tune_stations(table, name).covariance.write(tmp_path / "c.toml")
    assert StationCovariance.read(tmp_path / "c.toml").format_version == 2
    again = analyse_stations(table, name, at=points, covariance=tmp_path / "c.toml").points
    assert_allclose(again["analysis"], found["analysis"], atol=1e-6)


@pytest.mark.slow
def test_anisotropy_and_a_varying_sd_are_found_where_they_exist(rng):
    table, _ = network(rng)
    along = table.assign(x=(4 * table.y + table.x) / 2**0.5, y=(4 * table.y - table.x) / 2**0.5)
    tuned = tune_stations(along, "v")
    scale = tuned.covariance.scale[0]
    assert tuned.summary["method"] == "exact"
    assert scale.ratio == pytest.approx(4, rel=0.3) and scale.bearing == pytest.approx(45, abs=6)
    table["v"] = (table["v"] + rng.normal(size=COUNT)) * 5 ** np.tanh((table["x"] - 200) / 50)
    result = analyse_stations(table, "v", grid=20)
    assert np.mean(result.report["p_gross"] > 0.5) < 0.03, "the rough side is not taken for gross"
    sd = result.field["analysis_sd"].median("y")
    assert sd[-2] > 4 * sd[1]


@pytest.mark.slow
def test_a_shower_in_a_dry_field_is_kept(rng):
    table, withheld = network(rng)
    for each in (table, withheld):
        bump = 30 * np.exp(-((each["x"] - 200) ** 2 + (each["y"] - 200) ** 2) / (2 * 25**2))
        each["rain"] = (bump - 5).clip(lower=0).round(1)
    tuned = analyse_stations(table, "rain", at=withheld)
    barnes = analyse_stations(
        table, "rain", at=withheld, method="barnes", covariance=tuned.covariance
    )
    for result, within in ((tuned, 2.5), (barnes, 7)):
        assert result.summary["rejected"] == 0 and result.points["analysis"].min() == 0
        assert_allclose(result.points["analysis"], withheld["rain"], atol=within)


@pytest.mark.slow
def test_a_steady_north_wind_keeps_its_good_reports_and_loses_its_codes(rng):
    table, _ = network(rng)
    table["wind_dir"] = (5 * table["field"] + 5 * rng.normal(size=COUNT)) % 360
    table.loc[:2, "wind_dir"] = 990
    result = analyse_stations(table, "wind_dir")
    assert result.summary["left_out"] == {"impossible value": 3} and result.summary["rejected"] <= 1
    assert result.covariance.obs_sd == pytest.approx(5, rel=0.25)


@pytest.mark.parametrize(
    ("name", "bend", "top"),
    [
        ("snow_depth", lambda v: v.where(v > 0, -1.0 * (v < -1)), np.inf),
        ("cloud_cover", lambda v: (4 + 2 * v).round().clip(0, 8), 8),
        ("wind_dir", lambda v: (v / 3) % (2 * np.pi), 2 * np.pi),
    ],
    ids=["a code for bare ground", "oktas", "radians"],
)
def test_other_conventions_keep_their_bounds(name, bend, top, rng):
    table, points = network(rng)
    found = analyse(table.assign(**{name: bend(table["v"])}), name, at=points).points
    assert found[["analysis", "interval_low", "interval_high"]].stack().between(0, top).all()


def test_a_point_of_an_unknown_class_is_as_uncertain_as_the_classes_differ(rng):
    table, points = network(rng)
    table["soil"] = np.resize(["sand", "clay"], COUNT)
    table["v"] += 10.0 * (table["soil"] == "sand")
    points["soil"] = np.resize(["sand", "peat"], COUNT)
    found = analyse(table, at=points, covariates="soil").points
    sd = found.groupby("soil")["analysis_sd"].median()
    assert sd["peat"] == pytest.approx(5, rel=0.05) and sd["sand"] < 0.5


@pytest.mark.slow
def test_statistics_are_tuned_again_for_an_event_that_is_kept(rng):
    table, points = network(rng, withheld=1000)
    patch = np.hypot(table["x"] - 200, table["y"] - 200).nsmallest(3).index
    table.loc[patch, "v"] += 15
    result = analyse_stations(table, "v", at=points, keep_events=True)
    assert set(result.report.index[result.report["event"] == 1]) == set(patch)
    found = result.points
    assert ((found["analysis"] - found["field"]) / found["analysis_sd"]).min() > -4
