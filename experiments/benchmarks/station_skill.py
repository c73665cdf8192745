"""The error of `vqc analyse`, with no settings, at withheld stations."""

from pathlib import Path

import numpy as np

import vqc
from experiments.benchmarks.timing import parser

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("given", type=Path)
    options.add_argument("withheld", type=Path)
    options.add_argument("--value", default="temperature")
    chosen = options.parse_args()
    result = vqc.workflows.analyse_stations(chosen.given, chosen.value, at=chosen.withheld)
    misses = (result.points["analysis"] - result.points[chosen.value]).abs()
    sds = misses / np.hypot(result.points["analysis_sd"], result.covariance.obs_sd)
    print(
        f"{chosen.given.name}: mean absolute error {misses.mean():.3f}; {(sds < 1).mean():.0%} "
        f"within 1 sd, and {(sds < 1.96).mean():.0%} within 1.96"
    )
