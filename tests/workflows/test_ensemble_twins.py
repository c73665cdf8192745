"""The ensemble methods in configs."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import vqc
from vqc.workflows import run_twin

SMALL = {
    "burn_in": 20,
    "model": {"name": "lorenz96", "size": 12},
    "observations": {"times": 120, "interval": 2},
    "assimilation": {"method": "etkf"},
    "ensemble": {"members": 12},
}


def test_the_defaults_and_the_diagnostics():
    run = run_twin(SMALL, {"seeds": 3, "assimilation.window": 2, "background.scale": 0.3})
    summary, dataset = run.summary, run.dataset
    settings = json.loads(dataset.attrs["vqc_settings"])
    assert (settings["ensemble"]["inflation"], settings["assimilation"]["use"]) == (
        "adaptive",
        "newest",
    )
    assert summary["notes"] == ["Ignored what etkf has no use for: background.scale."]
    newest = dataset.isel(step=slice(21, None, 2))
    assert newest["scored"].all() and dataset["scored"].sum() == 3 * 50
    errors = np.sqrt(((newest["analysis"] - newest["truth"]) ** 2).mean("x"))
    np.testing.assert_allclose(newest["rmse_analysis"][0], errors)
    means = newest["rmse_analysis"].mean("step").values
    reach = 4.303 * means.std(ddof=1) / 3**0.5  # Student's t, for 2 degrees of freedom
    expected = means.mean() + np.array([-reach, reach])
    np.testing.assert_allclose(summary["interval_over_seeds"], expected, rtol=1e-3)
    assert summary["interval_over_time"][0] < means.mean() < summary["interval_over_time"][1]
    assert summary["rmse_smoother"] < summary["rmse_analysis"] < summary["rmse_forecast"]
    assert 0.7 < summary["spread_over_error"] < 1.3
    assert 0.4 < summary["crps"] / summary["rmse_analysis"] < 0.65  # 0.56 if Gaussian
    assert dataset["rank_counts"].sum() == 3 * 50 * 12 and len(summary["rank_histogram"]) == 13


@pytest.mark.slow
def test_methods_are_compared_in_one_table_and_one_figure(vqc_command, tmp_path):
    (tmp_path / "c.toml").write_text(
        'burn_in = 20\n[model]\nname = "lorenz96"\nsize = 12\n'
        "[observations]\ntimes = 120\ninterval = 2\n"
        '[compare."=climate"]\nassimilation.method = "climatology"\n'
        '[compare.ekf]\nassimilation.method = "ekf"\n'
        '[compare.etkf]\nassimilation.method = "etkf"\nensemble.members = 12\n'
    )
    run = vqc_command("run c.toml -o scores.csv --plot c.png")
    assert run.status == 0 and "compare   rmse_analysis" in run.out
    table = vqc.io.read_table(tmp_path / "scores.csv").set_index("compare")
    assert table["rmse_analysis"]["=climate"] == pytest.approx(3.6, rel=0.1)
    assert table["rmse_analysis"][["ekf", "etkf"]].max() < 0.6 and not table["diverged"].any()
    assert (tmp_path / "c.png").exists()


@pytest.mark.slow
def test_a_sweep_finds_the_filter_that_diverged(vqc_command, tmp_path):
    run = run_twin(SMALL, {"sweep.ensemble.inflation": ["adaptive", 0.7]})
    assert [row["diverged"] for row in run.summary["sweep"]] == [0, 1]
    assert any("0.7: The filter diverged, from about step" in note for note in run.summary["notes"])
    vqc.io.write_dataset(run.dataset, tmp_path / "run.nc")
    assert xr.load_dataset(tmp_path / "run.nc")["lost"].any()
    vqc.plots.save(vqc.plots.twin_run(run), tmp_path / "run.png")


def test_a_blown_member_is_named_and_the_other_setting_stands():
    summary = run_twin(SMALL, {"sweep.background.first_guess_sd": [1.0, 500.0]}).summary
    assert summary["rmse_analysis"] < 0.6 and np.isnan(summary["sweep"][1]["rmse_analysis"])
    assert "500.0: Seed 1: A member of the ensemble blows up" in summary["notes"][-1]


@pytest.mark.slow
def test_coordinates_of_a_ring_give_the_ring_s_result():
    ring = {"ensemble.members": 6, "ensemble.length_scale": 2.0}
    own = {"ensemble.coordinates": [10 * k for k in range(12)], "ensemble.period": 120}
    first, second = (
        run_twin(SMALL, c) for c in (ring, ring | own | {"ensemble.length_scale": 20.0})
    )
    np.testing.assert_allclose(
        first.dataset["analysis"][:20], second.dataset["analysis"][:20], atol=1e-6
    )


@pytest.mark.slow
def test_own_observations_between_the_grid_points(tmp_path, rng):
    truth = run_twin(SMALL).dataset["truth"].values
    places = rng.uniform(0, 11, (len(truth), 10))
    values = [np.interp(x, np.arange(12), state) for x, state in zip(places, truth, strict=True)]
    values = np.ravel(values) + 0.3 * rng.normal(size=places.size)
    times = 0.1 * np.repeat(np.arange(1, len(truth) + 1), 10)
    pd.DataFrame({"time": times, "x": places.ravel(), "value": values}).to_csv(
        tmp_path / "y.csv", index=False
    )
    seen = {"file": str(tmp_path / "y.csv"), "sd": 0.3, "start_time": 0}
    changes = {"observations": seen, "ensemble.length_scale": 3.0, "ensemble.members": 8}
    run = run_twin(SMALL, changes | {"burn_in": 60})
    assert np.std((run.dataset["analysis"].values - truth)[60:]) < 0.3
    assert run.summary["diverged"] is False and np.isfinite(run.summary["log_evidence"])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"ensemble.members": 1}, "ensemble.members = 1"),
        ({"ensemble.inflation": "auto"}, 'greater than 0, or "adaptive"'),
        ({"background.first_guess_sd": 0}, "would start collapsed"),
        ({"assimilation.method": "4dvar", "ensemble.inflation": "adaptive"}, '"ienks" or "etkf"'),
        ({"ensemble.length_scale": 2, "ensemble.coordinates": [1, 2]}, r"has 2 row\(s\)"),
        ({"compare.a.observations.sd": 2}, "on one truth"),
        ({"observations.distribution": "student", "observations.dof": 2}, "greater than 2"),
    ],
)
def test_bad_configs_are_named(changes, message):
    with pytest.raises(vqc.InputError, match=message):
        run_twin(SMALL, changes)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name, gain", [("laplace", 0.93), ("student", 0.9)])
def test_telling_the_analysis_the_distribution_helps(name, gain):
    changes = {"observations.distribution": name, "observations.dof": 3, "seeds": 2}
    sweep = run_twin("lorenz96-etkf", changes | {"sweep.quality.method": ["none", name]})
    plain, told = sweep.summary["sweep"]
    assert told["rmse_analysis"] < gain * plain["rmse_analysis"]
    assert 0.85 < told["spread_over_error"] < 1.2


# The truth is chaotic, so each JAX's rounding gives another.
STRAYS = pytest.mark.xfail(
    jax.__version_info__ < (0, 10),
    reason="On this truth the search by values stops at too wide a radius and inflation.",
)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("by", ["evidence", pytest.param("forecast", marks=STRAYS)])
def test_tuning_the_inflation_the_radius_and_r(by):
    start = {"ensemble.inflation": 1.15, "ensemble.length_scale": 3.0}
    start |= {"assimilation.obs_sd": 1.5} if by == "evidence" else {}
    summary = run_twin("lorenz96-letkf", start | {"tune": [*start], "tune_by": by}).summary
    tuned = summary["tuned"]
    assert tuned["ensemble.inflation"] == pytest.approx(1.035, abs=0.025)  # DAPPER has 1.04
    assert 5 < tuned["ensemble.length_scale"] <= 9 + 1e-6  # and 7.3
    assert tuned.get("assimilation.obs_sd", 1) == pytest.approx(1, abs=0.03)
    assert summary["rmse_analysis"] < 0.235


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "config, listed",
    [
        ("lorenz96-etkf", 0.18),
        ("lorenz96-letkf", 0.22),
        ("lorenz96-local-ienks", 0.17),
        ("lorenz96-ienks", 0.31),
        ("lorenz96-ienks-sparse", 0.46),
        ("lorenz63-ienks", 0.31),
        ("kuramoto-etkf", 0.115),
        ("kuramoto-letkf", 0.11),
        ("two-scale-ienks", 0.27),
    ],
)
def test_scores_beside_dapper_s(config, listed):
    """Chaos makes each processor's run another draw, so the sampling error is allowed for."""
    summary = run_twin(config, {"seeds": 4}).summary
    assert summary["interval_over_time"][0] < 1.03 * listed + 0.005
    assert summary["rmse_analysis"] < 1.2 * listed and 0.8 < summary["spread_over_error"] < 1.15


@pytest.mark.slow
@pytest.mark.optimised
def test_the_score_with_gross_errors():
    summary = run_twin("lorenz96-ienks-varqc", {"seeds": 6}).summary
    assert summary["interval_over_time"][0] < 0.333 and summary["rmse_analysis"] < 0.345
    assert not summary["diverged"] and 0.85 < summary["spread_over_error"] < 1.15
