"""Histogram fits and a likelihood on one core, on one CPU device, on two, and on any GPU.

The count of devices is fixed when JAX starts, so each case is a process of its own.
"""

import json
import os
import subprocess
import sys

import jax
import numpy as np

from experiments.benchmarks import hot_paths
from experiments.benchmarks.timing import describe_machine, parser, timed

CPU = {"JAX_PLATFORMS": "cpu"}
CASES = {
    "one core": CPU | {"JAX_NUM_CPU_DEVICES": "1", "ONE_CORE": "1"},
    "one CPU device": CPU | {"JAX_NUM_CPU_DEVICES": "1"},
    "two CPU devices": CPU | {"JAX_NUM_CPU_DEVICES": "2"},
}


def measure() -> dict[str, tuple[float, float, list[float]]]:
    jax.config.update("jax_enable_x64", True)
    jobs = {"histograms": hot_paths.barwell(200_000), "tuning": hot_paths.vecchia()}
    timings = {name: timed(job, 3) for name, job in jobs.items()}
    return {
        name: (t.warm, t.first, np.ravel(jax.tree.leaves(t.result.estimate)).tolist())
        for name, t in timings.items()
    }


def compare() -> None:
    describe_machine("jax")
    cases = CASES | ({"every GPU": {}} if jax.default_backend() == "gpu" else {})
    command, found = [sys.executable, "-m", "experiments.benchmarks.devices", "--measure"], {}
    for case, settings in cases.items():
        found[case] = json.loads(subprocess.check_output(command, env=os.environ | settings))
        for job, (warm, first, answer) in found[case].items():
            base, _, expected = found["one core"][job]
            print(
                f"{job}, {case}: {warm:.3g} s (first call {first:.3g} s), {base / warm:.2f}x one "
                f"core; at most {np.abs(np.subtract(answer, expected)).max():.1g} apart"
            )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--measure", action="store_true", help="one case, as JSON")
    if not options.parse_args().measure:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # leave a GPU's memory to the cases
        compare()
    else:
        if os.environ.get("ONE_CORE"):
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(json.dumps(measure()))
