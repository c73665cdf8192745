"""Whole commands beside their peers' whole scripts, from Python's start to its exit.

Each round runs the peer, then our command with an empty cache, and then with the cache that it
left. The figures are medians over the rounds. FOLDER holds skill/, for the case beside GPBoost.
"""

import compileall
import json
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import vqc
from experiments.benchmarks.station_analysis import BACKGROUND_SD, LENGTH_SCALE, OBS_SD, WIDTH, Case
from experiments.benchmarks.timing import command, describe_machine, parser

PEERS = Path(__file__).with_name("peers")
Row = tuple[str, str | None, float, float]  # its name, its peer's, its seconds and its error


def ours(scratch: Path, *words: Any, **settings: str) -> tuple[float, str]:
    line = ["-P", "-m", "vqc", *words]
    seconds, _, printed = command(line, XDG_CACHE_HOME=str(scratch), **settings)
    return seconds, printed


def stations(scratch: Path, options: Any) -> Iterator[Row]:
    first, withheld = (options.folder / "skill" / f"us-{n}.csv" for n in ("train", "withheld"))
    later, out = scratch / "next.csv", scratch / "out.csv"
    pd.read_csv(first).sample(870, random_state=0).to_csv(later, index=False)

    def error() -> float:
        return float(pd.read_csv(out).eval("abs(analysis - temperature)").mean())

    for name, given in (("1,135 stations, empty cache", first), ("the next file, of 870", later)):
        script = [PEERS / "gpboost_script.py", given, withheld, out, "temperature", "exact"]
        yield (peer := f"GPBoost, {len(pd.read_csv(given)):,}"), None, command(script)[0], error()
        words = "analyse", given, "--value", "temperature", "--at", withheld, "-o", out
        yield name, peer, ours(scratch, *words)[0], error()


def grid(scratch: Path, _: Any) -> Iterator[Row]:
    case, given, out = Case(20_000, 500), scratch / "stations.csv", scratch / "out.nc"
    table = pd.DataFrame(np.column_stack([case.points, case.clean]), columns=["x", "y", "t"])
    table.to_csv(given, index=False)

    def error() -> float:
        return case.error(xr.load_dataset(out)["analysis"].transpose("y", "x").values)

    yield "gridpp", None, command([PEERS / "gridpp_script.py", given, out])[0], error()
    words = ["analyse", given, "--value", "t", "-o", out, "--qc", "none", "--background", 0]
    words += ["--grid", WIDTH / 499, "--bounds", 0, WIDTH, 0, WIDTH, "--obs-sd", OBS_SD]
    words += ["--length-scale", LENGTH_SCALE, "--background-sd", BACKGROUND_SD]
    for cache in ("empty", "warm"):
        yield f"20,000 stations, {cache} cache", "gridpp", ours(scratch, *words)[0], error()


def twin(scratch: Path, _: Any) -> Iterator[Row]:
    seconds, _, printed = command([PEERS / "dapper_script.py"], MPLBACKEND="agg")
    yield "DAPPER", None, seconds, float(printed.split()[-1])
    for cache in ("empty", "warm"):
        seconds, printed = ours(scratch, "run", "lorenz96-4dvar", "--json")
        yield f"4D-Var, {cache} cache", "DAPPER", seconds, json.loads(printed)["rmse_analysis"]


def demo(scratch: Path, options: Any) -> Iterator[Row]:
    words = "demo", "--out", scratch / "demo", "--json"
    for cache in ("empty", "warm"):
        peer = options.earlier and f"The earlier demo, {cache} cache"
        if peer:
            seconds, printed = ours(scratch / "earlier", *words, PYTHONPATH=str(options.earlier))
            yield peer, None, seconds, json.loads(printed)["rms_error_with_qc"]
        seconds, printed = ours(scratch, *words)
        yield f"The demo, {cache} cache", peer, seconds, json.loads(printed)["rms_error_with_qc"]


CASES = {case.__name__: case for case in (stations, grid, twin, demo)}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, nargs="?")
    arguments.add_argument("--earlier", type=Path, help="a checkout whose demo is the peer")
    arguments.add_argument("--only", choices=CASES, action="append")
    arguments.add_argument("--rounds", type=int, default=3)
    chosen = arguments.parse_args()
    describe_machine("jax", "gpboost", "gridpp", "dapper")
    # As pip does for a package that it installs.
    for source in filter(None, [Path(vqc.__file__).parent, chosen.earlier]):
        compileall.compile_dir(source, quiet=2)
    for case in chosen.only or [name for name in CASES if chosen.folder or name != "stations"]:
        times, about = defaultdict(list), {}
        for _ in range(chosen.rounds):
            with tempfile.TemporaryDirectory() as folder:
                for name, peer, seconds, error in CASES[case](Path(folder), chosen):
                    times[name].append(seconds)
                    about[name] = peer, error
        for name, (peer, error) in about.items():
            own = statistics.median(times[name])
            ratio = f", {statistics.median(times[peer]) / own:.3g}× as fast" if peer else ""
            spread = f"{min(times[name]):.3g} to {max(times[name]):.3g}"
            print(f"{name}: {own:.3g} s ({spread}){ratio}; error {error:.4g}", flush=True)
