"""The GPU check: each hot path's answers beside the CPU's, and its times, in both precisions.

Each path has a process of its own. Several compile at once, and then they are timed in turn.

- On the card: with the data there already, under `jit`. Stations are planned on the host.
- From the host: from NumPy's arrays to NumPy's, as a user calls it.
- The limit: the time to read the data and write the answer once, at the card's measured bandwidth.
"""

import json
import multiprocessing
import os
import sys
import time
import traceback
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from experiments.benchmarks.timing import parser

# What vqc or its tests install, and a stock GPU image lacks.
NOT_ON_A_GPU_IMAGE = (
    *("netCDF4", "cftime", "cf_units", "cf_xarray", "pyproj", "pydantic", "iminuit"),
    *("tomlkit", "psutil"),
)
SECONDS = 440  # for all the paths together
_REHEARSAL = 7200  # seconds: only against a hang, so that a slow machine passes too
_TIMING = 0.3  # the share of a path's time that is kept for timing it and those beside it


def prepare(rehearse: bool) -> None:
    """Call it before JAX is imported."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share the card
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # a first call includes compiling
    if rehearse:
        os.environ["JAX_PLATFORMS"] = "cpu"
        sys.modules.update(dict.fromkeys(NOT_ON_A_GPU_IMAGE))  # so that importing one fails
    elif (allowed := os.environ.get("JAX_PLATFORMS")) and "cpu" not in allowed:
        os.environ["JAX_PLATFORMS"] = f"{allowed},cpu"


def _run_path(parent: Connection, name: str, rehearse: bool) -> None:
    prepare(rehearse)
    try:
        from experiments.benchmarks.gpu_path import figures

        for found in figures(name, rehearse):
            parent.send(found)
            if found is None:
                parent.recv()
    except Exception as error:
        traceback.print_exc()
        parent.send({"failure": {"cause": f"{type(error).__name__}: {error}"}})
    parent.send(None)


class Process:
    """One path's, with the figures that it has sent so far."""

    def __init__(self, name: str, rehearse: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self.name, self.figures = name, dict[str, dict[str, Any]]()
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_run_path, args=(theirs, name, rehearse), daemon=True)
        self.process.start()
        theirs.close()

    def listen(self, deadline: float) -> None:
        """Until it next waits or ends. If it fails, it is stopped."""
        try:
            while self.pipe.poll(max(deadline - time.monotonic(), 0)):
                if (found := self.pipe.recv()) is None:
                    break
                for part, values in found.items():
                    self.figures.setdefault(part, {}).update(values)
            else:
                self.figures["failure"] = {"cause": "It ran out of time."}
        except (EOFError, ConnectionError):
            self.figures["failure"] = {"cause": "Its process died."}
        if "failure" in self.figures:
            self.process.kill()


def run_together(names: list[str], rehearse: bool, seconds: float) -> dict[str, Any]:
    end, paths = time.monotonic() + seconds, [Process(name, rehearse) for name in names]
    for path in paths:
        path.listen(end - _TIMING * seconds)
    for turn, path in enumerate(paths):
        if "failure" not in path.figures:
            path.pipe.send("your turn")
            path.listen(time.monotonic() + (end - time.monotonic()) / (len(paths) - turn))
        path.process.kill()
    return {path.name: path.figures for path in paths}


def passed(figures: dict[str, Any]) -> bool:
    return "failure" not in figures and figures["float64"]["right"] and figures["float32"]["right"]


def show(name: str, figures: dict[str, Any]) -> None:
    work = figures.get("work", {})
    title = f"{name}, {work['rows']:,} {work['unit']}" if work else name
    cpu = f": {work['cpu_seconds']:.3g} s on the CPU in float64" if "cpu_seconds" in work else ""
    print(title + cpu)
    for precision in filter(figures.__contains__, ("float64", "float32")):
        own = figures[precision]
        print(
            f"  {precision}: {'right' if own['right'] else 'WRONG'}; {own['rms_apart']:.1g} "
            f"standard errors from the CPU, and at most {own['most_apart']:.1g}; "
            f"{own['share_lost']:.3%} more fail; the first call takes "
            f"{own['first_call_seconds']:.3g} s"
        )
        if "on_card_seconds" in own:
            print(
                f"    {own['from_host_seconds']:.3g} s from the host; {own['on_card_seconds']:.3g} "
                f"s on the card, or {own['rows_per_second']:.3g} {work['unit']} a second, "
                f"{own['times_bandwidth_limit']:,.0f}× the limit"
            )
    if "failure" in figures:
        print(f"  FAILED. {figures['failure']['cause']}")
    sys.stdout.flush()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("paths", nargs="*", help="all by default")
    options.add_argument("--rehearse", action="store_true", help="on the CPU, at small sizes")
    options.add_argument("--json", type=Path, default=Path("output/gpu.json"), metavar="FILE")
    options.add_argument("--seconds", type=float, help=f"the time for all paths: {SECONDS}")
    options.add_argument("--at-once", type=int, metavar="N", help="how many paths compile at once")
    chosen = options.parse_args()
    prepare(chosen.rehearse)
    import jax

    from experiments.benchmarks.hot_paths import HOT_PATHS
    from vqc._core.parallel.threads import cores

    names = list(dict.fromkeys(chosen.paths or HOT_PATHS))
    if unknown := set(names) - set(HOT_PATHS):
        options.error(f"there is no path {min(unknown)}. They are {', '.join(HOT_PATHS)}.")
    if not chosen.rehearse and jax.default_backend() != "gpu":
        options.error("JAX sees no GPU. Install the cuda12 or cuda13 extra, or use --rehearse.")
    device = "a rehearsal on the CPU" if chosen.rehearse else jax.devices()[0].device_kind
    report = {"device": device, "cores": cores(), "jax": jax.__version__, "paths": {}}
    print(f"JAX {jax.__version__} and {cores()} cores; {device}", flush=True)
    chosen.json.parent.mkdir(parents=True, exist_ok=True)
    turns = -(-len(names) // max(chosen.at_once or max(cores() // 2, 2), 1))
    end = time.monotonic() + (chosen.seconds or (_REHEARSAL if chosen.rehearse else SECONDS))
    for turn in range(turns):
        seconds = (end - time.monotonic()) / (turns - turn)
        for name, figures in run_together(names[turn::turns], chosen.rehearse, seconds).items():
            report["paths"][name] = figures
            show(name, figures)
        chosen.json.write_text(json.dumps(report, indent=2) + "\n")
    failed = [name for name, figures in report["paths"].items() if not passed(figures)]
    print(f"The figures are in {chosen.json}.")
    sys.exit(f"These failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
