"""The scores of the bundled twin experiments, each beside what it should be compared with."""

from typing import Any

import numpy as np
import pandas as pd

import vqc
from experiments.common import Run, main

Case = tuple[str, str, dict[str, Any]]  # a config, a label and the changes

CASES: list[Case] = [
    ("lorenz63-3dvar", "", {"seeds": 6}),
    ("lorenz96-3dvar", "", {"seeds": 6}),
    *(
        (
            "lorenz96-4dvar",
            f"window {lag}, {scale} × {kind}",
            {
                "seeds": 6,
                "assimilation.window": lag,
                "background.scale": scale,
                "background.kind": kind,
            },
        )
        for kind in ("climatology", "identity")
        for lag, scale in ((1, 0.2), (2, 0.1), (4, 0.02))
    ),
    ("lorenz96-hybrid", "", {"seeds": 4}),
    ("lorenz96-tuning", "", {}),
    (
        "lorenz96-tuning",
        "best of a grid",
        {"tune": None, "sweep.background.scale": np.geomspace(0.05, 2, 12).tolist()},
    ),
    ("lorenz96-varqc", "", {"seeds": 2}),
    ("lorenz96-varqc", "told the gross errors", {"seeds": 2, "quality.method": "oracle"}),
    ("lorenz96-weak", "", {}),
    (
        "lorenz96-weak",
        "best strong",
        {"assimilation.model_error_sd": 0, "sweep.background.scale": [0.1, 0.3, 1, 3]},
    ),
]


def scores(run: Run) -> None:
    rows = [
        (config, label, vqc.workflows.run_twin(config, changes).summary["rmse_analysis"])
        for config, label, changes in (CASES[:1] if run.quick else CASES)
    ]
    run.table("scores", pd.DataFrame(rows, columns=["config", "case", "rmse_analysis"]))


if __name__ == "__main__":
    main(__doc__, "twin", scores)
