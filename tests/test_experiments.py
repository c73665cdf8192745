"""A small version of each experiment runs, and finds what its paper or the theory says."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from experiments.interpolation_errors import network_of

ROOT = Path(__file__).parent.parent
NAMES = sorted(path.stem for path in ROOT.glob("experiments/*.py") if path.stem != "common")
# These compute for longer than they compile.
HEAVY = {"covariance_tuning", "fit_calibration", "learnt_errors", "weston_correlated_errors"}


def barwell_histograms(table):
    assert table("section-1.2")["sd"].tolist() == pytest.approx([3.15, 1], abs=0.02)
    dirty = table("accuracy").query("share >= 0.05")
    assert len(dirty) and ((dirty["fit"] < dirty["MAD"]) & (dirty["MAD"] < dirty["plain"])).all()


def covariance_tuning(table):
    bias = table("recovery").query("parameter == 'obs_sd'").set_index("method")["bias"]
    assert abs(bias["clean"]) < 0.1 and abs(bias["dirty, robust"]) < 0.2 and bias["dirty"] > 2


def ensemble_scores(table):
    assert table("scores")["rmse_analysis"].tolist() == pytest.approx([0.31], rel=0.15)  # DAPPER's


def fit_calibration(table):
    found = table("calibration")
    assert len(found) == 8 and (found["area"] > 200).any() and found["misses"].isna().all()


def forcing_pulls(table):
    ((_, found),) = table("tunings").iterrows()
    assert abs(found["pull"]) < 3 and found["standard_error"] < 0.1


def histogram_shapes(table):
    found = table("coverage")
    assert len(found) and (found["converged"] > 0.999).all() and not found["false"].any()
    assert found["least_coverage"].min() > 0.93 and found["most_coverage"].max() < 0.97


def interpolation_errors(table):
    means = table("means")
    assert (means["optimum"] < means["successive"]).tolist() == [True] * 4
    assert table("findings")["holds"].tolist() == ["yes"] * 4


def learnt_errors(table):
    found = table("two-scale").query("lead == 0.5").set_index("correction")["over_wilks"]
    assert found["quartic, by cycles"] < 1.05 and found["none"] > 2


def lorenc_quality_control(table):
    found = table("figure-4").set_index("analysis")["value"]
    assert found[["VAN", "mean"]].tolist() == pytest.approx([-6.9247, -3.5542], abs=1e-3)


def purser_flight_times(table):
    found = table("table-1")
    errors = found[[f"tau_{scheme}" for scheme in "BCDEFG"]].to_numpy()
    assert len(found) and np.all(errors >= found[["tau_A"]].to_numpy() - 1e-6)  # A is the optimum


def twin_scores(table):
    assert table("scores")["rmse_analysis"].tolist() == pytest.approx([1.04], rel=0.1)  # DAPPER's


def weston_correlated_errors(table):
    assert table("findings")["holds"].tolist() == ["yes"] * 3
    assert table("convergence").set_index("R").loc["true", "2J/N"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.optimised] * (n in HEAVY)) for n in NAMES]
)
def test_its_results_hold(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "--quick", "--out", str(tmp_path)])
    with jax.numpy_rank_promotion("allow"):
        runpy.run_path(str(ROOT / "experiments" / f"{name}.py"), run_name="__main__")
    globals()[name](lambda table: pd.read_csv(tmp_path / f"{table}.csv", comment="#"))


def test_a_user_s_network_is_projected_onto_a_plane(tmp_path):
    pd.DataFrame({"lat": [0.0, 1.0], "lon": 5.0}).to_csv(tmp_path / "two.csv")
    (first, second), _ = network_of(tmp_path / "two.csv")
    np.testing.assert_allclose(second - first, [0, 111.19], atol=0.01)
