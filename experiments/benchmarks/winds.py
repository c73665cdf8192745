"""Skill at withheld aircraft, and the time and memory of `vqc winds`, on a file of Mode-S winds.

The file is that of junzis/meteo-particle-model: ts, icao, lat, lon, alt (ft), vwx and vwy.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes, timed

NAMES = {"u": "vwx", "v": "vwy", "altitude_ft": "alt"}


def skill(reports: pd.DataFrame, seed: int) -> dict[str, float]:
    """With a fifth of the aircraft withheld. The baseline is the median in 2,000 ft layers."""
    aircraft = np.random.default_rng(seed).permutation(reports["icao"].unique())
    withheld = reports["icao"].isin(aircraft[: len(aircraft) // 5])
    given, hidden = reports[~withheld], reports[withheld]
    result = vqc.workflows.analyse_winds(given, at=hidden, columns=NAMES)
    truth = hidden[["vwx", "vwy"]].to_numpy()
    layers = given.groupby(given["alt"] // 2000)[["vwx", "vwy"]].median()
    baseline = layers.reindex(hidden["alt"] // 2000, method="nearest").to_numpy()
    misses = result.points[["u_analysis", "v_analysis"]].to_numpy() - truth
    sds = np.hypot(result.points[["u_sd", "v_sd"]].to_numpy(), result.covariance.report_sd)
    ours, theirs = (np.median(np.hypot(*each.T)) for each in (misses, baseline - truth))
    within = np.mean(np.abs(misses) < 1.96 * sds)
    return {"analysis": ours, "layers": theirs, "gain": 1 - ours / theirs, "coverage": within}


def speed(reports: pd.DataFrame) -> None:
    options = {"at": reports.sample(2000, random_state=0), "columns": NAMES}
    seconds, tuned = once(lambda: vqc.workflows.analyse_winds(reports, **options))
    print(f"Tuned and analysed, with compilation: {seconds:.0f} s, {peak_gigabytes():.2f} GB")
    given = {**options, "covariance": tuned.covariance}
    print("An update:", timed(lambda: vqc.workflows.analyse_winds(reports, **given), 3))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("file", type=Path)
    options.add_argument("--splits", type=int, default=3)
    given = options.parse_args()
    describe_machine("jax")
    table = pd.read_csv(given.file, dtype={"icao": str})
    speed(table)
    print(pd.DataFrame([skill(table, seed) for seed in range(given.splits)]).round(3))
