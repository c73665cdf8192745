"""The bundled configs against published scores (DAPPER 1.8.1) and against each other."""

import numpy as np
import pytest

from vqc.workflows import run_twin

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def score(config, **changes):
    return run_twin(config, {k.replace("__", "."): v for k, v in changes.items()}).summary


@pytest.mark.parametrize(
    "lag, scale, kind, expected",
    [
        (1, 0.2, "climatology", 0.665),
        (2, 0.1, "climatology", 0.591),
        (4, 0.02, "climatology", 0.495),
        (1, 0.2, "identity", 0.448),
        (2, 0.1, "identity", 0.393),
        (4, 0.02, "identity", 0.378),
    ],
)
def test_lorenz96_4dvar_scores(lag, scale, kind, expected):
    changes = {"assimilation__window": lag, "background__scale": scale, "background__kind": kind}
    found = score("lorenz96-4dvar", seeds=6, **changes)
    assert found["rmse_analysis"] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("config, expected", [("lorenz96-3dvar", 0.41), ("lorenz63-3dvar", 1.04)])
def test_3dvar_scores(config, expected):
    assert score(config, seeds=6)["rmse_analysis"] == pytest.approx(expected, rel=0.04)


def test_the_hybrid_beats_the_best_static_4dvar():
    assert score("lorenz96-hybrid", observations__times=400)["rmse_analysis"] < 0.37


def test_tuning_by_gradient_reaches_the_best_of_a_grid():
    grid = score(
        "lorenz96-tuning",
        tune=None,
        sweep__background__scale=list(np.geomspace(0.05, 2, 12).tolist()),
    )
    assert score("lorenz96-tuning")["rmse_analysis"] < 1.01 * grid["rmse_analysis"]


def test_varqc_nears_a_run_told_which_observations_are_bad():
    found, told = (score("lorenz96-varqc", seeds=2, quality__method=m) for m in ("varqc", "oracle"))
    assert found["rmse_analysis"] < 1.15 * told["rmse_analysis"]
    # Gross errors are flat on ±20 sds, and the two densities cross at 3.15.
    assert found["hit_rate"] == pytest.approx(1 - 3.15 / 20, abs=0.02)


def test_a_weak_constraint_beats_the_best_strong_one_with_a_biased_model():
    scales = [0.1, 0.3, 1, 3]
    strong = score("lorenz96-weak", assimilation__model_error_sd=0, sweep__background__scale=scales)
    assert score("lorenz96-weak")["rmse_analysis"] < 0.95 * strong["rmse_analysis"]


@pytest.mark.parametrize("config", ["vorticity-4dvar", "advection-fgat"])
def test_the_analysis_is_closer_than_the_observations(config):
    assert score(config, observations__times=40)["rmse_analysis"] < 0.3
