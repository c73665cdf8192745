import json
import time

import numpy as np
import pytest
import xarray as xr

import vqc
from vqc.workflows import run_twin
from vqc.workflows.twin import config as configs
from vqc.workflows.user_code import UserCode

MODEL = """
import jax.numpy as jnp, numpy

def step(state, rate=0.5, repeats=1):
    for _ in range(repeats):
        state = rate * state
    return state

def untraceable(state):
    return numpy.sin(state)

def orbit(state):
    return jnp.array([[0.6, -0.8], [0.8, 0.6]]) @ state

def no_gradient(state):
    return orbit(state) + jnp.sqrt(state - state)
"""
CONFIG = """
[model]
name = "decay:step"
repeats = 2
rate = 0.9
start = [1, 2, 3]
spin_up = 0
[truth]
noise_sd = 1
[observations]
times = 2000
[background]
kind = "file"
file = "b.csv"
scale = 1
[assimilation]
method = "3dvar"
minimiser = "cg"
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "decay.py").write_text(MODEL)
    (tmp_path / "own.toml").write_text(CONFIG)
    np.savetxt(tmp_path / "b.csv", np.eye(3), delimiter=",")
    return tmp_path / "own.toml"


def test_a_users_model_has_the_error_of_theory_for_each_b(own, vqc_command):
    line = "run own.toml --set seeds=2 --set sweep.background.scale=[0.2,1.4] --json"
    status, out, _ = vqc_command(f"{line} -o twin.nc --plot twin.png")
    summary, dataset = json.loads(out), xr.load_dataset("twin.nc")
    gain = np.array([0.2 / 1.2, 1.4 / 2.4])
    variance = ((1 - gain) ** 2 + gain**2) / (1 - (1 - gain) ** 2 * 0.81**2)
    np.testing.assert_allclose(
        (dataset.rmse_analysis**2).mean(["seed", "step"]), variance, rtol=0.05
    )
    assert (status, summary["best"]) == (0, {"background.scale": 1.4})
    assert summary["consistency"] == pytest.approx((2 + 0.81**2 * variance[1]) / 2.4, rel=0.05)
    assert summary["rmse_analysis"] < summary["rmse_forecast"] and summary["run_seconds"] > 0
    assert json.loads(dataset.attrs["vqc_settings"])["seeds"] == 2

    alone = run_twin(own, {"seed": 2, "background.scale": 1.4}).dataset
    assert np.array_equal(alone.rmse_analysis[0], dataset.rmse_analysis[1, 1])


def test_a_config_runs_its_model_as_the_file_is_now(own):
    (own.parent / "decay.py").write_text(MODEL.replace("rate * state", "0.5 * rate * state"))
    edited = run_twin(own).dataset
    (own.parent / "decay.py").write_text(MODEL)
    halved = run_twin(own, {"model.rate": 0.45}).dataset
    np.testing.assert_allclose(edited["analysis"], halved["analysis"], atol=1e-6)


def test_each_job_sees_the_files_and_modules_that_a_model_reads(tmp_path):
    (tmp_path / "reader.py").write_text(
        "import pathlib, constants\n"
        "values = constants.GAIN, pathlib.Path(__file__).with_name('rate.txt').read_text()"
    )
    for gain, rate in (1, "slow"), (20, "fast"):
        (tmp_path / "constants.py").write_text(f"GAIN = {gain}")
        (tmp_path / "rate.txt").write_text(rate)
        assert UserCode(tmp_path).load("reader:values", "model.name") == (gain, rate)


def test_each_method_in_a_sweep_has_its_own_defaults():
    keys = {"assimilation.method": "etkf", "sweep.assimilation.method": ["ienks", "4dvar"]}
    config, _ = configs.load({"model": {"name": "lorenz63"}}, keys)
    found = [(own.assimilation.use, own.ensemble is None) for _, own in configs.settings_of(config)]
    assert found == [("newest", False), ("once", True)]


@pytest.mark.slow
def test_runs_in_lockstep_equal_runs_in_turn(own):
    options = {"sweep.background.scale": [0.2, 0.5, 1.4]}
    in_turn, together = (run_twin(own, options | {"batch": n}).dataset for n in (1, 2))
    np.testing.assert_allclose(together.rmse_analysis, in_turn.rmse_analysis, rtol=1e-8)


@pytest.mark.slow
def test_the_climate_does_not_depend_on_the_first_guess(own):
    changes = {"model": {"name": "decay:orbit", "start": [2, 0]}, "truth": {}, "background": {}}
    dataset = run_twin(own, changes | {"sweep.background.first_guess_sd": [0.1, 10.0]}).dataset
    near, far = dataset.rmse_analysis[:, 0, 500:]
    np.testing.assert_allclose(near, far, rtol=1e-6)


@pytest.mark.slow
def test_a_run_whose_cycles_all_fail_has_no_score(own, vqc_command):
    own.write_text('model = {name = "decay:no_gradient", start = [2, 0]}\nobservations.times = 20')
    status, out, err = vqc_command("run own.toml --json --plot twin.png")
    assert (status, json.loads(out)["rmse_analysis"]) == (1, None) and "most cycles failed" in err
    line = "run own.toml --set sweep.background.scale=[1,2] --json --plot twin.png"
    status, out, err = vqc_command(line)
    assert (status, json.loads(out)["best"]) == (1, None) and "No setting is best" in err


@pytest.mark.slow
def test_tuning_names_the_keys_that_forecasts_cannot_separate(own):
    keys = {"tune": ["background.scale", "assimilation.obs_sd"], "observations.times": 100}
    (note,) = run_twin(own, keys).summary["notes"]
    assert note.kind == "unidentified" and note.endswith("by leaving it out of tune.")


def test_divergence_is_reported(own):
    summary = run_twin(
        own, {"truth.rate": 0.9, "model.rate": 1.1, "background.scale": 0.01}
    ).summary
    assert summary["diverged"] == 1
    assert "diverged (seed 1)" in summary["notes"][0]


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"background.scael": 1}, "Did you mean scale"),
        ({"window": 2}, "Did you mean assimilation.window"),
        ({"model.rat": 1}, "model.rat is not a known key. Did you mean rate"),
        ({"observations.sd": -1}, "observations.sd = -1"),
        ({"observations.sd": True}, "observations.sd = True"),
        ({"observations.indices": [3]}, "from 0 to 2"),
        ({"model.name": "decay:stpe"}, "Did you mean step"),
        ({"model.name": "lorenz"}, "lorenz63, lorenz96"),
        ({"model.name": "nowhere:step"}, "No module named 'nowhere'"),
        (
            {"model": {"name": "decay:untraceable", "start": [1.0]}},
            "decay.py, line 10. JAX cannot trace it",
        ),
        ({"model.start": None}, "model.start is missing"),
        ({"model.start": [1, 2]}, "b.csv: The covariance has size 3"),
        ({"model.rate": 30.0}, "blows up"),
        ({"sweep.model.rate": [30.0, 0.9]}, "model.rate = 30.0: The model blows up"),
        (
            {"model": {"name": "decay:orbit", "start": [0, 0]}, "background": {}},
            "no climate",
        ),
        ({"background.kind": "identity"}, "go together"),
        ({"estimate.rte": 0.1}, "Did you mean rate"),
        ({"sweep.seed": [1, 2]}, "seeds = N"),
        ({"sweep.background.scale": 2}, "must be a list"),
        ({"tune": ["observations.sd"]}, "It can have background.scale"),
        ({"format_version": 2}, "Upgrade vqc"),
    ],
)
def test_a_bad_config_names_the_key_and_the_remedy(own, changes, message):
    with pytest.raises(vqc.InputError, match=f"own.toml: .*{message}"):
        run_twin(own, changes)


def test_bundled_configs_are_valid_and_can_be_copied(vqc_command):
    assert len(configs.bundled()) >= 7
    for path in configs.bundled().values():
        configs.load(path, {})
    assert "lag 1" in vqc_command("run lorenz96-4dvar --print-config").out
    assert "lorenz96-hybrid" in vqc_command("run lorenz96-hibrid").err


@pytest.mark.slow
def test_each_observation_may_have_its_own_sd():
    """With a B that is vast, the analysis is the observation."""
    config = {
        "model": {"name": "lorenz63"},
        "observations": {"times": 400, "sd": [0.01, 0.1, 1.0]},
        "background": {"kind": "identity", "scale": 1e4},
        "assimilation": {"method": "3dvar", "tolerance": 1e-9},
    }
    started = time.perf_counter()
    run = run_twin(config)
    found, parts = run.dataset, [run.summary[f"{part}_seconds"] for part in ("run", "compile")]
    assert min(parts) > 0 and sum(parts) < time.perf_counter() - started
    errors = (found["analysis"] - found["truth"]).std("step").values.ravel()
    assert errors == pytest.approx([0.01, 0.1, 1], rel=0.12)
