"""A job that is stopped keeps its finished pieces, and the same command goes on from them."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vqc.workflows.stations import several
from vqc.workflows.twin import batches

ANALYSE = "analyse s.csv --value t --by day --at s.csv --qc none --json"
GIVEN = "--length-scale 50 --background-sd 1 --obs-sd 1"


class Stop(Exception):
    pass


def write_stations(days, seed=0):
    rng, size = np.random.default_rng(seed), 8 * days
    places = {"lat": rng.uniform(50, 52, size), "lon": rng.uniform(5, 8, size)}
    table = pd.DataFrame({"day": np.arange(size) // 8, **places, "t": rng.normal(10, 1, size)})
    table.to_csv("s.csv", index=False)


def files(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def counted(monkeypatch):
    """Counts the calls of a function, and stops the job at one of them."""

    def count(module, name):
        original, calls = getattr(module, name), {"made": 0, "stop_at": None}

        def counting(*args, **options):
            calls["made"] += 1
            if calls["made"] == calls["stop_at"]:
                raise Stop
            return original(*args, **options)

        monkeypatch.setattr(module, name, counting)
        return calls

    return count


@pytest.mark.parametrize(
    ("change", "repeated"),
    [
        (lambda: "", 2),
        (lambda: Path("out/t-0.csv.gz").unlink() or "", 3),
        (lambda: write_stations(4, seed=1) or "", 4),
        (lambda: " --threshold 10", 4),
    ],
    ids=["nothing", "a map deleted", "other data", "another setting"],
)
def test_maps_are_kept_and_used_only_if_nothing_changed(change, repeated, vqc_command, counted):
    write_stations(4)
    calls, line = counted(several, "analyse_stations"), f"{ANALYSE} {GIVEN} -o out/t.csv.gz"
    calls["stop_at"] = 3
    with pytest.raises(Stop):
        vqc_command(line)
    assert {"t-0.csv.gz", "t-1.csv.gz"} < files("out").keys()
    line += change()
    again = vqc_command(line)
    assert calls["made"] - 3 == repeated
    Path("out").rename("resumed")
    assert json.loads(vqc_command(line).out) == json.loads(again.out)
    assert files("resumed") == files("out") and len(files("out")) == 8


@pytest.mark.slow
def test_the_tuning_of_all_the_maps_is_kept(vqc_command, counted):
    write_stations(4)
    tunings, calls = counted(several, "_tuned"), counted(several, "analyse_stations")
    calls["stop_at"], line = 2, f"{ANALYSE} --tune-once --length-scale 50 -o out/t.csv"
    with pytest.raises(Stop):
        vqc_command(line)
    assert vqc_command(line).status == 0 and (tunings["made"], calls["made"]) == (1, 5)
    Path("out").rename("resumed")
    assert vqc_command(line).status == 0 and files("resumed") == files("out")


@pytest.mark.slow
def test_maps_survive_a_kill_at_any_moment(vqc_command, rng):
    write_stations(60)
    line = f"{ANALYSE} {GIVEN} -o out/t.csv --report out/r.nc"
    settings = os.environ | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    command = [sys.executable, "-m", "vqc", *line.split()]
    with subprocess.Popen(command, env=settings, stdout=subprocess.DEVNULL) as process:
        while not Path("out/t-5.csv").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.3))
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in Path("out").glob("t-*.csv")}
    subprocess.run(command, env=settings, check=True, capture_output=True)
    assert sum(path.stat().st_mtime_ns != stamp for path, stamp in before.items()) <= 1
    Path("out").rename("resumed")
    subprocess.run(command, env=settings, check=True, capture_output=True)
    assert files("resumed") == files("out")


@pytest.mark.slow
def test_the_runs_of_a_sweep_are_kept_unless_the_model_changes(vqc_command, counted, monkeypatch):
    monkeypatch.setattr(batches, "in_parallel", lambda function, jobs: list(map(function, jobs)))
    Path("rate.txt").write_text("0.9 " * 10)
    model = "import jax, numpy\nRATE = jax.numpy.asarray(numpy.loadtxt('rate.txt'))\n"
    model += "def step(x, t): return RATE[t % 10] * x\n"
    Path("m.py").write_text(model)
    config = 'format_version = 1\nseeds = 2\n[model]\nname = "m.py:step"\nstart = [1.0]\n'
    config += '[observations]\ntimes = 10\n[background]\nkind = "identity"\n'
    Path("c.toml").write_text(config + "[sweep]\nbackground.scale = [0.5, 1.0]\n")
    calls, line = counted(batches, "_assimilated"), "run c.toml -o out/r.nc"
    for rate, repeated in (("0.9", 1), ("0.8", 4)):
        calls.update(made=0, stop_at=4)
        with pytest.raises(Stop):
            vqc_command(line)
        Path("rate.txt").write_text("0.9 " * 9 + rate)  # only the last step differs
        assert vqc_command(line).status == 0 and calls["made"] - 4 == repeated
        resumed = files("out")
        assert vqc_command(line).status == 0 and files("out") == resumed and len(resumed) == 1
