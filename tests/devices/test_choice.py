"""Where there is a GPU, it takes the work that is wide, and the CPU the rest."""

import json
import os
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import vqc
from tests.problems import stations
from vqc.workflows.arithmetic import computing


@pytest.fixture(autouse=True)
def a_gpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")


def test_narrow_work_is_sent_to_the_cpu_with_the_cpu_s_precision():
    with computing(40) as device, computing() as within:
        assert device == within == jax.config.jax_default_device == "cpu"
        assert jax.config.jax_default_matmul_precision is None
    with computing(10**6) as device:
        assert (device, jax.config.jax_default_device) == ("gpu", None)


def test_the_user_s_choice_stands(monkeypatch):
    with jax.default_device(jax.devices("cpu")[0]), computing(10**6) as device:
        assert device == "cpu"
    with jax.default_device("gpu"), computing(40) as device:
        assert device == "gpu"
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cuda")
    with computing(40) as device:
        assert device == "gpu"


def test_a_command_that_asks_for_the_gpu_has_it_and_takes_memory_only_as_needed(
    vqc_command, monkeypatch
):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    with mock.patch.dict(os.environ, clear=True):
        vqc_command("fit none.csv -o out.csv --device gpu")
        assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    assert settings["jax_default_device"] == "gpu"


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, device",
    [
        ("run lorenz96-4dvar {short}", "cpu"),
        ("run lorenz96-letkf {short} --set model.size=16000", "gpu"),
        ("fit few.npy -o out.csv", "cpu"),
        ("fit many.npy -o out.csv --shape flat", "gpu"),
        ("analyse in.csv --at in.csv -o out.csv {given}", "cpu"),
        ("analyse in.csv --grid 10 -o out.nc {given}", "gpu"),
    ],
)
def test_a_command_says_which_it_chose(line, device, rng, vqc_command):
    np.save("few.npy", rng.poisson(5, (9, 100)))
    np.save("many.npy", rng.poisson(5, (9000, 100)))
    stations(50, rng).to_csv("in.csv", index=False)
    given = "--value t --length-scale 60 --background-sd 2 --obs-sd 0.4"
    line = line.format(given=given, short="--set observations.times=2 --unset burn_in")
    assert json.loads(vqc_command(f"{line} --json").out)["device"] == device


def test_a_workflow_says_so_too():
    assert vqc.workflows.recondition_matrix(pd.DataFrame(np.eye(3))).summary["device"] == "cpu"
