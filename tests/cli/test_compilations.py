"""A command compiles few programs, and files of similar size share them."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

# Each line of standard input is a command. The last line out has the programs that each compiled.
COUNTING = """
import json, sys, jax, vqc.cli
counts = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: "backend_compile" in event and counts[-1].append(fun_name)
)
for line in sys.stdin:
    counts.append([])
    try:
        vqc.cli.run(line.split())
    except SystemExit as end:
        assert not end.code
print(json.dumps(counts))
"""


def stations(count, rng):
    lat, lon = rng.uniform(45, 55, count), rng.uniform(0, 15, count)
    field = sum(np.cos(a * lat + b * lon + 6 * c) for a, b, c in rng.normal(size=(30, 3))) / 2
    errors = 0.4 * rng.normal(size=count) + 9 * (rng.random(count) < 0.02)
    return pd.DataFrame({"lat": lat, "lon": lon, "t": field + errors})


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
def test_ten_programs_at_most_and_few_later_files_compile_any(line, make, size, rng, tmp_path):
    shares = [1, *rng.permutation(np.linspace(0.75, 1.25, 10))]
    for number, share in enumerate(shares):
        make(round(share * size), rng).to_csv(tmp_path / f"{number}.csv", index=False)
    run = subprocess.run(
        [sys.executable, "-c", COUNTING],
        input="\n".join(line.replace("{}", f"{number}.csv") for number in range(len(shares))),
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    first, *later = json.loads(run.stdout.splitlines()[-1])
    print(f"{len(first)} programs, and then {[own for own in later if own]}")
    assert len(later) == 10 and len(first) <= 10 and sum(map(bool, later)) <= 2
    assert first or "desroziers" in line  # which sums in NumPy
