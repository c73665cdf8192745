"""Each hot path on a GPU and on the CPU: whether the answers agree, and the ratio of the times."""

import sys
from collections.abc import Mapping

import jax
import numpy as np

from experiments.benchmarks.hot_paths import HOT_PATHS, Job
from experiments.benchmarks.timing import describe_machine, parser, timed

TOLERANCE = 0.01  # the RMS difference, as a share of the answer's RMS


def agree(jobs: Mapping[str, Job], reference: jax.Device, other: jax.Device) -> bool:
    differences = []
    for name, job in jobs.items():
        with jax.default_device(reference):
            base = timed(job, 2)
        with jax.default_device(other):
            own = timed(job, 2)
        apart = np.linalg.norm(own.result - base.result) / np.linalg.norm(base.result)
        differences.append(apart)
        print(
            f"{name}: {own}, {base.warm / own.warm:.2g}× the CPU; the answers are {apart:.1g} apart"
            + ("" if apart < TOLERANCE else ", which is WRONG")
        )
    return all(apart < TOLERANCE for apart in differences)


if __name__ == "__main__":
    parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    if jax.default_backend() != "gpu":
        sys.exit("JAX sees no GPU. Install the cuda12 or cuda13 extra, and check the driver.")
    describe_machine("jax")
    print(jax.devices()[0].device_kind)
    jobs = {name: make() for name, make in HOT_PATHS.items()}
    sys.exit(0 if agree(jobs, jax.devices("cpu")[0], jax.devices()[0]) else 1)
