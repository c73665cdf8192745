"""The scripts in examples/ are short, find what they should, and compile little."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
# Each has 30 or more times, so a compilation at each time would exceed these. Most of the programs
# are single operations that make up the data or B.
MOST_PROGRAMS = {
    "nile": 12,
    "diffrax_ode": 30,
    "moving_observers": 90,
    "network_operator": 30,
    "from_csv": 20,
}


def nile(names, printed):
    found = dict(re.findall(r"'(\w)': \D*([\d.]+)", printed))
    assert [float(found["R"]), float(found["Q"])] == pytest.approx([15_099, 1469.1], rel=1e-3)


def diffrax_ode(names, printed):
    sd, error = names["sd"]["rates"], names["analysis"].state["rates"] - np.array([1.1, 0.9])
    assert names["analysis"].converged and np.all(abs(error) < 2 * sd) and np.all(sd < 0.03)


def moving_observers(names, printed):
    assert names["cycles"].converged.all()
    assert names["errors"][-10:].std() < 0.1 < names["truth"][-1].std() / 3


def network_operator(names, printed):
    assert names["cycles"].converged.all() and names["error"] < 1  # an observation's error is 1


def from_csv(names, printed):
    summary = names["run"].summary
    (forcing,), sd = summary["estimates"], summary["tuned"]["observations.sd"]
    assert abs(forcing["value"] - 8) < 2 * forcing["sd"] < 0.1
    assert abs(sd - 0.5) < 2 * summary["tuned_se"]["observations.sd"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_it_runs(path, compilations, capsys, tmp_path, monkeypatch):
    assert len(path.read_text(encoding="utf-8").splitlines()) < (15 if path.stem == "nile" else 40)
    monkeypatch.setattr("sys.argv", [str(path), str(tmp_path)])
    with compilations() as seen:
        names = runpy.run_path(str(path))
    globals()[path.stem](names, capsys.readouterr().out)
    assert len(seen) <= MOST_PROGRAMS[path.stem]
