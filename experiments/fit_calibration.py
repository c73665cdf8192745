"""Whether `vqc.fit` is right at default settings, over widths, counts and numbers of peaks.

Each histogram has 256 bins, with Gaussian peaks on a flat floor. The counts are drawn from SciPy's
integrals over the bins. The ready shape makes its own first guess, and a user's own function is
given a rough one. A converged fit is false if another, begun at the truth, finds a deviance lower
by 0.1.
"""

import functools
import itertools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import kl_div, ndtr

import vqc
from experiments.common import Run, main
from vqc.shapes import Gaussian, Polynomial
from vqc.tuning import Positive

EDGES = np.arange(257.0)
GRID = {
    "shape": ("ready", "own"),
    "peaks": (1, 2, 3),
    "sd": (0.4, 1, 3, 10),
    "floor": (0.05, 1, 30, 10_000),
    "significance": (6, 20),
}
QUICK = GRID | {"peaks": (1,), "sd": (0.6, 3), "floor": (0.05, 100), "significance": (20,)}


def own(p: dict[str, Any], x: Any) -> Any:
    def peak(k: int) -> Any:
        area, mean, sd = (p[f"{name}_{k}"] for name in ("area", "mean", "sd"))
        return area / (sd * np.sqrt(2 * np.pi)) * jnp.exp(-0.5 * ((x - mean) / sd) ** 2)

    return p["c0"] + sum(peak(k + 1) for k in range(len(p) // 3))


def shares(mean: Any, sd: float) -> np.ndarray:
    return np.diff(ndtr((EDGES - mean) / sd))


def area_of(significance: float, sd: float, floor: float) -> float:
    """That of a peak whose expected counts reject the floor alone by so many sds."""

    def surplus(area: float) -> float:
        return 2 * kl_div(floor + area * shares(128.25, sd), floor).sum() - significance**2

    return brentq(surplus, 0, 1e6)


def cell(size: int, shape: str, peaks: int, sd: float, floor: float, significance: float) -> dict:
    rng = np.random.default_rng([peaks, round(10 * sd), round(100 * floor), significance])
    area, truth, expected = area_of(significance, sd, floor), {"c0": floor}, floor
    rough: dict[str, Any] = {"c0": Positive(floor * rng.uniform(0.7, 1.3, size))}
    for k in range(1, peaks + 1):
        mean = 256 * k / (peaks + 1) + rng.uniform(-5, 5, size)
        expected = expected + area * shares(mean[:, None], sd)
        label = "" if (shape, peaks) == ("ready", 1) else f"_{k}"
        truth |= {f"area{label}": area, f"mean{label}": mean, f"sd{label}": sd}
        rough[f"mean{label}"] = mean + sd * rng.uniform(-0.5, 0.5, size)
        for name, value in (("area", area), ("sd", sd)):
            rough[name + label] = Positive(value * rng.uniform(0.7, 1.3, size))
    counts = rng.poisson(expected)
    ready = functools.reduce(operator.add, [Gaussian()] * peaks) + Polynomial(0)
    fit = vqc.fit(*((own, rough) if shape == "own" else (ready, None)), counts, EDGES)
    exact = {name: np.broadcast_to(x, size) for name, x in truth.items()}
    exact = {name: x if "mean" in name else Positive(x) for name, x in exact.items()}
    best, good = vqc.fit(own if shape == "own" else ready, exact, counts, EDGES), fit.converged
    # Pooled over the peaks, which are alike. A floor of a few counts has no Gaussian error.
    pulls = [
        np.hstack([((fit.parameters[x] - truth[x]) / fit.standard_errors[x])[good] for x in names])
        for kind in ("area", "mean", "sd", "c0")
        if (names := [x for x in truth if x.startswith(kind)]) and (kind != "c0" or floor >= 1)
    ]
    coverage = [np.mean(abs(x) < 1.96) for x in pulls]
    return {
        "area": area,
        "converged": good.mean(),
        "false": np.mean(fit.deviance[good] > best.deviance[good] + 0.1),
        "p_under_0.05": np.mean(fit.p_value[good] < 0.05),
        "worst_pull": max((x.mean() for x in pulls), key=abs),
        "least_coverage": min(coverage),
        "most_coverage": max(coverage),
    }


def misses(row: Any) -> str:
    bright = row["area"] > 200
    tests = {
        "pull": bright and abs(row["worst_pull"]) > 0.15,
        "coverage": bright and not 0.93 <= row["least_coverage"] <= row["most_coverage"] <= 0.97,
        "p-value": not 0.03 <= row["p_under_0.05"] <= 0.07,
        "false": row["false"] >= 0.01,
    }
    return ", ".join(name for name, failed in tests.items() if failed)


def calibration(run: Run) -> None:
    grid = QUICK if run.quick else GRID
    cells = [dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values())]
    table = pd.DataFrame([each | cell(4000 if run.quick else 2000, **each) for each in cells])
    table["misses"] = table.apply(misses, axis=1)
    run.table("calibration", table)


def profile_intervals(run: Run) -> None:
    """A faint peak's likelihood is not Gaussian, however many counts it has."""
    if run.quick:
        return
    rng, rows = np.random.default_rng(0), []
    for sd in GRID["sd"][1:]:
        truth = {"area": area_of(6, sd, 10_000), "mean": rng.uniform(123, 133, 2000), "sd": sd}
        counts = rng.poisson(10_000 + truth["area"] * shares(truth["mean"][:, None], sd))
        fit = vqc.fit(Gaussian() + Polynomial(0), None, counts, EDGES, intervals=0.95)
        within = {
            k: (fit.interval_low[k] <= x) & (x <= fit.interval_high[k]) for k, x in truth.items()
        }
        rows.append({"true_sd": sd} | {k: x[fit.converged].mean() for k, x in within.items()})
    run.table("profile-coverage", pd.DataFrame(rows))


if __name__ == "__main__":
    main(__doc__, "fit_calibration", calibration, profile_intervals)
