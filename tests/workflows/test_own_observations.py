import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vqc
from tests.problems import kalman_filter
from vqc.cycling.innovations import whiteness
from vqc.workflows import run_twin
from vqc.workflows.twin.own.clock import Earlier
from vqc.workflows.twin.own.observed import read_observed
from vqc.workflows.twin.schema import ObservationSection

MODEL = """
import jax.numpy as jnp

def step(state, t, rate=0.9, fails_at=1e9):
    return jnp.where(t >= fails_at, jnp.inf, rate * jnp.roll(state, 1))
"""
CONFIG = """
[model]
name = "ring:step"
start = [1, 2, 3]
[observations]
file = "seen.csv"
sd = 0.7
[background]
kind = "propagated"
[assimilation]
model_error_sd = 0.5
"""
M = 0.9 * np.roll(np.eye(3), 1, axis=0)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "ring.py").write_text(MODEL)
    (tmp_path / "own.toml").write_text(CONFIG)
    return tmp_path


@pytest.fixture
def table(rng):
    """Two reports at each of some steps, between the points of a ring. Some lack an sd."""
    steps = np.repeat(np.cumsum(rng.integers(1, 3, 150)), 2)
    states = [np.array([1.0, 2, 3])]
    for _ in range(steps[-1]):
        states.append(M @ states[-1] + rng.normal(0, 0.5, 3))
    x, sd = rng.uniform(0, 3, 300), np.where(np.arange(300) % 3, 0.4, np.nan)
    exact = np.sum(weights(x) * np.array(states)[steps], axis=1)
    values = exact + rng.normal(size=300) * np.nan_to_num(sd, nan=0.7)
    return pd.DataFrame({"step": steps, "x": x, "value": values, "sd": sd})


def weights(x):
    return np.maximum(1 - np.abs((np.asarray(x)[:, None] - np.arange(3) + 1.5) % 3 - 1.5), 0)


@pytest.mark.slow
def test_a_table_of_dates_and_positions_gives_a_kalman_filters_results(folder, table, vqc_command):
    start = pd.Timestamp("2020-02-28")
    dated = table.assign(Time=start + pd.to_timedelta(6 * table["step"], "h"), x=10 * table["x"])
    shuffled = dated.drop(columns="step").sample(frac=1, random_state=0)
    shuffled.to_csv(folder / "seen.csv", index=False)
    keys = ["time_step=6h", "start_time=2020-02-28", "spacing=10"]
    line = "run own.toml --json " + " ".join(f"--set observations.{key}" for key in keys)
    status, out, err = vqc_command(f"{line} -o run.nc --plot run.png")
    summary, found = json.loads(out), xr.load_dataset("run.nc")

    seen = {
        step: (rows["value"].to_numpy(), weights(rows["x"]), np.diag(rows["sd"].fillna(0.7) ** 2))
        for step, rows in table.groupby("step")
    }
    expected = kalman_filter(M, np.array([1.0, 2, 3]), np.eye(3), 0.25 * np.eye(3), seen)
    assert status == 0 and "100 row(s) have no sd" in err
    assert summary["log_evidence"] == pytest.approx(float(expected.log_evidence), abs=1e-4)
    np.testing.assert_allclose(found["analysis"], expected.means, atol=1e-5)
    variances = np.diagonal(expected.covariances, 0, 1, 2)
    np.testing.assert_allclose(found["analysis_sd"] ** 2, variances, atol=1e-9)
    assert np.array_equal(found["time"], dated["Time"].unique())
    analysed = found["analysis"].sel(time=found["observation_time"]).values
    oma = shuffled["value"] - np.sum(weights(shuffled["x"] / 10) * analysed, axis=1)
    np.testing.assert_allclose(found["oma"], oma)
    assert summary["chi_square"] == pytest.approx(1, abs=3 * (2 / 300) ** 0.5)
    assert summary["desroziers_obs_sd"] == pytest.approx(summary["assumed_obs_sd"], rel=0.15)
    assert summary["whiteness_p_value"] > 0.01

    status, _, err = vqc_command(f"{line} --set model.fails_at=20 -o run.csv --plot run.png")
    kept = vqc.io.read_table("run.csv").query("step <= 20")
    assert status == 1 and "blows up between time 2020-03-0" in err
    np.testing.assert_allclose(
        kept["analysis"], found["analysis"][found["step"] <= 20].values.ravel()
    )


@pytest.mark.parametrize(
    "step, dates, steps",
    [
        ("1MS", ["2020-01-01", "2020-02-01", "2020-04-01"], [0, 1, 3]),
        ("month", ["2021-02-28", "2021-03-31", "2021-04-30"], [0, 1, 2]),
        ("3 months", ["2019-11-15T12:00", "2020-02-15T12:00", "2020-08-15T12:00"], [0, 1, 3]),
        ("1 year", ["1871-07-01", "1872-07-01", "1874-07-01"], [0, 1, 3]),
    ],
)
def test_a_step_may_be_months_or_years(tmp_path, step, dates, steps):
    pd.DataFrame({"time": dates, "value": 1.0}).to_csv(tmp_path / "seen.csv", index=False)
    section = ObservationSection(time_step=step)
    table = read_observed(tmp_path / "seen.csv", section, (1,), None, True, Earlier(0, {}))
    assert table.rows["step"].tolist() == steps
    np.testing.assert_array_equal(table.clock.at(steps), pd.to_datetime(dates))


def test_whiteness_finds_a_known_correlation_in_time_and_is_not_fooled_by_one_in_space(rng):
    times, places = np.indices((400, 10)).reshape(2, -1)
    p_values = [
        whiteness(np.repeat(rng.normal(size=400), 10), times, places, 1, 5).p_value
        for _ in range(60)
    ]
    assert 0.35 < np.mean(p_values) < 0.65
    noise = rng.normal(size=(401, 10))
    found = whiteness((noise[1:] + noise[:-1]).ravel(), times, places, 1, 3)
    np.testing.assert_allclose(found.correlations, [0.5, 0, 0], atol=0.06)
    assert found.p_value < 1e-9


@pytest.mark.parametrize(
    "text, changes, message",
    [
        ("time,index,value\n1,0,5\n2.5,1,6", {}, "line 3: time 2.5 lies between .* at 2 and 3"),
        ("time,index,value\n1,0,5\n2,3,6", {}, "line 3: the index is 3, but .* from 0 to 2"),
        ("time,index,value\n1,0,5\n,1,6", {}, "line 3: it has no time"),
        ("time,x,value\n1,0,5\n2,7,6", {}, "line 3: x is 7, .*observations.spacing"),
        ("time,index,value,sd\n1,0,5,0\n2,1,6,1", {}, "line 2: the sd is 0"),
        ("time,a,b,c\n1,0,5,1\n2,1,6,1", {}, "needs a row for each observation"),
        ("time,index,value\n1,0,5\n2,1,bad", {}, r"observations.reading.missing = \['bad'\]"),
        ("time,x,value\n2020-01-01,0,5\nTotal,1,6", {}, "line 3: 'Total' is not a time"),
        ("time,x,value\n01/02/2020,0,5\n02/02/2020,1,6", {}, "either way round"),
        ("time,x,variable,value\n1,0,u,5\n2,1,v,6", {}, "several variables.*reading.where"),
        ("time,value\n1,5\n2,6", {}, "index, or position"),
        ("time,index,value\n2020-01-01,0,5\n2020-01-02,1,6", {}, "observations.time_step"),
        (
            "time,index,value\n1,0,5\n2,1,6",
            {"observations.start_time": 2},
            "before the first guess",
        ),
        (
            "time,index,value\n2020-01-01,0,5\n2020-02-16,1,6",
            {"observations.time_step": "1 month"},
            "between the model's steps, at 2020-02-01.* and 2020-03-01",
        ),
        ("step,index,value\n1,0,5\n2,0,5\n3,0,5\n9e8,1,6", {}, "the limit is 1,000,000"),
        ("step,index,value\n1,0,5\n2,1,6", {"sweep.model.rate": [0.1, 0.2]}, "Use tune"),
        ("step,index,value\n1,0,5\n2,1,6", {"tune": ["background.scale"]}, "model.rate"),
    ],
)
def test_a_bad_table_names_its_line_and_the_cause(folder, text, changes, message):
    (folder / "seen.csv").write_text(text + "\n")
    with pytest.raises(vqc.InputError, match=message):
        run_twin(folder / "own.toml", changes)
