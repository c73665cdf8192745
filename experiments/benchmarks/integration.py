"""What it costs `vqc.fit` to integrate a peak over its bins, beside the centres and beside iminuit.

iminuit has the peak's exact integral, from the error function, compiled by numba.
"""

import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from experiments.benchmarks.shapes import PEAK, minuit_of, ours
from experiments.benchmarks.timing import describe_machine, once, parser

(EDGES,) = PEAK.edges


def simulate(sd: float, count: int) -> np.ndarray:
    """Peaks of 1,000 to 5,000 counts, on 2 to 20 a bin."""
    rng = np.random.default_rng(0)
    area, mean, floor = (rng.uniform(*x, (count, 1)) for x in ((1e3, 5e3), (40, 60), (2, 20)))
    return rng.poisson(area * np.diff(ndtr((EDGES - mean) / sd)) + floor).astype(float)


def integrated_cost(p: np.ndarray, counts: np.ndarray) -> float:
    scale, half_area = 1 / (p[2] * math.sqrt(2)), p[0] * p[2] * math.sqrt(math.pi / 2)
    total, below = 0.0, math.erf(-p[1] * scale)
    for i in range(len(counts)):
        above = math.erf((i + 1 - p[1]) * scale)
        expected, below = half_area * (above - below) + p[3], above
        total += expected - counts[i] * math.log(expected)
    return total


def compare(sd: float) -> None:
    import numba

    import vqc

    case = PEAK._replace(start=lambda c: [c.max(1), c.argmax(1) + 0.5, 1.2 * sd, 10.0])
    counts, own = simulate(sd, 100_000), ours(case)
    peer = minuit_of(case, numba.njit(integrated_cost, error_model="numpy"))
    ready = vqc.shapes.Gaussian() + vqc.shapes.Polynomial(0)
    jobs: dict[str, Callable[[], Any]] = {
        "iminuit": lambda: peer(counts[:1000]),
        "own": lambda: own(counts),
        "own, centres": lambda: own(counts, integrate=False),
        "ready": lambda: vqc.fit(ready, None, counts, EDGES),
        "ready, centres": lambda: vqc.fit(ready, None, counts, EDGES, integrate=False),
    }
    peers, fit, *_ = (job() for job in jobs.values())
    # In turns, so that a busy spell on the machine falls on all alike.
    rounds = [{name: once(job)[0] for name, job in jobs.items()} for _ in range(5)]
    each = {name: statistics.median(x[name] for x in rounds) / len(counts) for name in jobs}
    theirs = each["iminuit"] * len(counts) / len(peers)
    values, errors = (np.transpose(x)[: len(peers)] for x in (fit.parameters, fit.standard_errors))
    apart = abs(values - [x.values for x in peers]) / errors
    points = dict(
        zip(*(x.tolist() for x in np.unique(fit.points, return_counts=True)), strict=True)
    )
    print(
        f"An sd of {sd} bins: iminuit {1e6 * theirs:.3g} µs, and at worst {apart.max():.3f} "
        f"standard errors apart; fits by their points {points}"
    )
    for name in ("own", "ready"):
        print(
            f"  {name}: {1e6 * each[name]:.3g} µs, {theirs / each[name]:.1f}× iminuit; "
            f"{each[name] / each[f'{name}, centres']:.2f} times as long as at the centres"
        )


if __name__ == "__main__":
    parser(__doc__).parse_args()
    describe_machine("jax", "iminuit", "numba")
    for sd in (5, 1):
        compare(sd)
