"""A config's run in two parts equals the whole."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vqc
from vqc.workflows import run_twin

TWIN = """
[model]
name = "lorenz63"
spin_up = 0
[truth]
noise_sd = 0.1
[observations]
times = 5
interval = 2
missing = 0.2
gross_probability = 0.2
[background]
kind = "identity"
[assimilation]
method = "3dvar"
window = 2
"""
OWN = """
[model]
name = "still:model"
start = [350]
[observations]
file = "seen.csv"
time_step = "6h"
period = 360
[background]
kind = "identity"
scale = 1
[assimilation]
method = "3dvar"
posterior = false
"""


@pytest.mark.slow
def test_a_twin_goes_on_with_its_truth(vqc_command):
    Path("twin.toml").write_text(TWIN)
    assert vqc_command("run twin.toml --save-restart first.npz").status == 0
    later = run_twin("twin.toml", {"restart": "first.npz"})
    whole = run_twin("twin.toml", {"observations.times": 10}).dataset.isel(step=slice(5, None))
    names = ["truth", "observations", "analysis", "cost_observations", "scored"]
    xr.testing.assert_allclose(later.dataset[names], whole[names], atol=1e-9)
    assert later.restart.step == 20
    slips = {
        "--set seed=2": "set seed = 1",
        "--set seeds=2": "seeds = 1",
        "--set observations.interval=1": "interval = 2",
        "--set truth.rho=20": "another truth",
        "--set model.name=lorenz96": "has shape (3,)",
        "--save-restart first.npz": "is an input",
        "--save-restart next.nc": "Use one of .npz",
        "--set sweep.background.scale=[1,2] --save-restart next.npz": "of one run",
    }
    for words, remedy in slips.items():
        refusal = vqc_command(f"run twin.toml --set restart=first.npz {words}")
        assert refusal.status == 2 and remedy in refusal.err


@pytest.mark.slow
def test_a_later_table_goes_on_by_the_stored_clock(vqc_command):
    """With B = R, each analysis of a bearing goes half of the short way from 350° to 22°."""
    Path("own.toml").write_text(OWN)
    Path("still.py").write_text("import vqc\nmodel = vqc.models.BlackBox(lambda x: x)")
    table = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=4, freq="12h"), "value": 22})
    table[:2].to_csv("seen.csv", index=False)
    vqc.io.write_restart(run_twin("own.toml").restart, "first.npz")
    with pytest.raises(vqc.InputError, match=r"line 2.*not after the restart's, 2020-01-01T12"):
        run_twin("own.toml", {"restart": "first.npz"})
    table[2:].to_csv("seen.csv", index=False)
    later = run_twin("own.toml", {"restart": "first.npz", "observations.time_step": None}).dataset
    np.testing.assert_allclose(later["analysis"][:, 0], [378, 380])
    assert later["step"].values.tolist() == [4, 6] and (later["time"] == table["time"][2:]).all()
    with pytest.raises(vqc.InputError, match=r"had observations.time_step"):
        run_twin("own.toml", {"restart": "first.npz", "observations.time_step": "3h"})


def test_a_longer_twin_begins_with_the_shorter():
    def twin(times):
        settings = {"gross": vqc.GrossError(0.3, 0.1), "missing": 0.3, "distribution": "student"}
        key, R = jax.random.key(0), vqc.Diagonal(1.0)
        return vqc.models.simulate(key, lambda x: x, np.ones(3), R, times=times, **settings)

    np.testing.assert_allclose(twin(9).observations[:4], twin(4).observations)
