"""Histogram fits and a likelihood on one core, on one CPU device, on two, and on any GPU.

The count of devices is fixed when JAX starts, so each case is a process of its own.
"""

import json
import os
import subprocess
import sys

import jax
import numpy as np

import vqc
from experiments.benchmarks.histograms import EDGES, simulate
from experiments.benchmarks.timing import describe_machine, parser, timed

CPU = {"JAX_PLATFORMS": "cpu"}
CASES = {
    "one core": CPU | {"JAX_NUM_CPU_DEVICES": "1", "ONE_CORE": "1"},
    "one CPU device": CPU | {"JAX_NUM_CPU_DEVICES": "1"},
    "two CPU devices": CPU | {"JAX_NUM_CPU_DEVICES": "2"},
}


def model(p: dict, points: np.ndarray) -> vqc.Covariance:
    return vqc.Scattered(vqc.kernels.Matern32(p["scale"]), points) + vqc.Diagonal(p["sd"] ** 2)


def measure() -> dict[str, tuple[float, float, list[float]]]:
    jax.config.update("jax_enable_x64", True)
    counts, rng = simulate(200_000), np.random.default_rng(0)
    points = rng.uniform(0, 30, (20_000, 2))
    values = np.sin(points).sum(axis=1) + 0.3 * rng.normal(size=len(points))
    start = {"scale": vqc.tuning.Positive(1.0), "sd": vqc.tuning.Positive(1.0)}
    jobs = {
        "histograms": lambda: np.asarray(vqc.fit_histograms(counts, EDGES).sd),
        "tuning": lambda: np.array([*vqc.tune(model, start, values, points).parameters.values()]),
    }
    timings = {name: timed(job, 3) for name, job in jobs.items()}
    return {name: (t.warm, t.first, t.result.tolist()) for name, t in timings.items()}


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
