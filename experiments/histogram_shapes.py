"""How often fits of the ready shapes converge from their own first guess, and how well they cover.

A fit is falsely converged if another, begun at the truth, finds a deviance lower by 0.01.
"""

import itertools
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.stats import kstest

import vqc
from experiments.common import Run, main
from vqc import shapes

EDGES, PIXELS = np.linspace(0, 10, 81), (np.arange(8.0), np.arange(8.0))
FLAT = shapes.Polynomial(0)
PEAK = {"area": (1000, 5000), "mean": (3, 7)}
TALL = {"area": (5000, 20_000), "mean": (4, 6)}
SLOPE = {"height": (2000, 5000), "rate": (0.05, 0.25)}
ON_SLOPE = shapes.Gaussian() + shapes.Exponential(), PEAK | {"sd": (0.15, 0.8)} | SLOPE
# Each shape, with the range from which each true value is drawn.
CASES: dict[str, tuple[shapes.Shape, dict[str, tuple[float, float]]]] = {
    "gaussian+exponential": ON_SLOPE,
    "gaussian": (shapes.Gaussian(), {"area": (500, 5000), "mean": (2, 8), "sd": (0.15, 1.5)}),
    "exponential+flat": (
        shapes.Exponential() + FLAT,
        {"height": (2000, 9000), "rate": (0.5, 2), "c0": (200, 500)},
    ),
    "lorentzian+polynomial2": (
        shapes.Lorentzian() + shapes.Polynomial(2),
        PEAK | {"half_width": (0.15, 0.6), "c0": (400, 600), "c1": (-10, 60), "c2": (-1, 3)},
    ),
    "student": (shapes.StudentT(), TALL | {"scale": (0.3, 0.8), "dof": (2, 6)}),
    "huber": (shapes.Huber(), TALL | {"sd": (0.4, 0.8), "left": (0.8, 1.6), "right": (0.8, 1.6)}),
    "crystal-ball": (
        shapes.CrystalBall(),
        {"area": (2e4, 5e4), "mean": (6, 8), "sd": (0.3, 0.6), "alpha": (0.8, 1.6), "n": (2, 5)},
    ),
    "gaussian+gaussian+flat": (
        shapes.Gaussian() + shapes.Gaussian() + FLAT,
        {"area_1": (1000, 5000), "mean_1": (2, 4), "sd_1": (0.2, 0.6), "c0": (200, 400)}
        | {"area_2": (1000, 5000), "mean_2": (5.5, 8), "sd_2": (0.2, 0.6)},
    ),
    "a doublet, 2 to 3 sds apart": (
        shapes.Gaussian() + shapes.Gaussian() + shapes.Polynomial(1),
        {"area_1": (2e4, 5e4), "mean_1": (4.4, 4.6), "sd_1": (0.35, 0.4), "c0": (400, 600)}
        | {"area_2": (2e4, 5e4), "mean_2": (5.4, 5.5), "sd_2": (0.35, 0.4), "c1": (-20, 20)},
    ),
    "a triplet, 3 sds apart": (
        shapes.Gaussian() + shapes.Gaussian() + shapes.Gaussian() + FLAT,
        {f"mean_{k}": (2.9 + k, 3.1 + k) for k in (1, 2, 3)}
        | {f"sd_{k}": (0.3, 0.35) for k in (1, 2, 3)}
        | {f"area_{k}": (1e4, 5e4) for k in (1, 2, 3)}
        | {"c0": (200, 400)},
    ),
    "gaussian2d+flat": (
        shapes.Gaussian2D() + FLAT,
        {"volume": (1000, 5000), "correlation": (-0.4, 0.4), "c0": (20, 50)}
        | dict.fromkeys(["mean_x", "mean_y"], (2.5, 4.5))
        | dict.fromkeys(["sd_x", "sd_y"], (0.8, 1.4)),
    ),
}
SPARSE = (
    shapes.Gaussian() + FLAT,
    {"area": (40, 60), "mean": (3, 7), "sd": (0.3, 0.6), "c0": (2, 4)},
)


def simulated(kind: str, mean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Any]:
    """Counts with this mean, and their variances if they are weighted."""
    if kind == "weights of 0.2, 1 and 4":
        weights = np.array([0.2, 1, 4])
        entries = np.stack([rng.poisson(mean / weights.sum()) for _ in weights], axis=-1)
        return entries @ weights, entries @ weights**2
    if kind == "weights rising 20-fold":
        weights = np.geomspace(0.2, 4, mean.shape[1])[None]
        entries = rng.poisson(mean / weights)
        return entries * weights, entries * weights**2
    if kind == "a background subtracted":
        both, background = rng.poisson(mean + 500), rng.poisson(500, mean.shape)
        return both - background, both + background
    return rng.poisson(mean), None


def integrals(shape: shapes.Shape, truth: dict[str, Any], edges: tuple[np.ndarray, ...]) -> Any:
    """Over each bin, by the midpoint rule on 30 points along each axis."""
    at = jax.jit(jax.vmap(lambda p, places: shape(p | {"origin": 0.0}, *places), (0, None)))
    width, total = edges[0][1], 0
    for shares in itertools.product((np.arange(30) + 0.5) / 30, repeat=len(edges)):
        axes = (x[:-1] + share * width for x, share in zip(edges, shares, strict=True))
        total += at(truth, np.meshgrid(*axes, indexing="ij"))
    return np.asarray(total) * (width / 30) ** len(edges)


def trial(name: str, kind: str, case: Any, size: int, intervals: float | None = None) -> dict:
    (shape, ranges), rng = case, np.random.default_rng(0)
    edges = PIXELS if "2d" in name else (EDGES,)
    truth = {key: rng.uniform(*ends, size) for key, ends in ranges.items()}
    counts, variances = simulated(kind, integrals(shape, truth, edges), rng)
    fit = vqc.fit(shape, None, counts, edges, variances=variances, intervals=intervals)
    best = vqc.fit(shape, truth, counts, edges, variances=variances)

    def covers(key: str) -> float:
        if intervals:
            return np.mean(
                (fit.interval_low[key] <= truth[key]) & (truth[key] <= fit.interval_high[key])
            )
        return np.mean(abs(fit.parameters[key] - truth[key]) < 1.96 * fit.standard_errors[key])

    coverage = list(map(covers, truth))
    return {
        "shape": name,
        "counts": kind,
        "converged": fit.converged.mean(),
        "false": np.sum(fit.converged & (fit.deviance > best.deviance + 0.01)),
        "least_coverage": min(coverage),
        "most_coverage": max(coverage),
        "p_under_0.05": np.mean(fit.p_value[fit.converged] < 0.05),
        "p_value_ks": kstest(fit.p_value[fit.converged], "uniform").statistic,
    }


def coverage(run: Run) -> None:
    size, first = 5000 if run.quick else 10_000, next(iter(CASES))
    cases = {first: ON_SLOPE} if run.quick else CASES
    rows = [trial(name, "plain", case, size) for name, case in cases.items()]
    if not run.quick:
        weighted = "weights of 0.2, 1 and 4", "weights rising 20-fold", "a background subtracted"
        rows += [trial(first, kind, ON_SLOPE, size) for kind in weighted]
        rows += [trial("gaussian+flat", "one a bin", SPARSE, size)]
        rows += [trial("gaussian+flat", "one a bin; profile intervals", SPARSE, size, 0.95)]
    run.table("coverage", pd.DataFrame(rows))


if __name__ == "__main__":
    main(__doc__, "histogram_shapes", coverage)
