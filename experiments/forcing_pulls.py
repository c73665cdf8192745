"""The pulls of Lorenz-96's forcing when it is tuned by evidence, with B static or propagated."""

from typing import Any

import pandas as pd

import vqc
from experiments.common import Run, main

SEEDS, FORCING = 20, 8.0
TWIN = {
    "model": {"name": "lorenz96", "forcing": 7.8},
    "truth": {"forcing": FORCING},
    "observations": {"times": 600, "interval": 4},
    "tune_by": "evidence",
}
CASES: dict[str, dict[str, Any]] = {
    "static": {"background.scale": 0.02, "tune": ["model.forcing", "background.scale"]},
    "propagated": {
        "background.kind": "propagated",
        "assimilation.model_error_sd": 0.1,
        "tune": ["model.forcing", "assimilation.model_error_sd"],
    },
}
_SMALL = {"model.size": 8, "observations.times": 100}


def pulls(run: Run) -> None:
    rows = []
    for case in ["static"] if run.quick else CASES:
        for seed in range(1, 2 if run.quick else SEEDS + 1):
            changes = CASES[case] | {"seed": seed} | (_SMALL if run.quick else {})
            summary = vqc.workflows.run_twin(TWIN, changes).summary
            rows.append((case, *(summary[key]["model.forcing"] for key in ("tuned", "tuned_se"))))
    table = pd.DataFrame(rows, columns=["case", "forcing", "standard_error"])
    table["pull"] = (table["forcing"] - FORCING) / table["standard_error"]
    run.table("tunings", table)
    print(table.groupby("case").agg(["mean", "std"]).round(4))


if __name__ == "__main__":
    main(__doc__, "forcing", pulls)
