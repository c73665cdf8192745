"""A command compiles few programs, and files of similar size share them."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.problems import stations

# Each line of standard input is a command. The last line out has, for each, the number of programs
# that it needed and the number of those that it found in the cache.
COUNTING = """
import gc, json, sys, jax, vqc.cli
gc.set_threshold(1_000_000, 50, 100)
needed, found = [], []

def count(event, *_, **__):
    needed[-1] += event.endswith("backend_compile_duration")
    found[-1] += event.endswith("cache_hits")

jax.monitoring.register_event_duration_secs_listener(count)
jax.monitoring.register_event_listener(count)
for line in sys.stdin:
    needed.append(0)
    found.append(0)
    try:
        vqc.cli.run(line.split())
    except SystemExit as end:
        assert not end.code
print(json.dumps([needed, found]))
"""


def counted(lines, folder, **settings):
    run = subprocess.run(
        [sys.executable, "-c", COUNTING],
        input="\n".join(lines),
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    return json.loads(run.stdout.splitlines()[-1])


def departures(count, rng):
    channel, omb = np.arange(count - count % 5) % 5, rng.standard_t(5, count - count % 5)
    table = pd.DataFrame({"channel": channel, "omb": omb * (1 + channel), "oma": omb / 2})
    return table.assign(profile=np.arange(len(table)) // 5)


def aircraft(count, rng):
    table = stations(count, rng).rename(columns={"t": "u"}).assign(v=rng.normal(size=count))
    table["time"] = 1.7e9 + rng.uniform(0, 3600, count)
    return table.assign(altitude_m=rng.uniform(9e3, 11e3, count), aircraft=table.index)


GIVEN = "--length-scale 80 --background-sd 2 --obs-sd 0.4"


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "line, make, size",
    [
        ("analyse {} --value t --grid 20 -o out.nc --report report.csv", stations, 800),
        ("analyse {} --value t --grid 10 -o out.nc " + GIVEN, stations, 4000),
        ("fit {} --by channel -o out.csv", departures, 20_000),
        ("fit {} --by channel --shape gaussian+flat -o out.csv", departures, 20_000),
        ("winds {} --at {} -o out.csv", aircraft, 70),
        ("desroziers {} --profile profile -o out.csv", departures, 20_000),
    ],
    ids=["analyse", "analyse many", "fit", "fit a shape", "winds", "desroziers"],
)
def test_it_needs_few_programs_and_few_later_files_need_more(line, make, size, rng, tmp_path):
    shares = [1, *rng.permutation(np.linspace(0.75, 1.25, 6))]
    for number, share in enumerate(shares):
        make(round(share * size), rng).to_csv(tmp_path / f"{number}.csv", index=False)
    lines = [line.replace("{}", f"{number}.csv") for number in range(len(shares))]
    (first, *later), _ = counted(lines, tmp_path)
    assert len(later) == 6 and first <= 20 and sum(map(bool, later)) <= 2, (first, later)
    assert first or "desroziers" in line  # which sums in NumPy


@pytest.mark.slow
def test_kept_programs_give_the_answers_of_fresh_ones_and_need_no_compiling(rng, tmp_path):
    stations(60, rng).to_csv(tmp_path / "stations.csv", index=False)
    departures(2000, rng).to_csv(tmp_path / "departures.csv", index=False)
    lines = [
        "analyse stations.csv --value t --at stations.csv -o {}a.csv",
        "fit departures.csv --by channel -o {}b.csv",
        "run lorenz96-etkf --set observations.times=20 --set burn_in=5 -o {}c.csv",
        "run lorenz63-ienks --set assimilation.method=climatology --set observations.times=200",
    ]
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    needed, found = counted([line.format("fresh") for line in lines], tmp_path, **cache)
    assert all(np.greater(needed, found))
    needed, found = counted([line.format("kept") for line in lines], tmp_path, **cache)
    assert needed == found
    for file in ("a.csv", "b.csv", "c.csv"):
        fresh, kept = (pd.read_csv(tmp_path / f"{name}{file}") for name in ("fresh", "kept"))
        pd.testing.assert_frame_equal(kept, fresh, rtol=1e-6)
