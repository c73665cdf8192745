import json
import os

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.problems import gaussian_draws, rms
from vqc import InputError
from vqc.kernels import on_sphere, wind_points
from vqc.workflows import WindCovariance, analyse_winds, precision

TRUE = WindCovariance(
    obs_sd=0.5,
    aircraft_sd=1.0,
    scale=[{"sd": 4.0, "length_scale": 60.0, "vertical_scale": 600.0, "divergent_share": 0.2}],
    ambient=[{"u": 25.0, "v": -15.0}],
)
START, ANSWERS = 1.7e9, ["u_analysis", "v_analysis", "u_sd", "v_sd"]


def simulate(aircraft):
    """The mean wind is not the one that advects, so a tuning has to find that."""
    rng, along = np.random.default_rng(0), np.tile(np.arange(12), aircraft)

    def each(low, high):
        return np.repeat(rng.uniform(low, high, aircraft), 12)

    table = pd.DataFrame(
        {
            "time": START + np.round(each(0, 3000)) + 90 * along,
            "lat": each(51, 53) + each(-0.1, 0.1) * along,
            "lon": each(2, 6) + each(-0.2, 0.2) * along,
            "altitude_m": each(8000, 9500),
            "aircraft": np.repeat(np.arange(aircraft), 12),
        }
    )
    where = table["altitude_m"], table["time"] - START, table["aircraft"]
    points = wind_points(on_sphere(table["lat"], table["lon"]), *where)
    truth, shared = (
        gaussian_draws(rng, jax.jit(k.matrix)(points, points)).reshape(-1, 2)
        for k in (TRUE.background_kernel(), TRUE.aircraft_kernel())
    )
    table[["u_true", "v_true"]] = truth = truth + np.array([10, 0])
    table[["u", "v"]] = truth + shared + 0.5 * rng.normal(size=truth.shape)
    return table


@pytest.fixture(scope="module")
def table():
    return simulate(16)


def analysed(table, at, **options):
    return analyse_winds(table, at=at, covariance=TRUE, **options).points[ANSWERS]


def test_the_command_finds_the_truth_and_a_gross_error(table, vqc_command):
    table.assign(v=table["v"] + 30 * (table.index == 7)).to_csv("obs.csv", index=False)
    table.assign(lat=table["lat"].where(table.index != 3)).to_csv("at.csv", index=False)
    TRUE.write("c.toml")
    assert WindCovariance.read("c.toml") == TRUE
    run = vqc_command(
        "winds obs.csv --at at.csv --covariance c.toml -o w.csv --report r.csv --plot w.png --json"
    )
    assert json.loads(run.out)["rejected"] == 1 and "1 point(s) lack" in run.err
    assert pd.read_csv("r.csv")["status"][7] == "rejected"
    found = pd.read_csv("w.csv")
    assert found["time"].tolist() == table["time"].tolist() and np.isnan(found["u_sd"][3])
    found = found.dropna()
    assert 0.6 < rms((found["u_analysis"] - found["u_true"]) / found["u_sd"]) < 1.5
    assert found["u_sd"].mean() < 1


def test_names_units_and_times_may_be_written_in_many_ways(table):
    expected, u, v = analysed(table, table), table["u"], table["v"]
    bare, feet = table.drop(columns=["u", "v", "altitude_m"]), table["altitude_m"] / 0.3048
    iso = pd.to_datetime(table["time"] + 3600, unit="s").dt.strftime("%Y-%m-%dT%H:%M:%S+01:00")
    bearing = np.degrees(np.arctan2(-u, -v)) % 360
    for other, options in [
        (
            bare.assign(time=iso, altitude_ft=feet, u_kt=u * 3600 / 1852, **{"V (km/h)": v * 3.6}),
            {},
        ),
        (
            bare.assign(alt=feet, wind_speed=np.hypot(u, v), wind_dir=bearing),
            {"altitude_unit": "ft"},
        ),
        (
            bare.assign(h=feet, s=3.6 * np.hypot(u, v), d=bearing - 180),
            {
                "columns": {"altitude_ft": "h", "speed": "s", "direction": "d"},
                "direction": "to",
                "speed_unit": "km/h",
            },
        ),
    ]:
        assert_allclose(analysed(other, table, **options), expected, atol=1e-6)


@pytest.mark.slow
def test_unix_times_lose_nothing_in_32_bits(table):
    expected = analysed(table, table)
    with precision(32):
        assert_allclose(analysed(table, table), expected, atol=2e-3)


def test_points_may_come_through_a_pipe(table):
    reading, writing = os.pipe()
    with os.fdopen(writing, "w") as pipe:
        table[:5].to_csv(pipe, index=False)
    with os.fdopen(reading):
        assert_allclose(analysed(table, f"/dev/fd/{reading}"), analysed(table, table[:5]))


def test_a_given_background_is_used_where_both_tables_have_it(table):
    given = table.assign(u_background=10.0, v_background=0.0)
    far = given[:1].assign(lat=0.0, u_background=-7.0)
    assert_allclose(analysed(given, far), [[-7, 0, 4, 4]], rtol=1e-3, atol=1e-6)
    assert (
        "profile is fitted" in analyse_winds(given, at=table, covariance=TRUE).summary["notes"][0]
    )


def test_routes_get_times_with_and_without_the_reports(table, vqc_command):
    table.assign(u_background=10, v_background=0).to_csv("obs.csv", index=False)
    routes = pd.DataFrame({"route": list("zzaa"), "lat": [51, 53, 0, 0], "lon": [4, 4, 0, 2]})
    routes = routes.assign(altitude_m=9000, u_background=10, v_background=0, time=START + 1800)
    routes.assign(airspeed=[200, None, 190, 190]).to_csv("routes.csv", index=False)
    routes.assign(airspeed=9).to_csv("slow.csv", index=False)
    TRUE.write("c.toml")
    line = "winds obs.csv --covariance c.toml -o t.csv --routes "
    assert vqc_command(line + "routes.csv --plot t.png").status == 0
    near, far = pd.read_csv("t.csv").itertuples()
    metres = 6371e3 * np.radians(2)
    assert (near.route, near.background_time) == (
        "z",
        pytest.approx(metres / np.sqrt(200**2 - 100)),
    )
    assert near.time_sd < near.background_time_sd / 2
    assert (far.time, far.time_sd) == pytest.approx((metres / 200, far.background_time_sd))
    run = vqc_command(line + "slow.csv")
    assert run.status == 2 and "Route z cannot be flown" in run.err


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.rename(columns={"altitude_m": "altitude"}), "feet or in metres"),
        (lambda t: t.rename(columns={"altitude_m": "elevation"}), "feet or in metres"),
        (lambda t: t.assign(altitude_m=35000), "Check their unit"),
        (lambda t: t.drop(columns="v"), "columns={'u': NAME}.*columns={'v': NAME}"),
        (lambda t: t.drop(columns="time"), "columns={'time': NAME}"),
        (lambda t: t.assign(time=t["time"] * 1e6), "not in seconds"),
        (lambda t: t.assign(time=t["time"] / 86400 + 25569), "spreadsheet's days"),
        (lambda t: t.rename(columns={"time": "time (h)"}), "its unit is h"),
        (lambda t: t.assign(time=1259, date="2017-01-11"), "another column"),
        (lambda t: t.assign(time="noon"), "'noon' is not a time"),
        (lambda t: t.assign(u=np.nan), "no report has"),
        (lambda t: t.rename(columns={"v": "v_kt"}), "'u' states no unit, and 'v_kt' is in kt"),
        (
            lambda t: t.rename(columns={"u": "u_kt", "v": "v_kt"}).assign(ub=20, vb=0),
            "'ub' states no unit",
        ),
        (lambda t: t.drop(columns="v").assign(ff=9, dd=np.arctan2(t["u"], t["v"])), "dd_rad"),
        (lambda t: t[:10], "too few to tune"),
    ],
)
def test_bad_tables_are_explained(table, change, message):
    with pytest.raises(InputError, match=message):
        analyse_winds(change(table))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.longest
def test_tuning_recovers_the_scales_and_the_advecting_wind():
    model = analyse_winds(simulate(50).assign(u_background=10.0, v_background=0.0)).covariance
    main, (ambient,) = max(model.scale, key=lambda scale: scale.sd), model.ambient
    sd = np.linalg.norm([scale.sd for scale in model.scale])  # two scales share the one simulated
    found = sd, main.length_scale, main.vertical_scale, model.aircraft_sd, model.obs_sd
    assert_allclose(found, [4, 60, 600, 1, 0.5], rtol=0.15)
    assert_allclose([ambient.u, ambient.v], [25, -15], atol=1.5)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.longest
def test_withheld_aircraft_are_predicted_better_than_by_layers(real_data):
    from experiments.benchmarks.winds import skill

    found = skill(pd.read_csv(real_data / "aircraft/modes_wind.csv", dtype={"icao": str}), 0)
    assert found["gain"] > 0.25 and 0.9 < found["coverage"] < 0.98


@pytest.mark.slow
def test_gsi_departures_are_paired(real_data):
    (path,) = real_data.glob("departures/diag_conv_uv_ges*")
    where = ["type=233", "lat>46", "lon>270"]
    report = analyse_winds(path, covariance=TRUE, where=where, qc="none").report
    from vqc.io import read_table

    rows = read_table(path, where=where)
    assert_allclose(report[["u_omb", "v_omb"]].to_numpy().ravel(), rows["omb"], atol=1e-4)


def test_labels_stay_text_and_routes_are_never_merged(table, tmp_path):
    addresses = [f"4E{1230 + number}" for number in table["aircraft"]]
    table.drop(columns="aircraft").assign(icao=addresses).to_csv(tmp_path / "o.csv", index=False)
    rows = [f"{name},52,{lon},9000,200" for name in ("1.1", "1.10") for lon in (3, 4)]
    (routes := tmp_path / "r.csv").write_text("\n".join(["trip,lat,lon,altitude_m,spd", *rows]))
    options = {
        "covariance": TRUE,
        "routes": routes,
        "columns": {"airspeed": "spd", "route": "trip"},
    }
    result = analyse_winds(tmp_path / "o.csv", **options)
    assert (result.routes["route"].tolist(), result.summary["aircraft"]) == (["1.1", "1.10"], 16)
    routes.write_text(routes.read_text().replace("1.1", "a"))
    with pytest.raises(InputError, match=r"column is recognised as 'route'.*'route': NAME"):
        analyse_winds(table, **options | {"columns": {"airspeed": "spd"}})


@pytest.mark.parametrize(
    "change, message",
    [
        ({"route": list("aabbaa")}, "Route a starts again"),
        ({"time": START - np.arange(6)}, "goes back in time"),
        ({"airspeed": 447}, "supersonic"),
    ],
)
def test_routes_that_would_give_a_wrong_time_are_refused(table, change, message):
    routes = table[:6].assign(**{"route": "a", "airspeed": 200} | change)
    with pytest.raises(InputError, match=message):
        analyse_winds(table, routes=routes, covariance=TRUE)


def test_doubtful_reports_and_unreached_targets_are_noted(table):
    def notes(reports, targets):
        routes = targets[:2].assign(route="a", airspeed_kt=400, time=targets["time"][0])
        result = analyse_winds(reports, at=targets, routes=routes, covariance=TRUE)
        return " ".join(result.summary["notes"]), result.summary["incomplete"]

    assert notes(table, table) == ("", 0)
    faulty = table.assign(aircraft=table["aircraft"].where(table.index != 40))
    faulty.loc[table["aircraft"] == 1, ["u", "v"]] = 0.0
    text, incomplete = notes(faulty, table.assign(lat=table["lon"], lon=table["lat"]))
    assert incomplete == 12 and "Took 12 wind(s) as missing" in text
    assert "1 report(s) name no aircraft" in text
    assert "192 point(s) are too far" in text and "1 route(s) are too far" in text
