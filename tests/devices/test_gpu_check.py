"""The GPU check can fail, and vqc starts on a stock GPU image. CI runs the rehearsal itself."""

import json
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import gpu, histograms
from experiments.benchmarks.gpu_path import compared
from experiments.benchmarks.hot_paths import Answer

ONES, ALL = np.ones(1000), np.ones(1000, bool)
FIRST = np.arange(1000) == 0


@pytest.mark.parametrize(
    "found, verdicts",
    [
        (Answer([ONES], [ONES / 10], ALL), [True, True]),
        (Answer([ONES + 0.001], [ONES / 10], ALL), [False, True]),
        (Answer([ONES + 0.01], [ONES / 10], ALL), [False, False]),
        (Answer([ONES + FIRST], [ONES / 10], ALL), [False, False]),
        (Answer([ONES], [ONES / 9], ALL), [False, False]),
        (Answer([np.where(FIRST, np.nan, 1)], [ONES / 10], ALL), [False, False]),
        (Answer([ONES], [ONES / 10], ~FIRST), [False, False]),
        (Answer([ONES], [ONES / 10], ~ALL), [False, False]),
    ],
)
def test_each_precision_has_its_own_tolerance(found, verdicts):
    expected = Answer([ONES], [ONES / 10], ALL)
    assert [compared(found, expected, x)["right"] for x in ("float64", "float32")] == verdicts


@pytest.mark.slow
def test_a_path_that_overruns_is_stopped_and_reported(tmp_path):
    words = "--rehearse", "peak", "exact", "--seconds", "0.1", "--json", tmp_path / "gpu.json"
    line, root = [sys.executable, "-m", gpu.__name__, *words], Path(__file__).parents[2]
    run = subprocess.run(line, cwd=root, capture_output=True, text=True)
    assert run.returncode == 1 and "These failed: peak, exact." in run.stderr
    report = json.loads((tmp_path / "gpu.json").read_text())
    assert report["paths"]["exact"] == {"failure": {"cause": "It ran out of time."}}


@pytest.mark.slow
@pytest.mark.skipif("pydantic" in str(requires("typer")), reason="The image has an older typer.")
def test_info_and_a_fit_of_an_array_need_only_the_image_s_packages(tmp_path):
    np.save(tmp_path / "counts.npy", histograms.simulate(5, truths := []))
    code = f"""
import sys
sys.modules.update(dict.fromkeys({gpu.NOT_ON_A_GPU_IMAGE}))
import vqc.cli
for line in sys.argv[1:]:
    try:
        vqc.cli.run(line.split())
    except SystemExit as end:
        assert not end.code
"""
    lines = "info", "fit counts.npy -o 0.csv", "fit counts.npy -o 1.csv --shape gaussian+flat"
    printed = subprocess.check_output([sys.executable, "-c", code, *lines], cwd=tmp_path, text=True)
    assert "devices" in printed.lower()
    for name in ("0.csv", "1.csv"):
        np.testing.assert_allclose(
            pd.read_csv(tmp_path / name)[["mean", "sd"]], truths[0], atol=0.5
        )
