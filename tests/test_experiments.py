"""A small version of each experiment runs."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NAMES = sorted(path.stem for path in ROOT.glob("experiments/*.py") if path.stem != "common")


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", NAMES)
def test_it_writes_its_results(name, tmp_path):
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert list(tmp_path.glob("*.csv"))
