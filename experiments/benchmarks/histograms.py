"""Barwell's fit to histograms of 100 bins and 5,000 counts, beside iminuit and SciPy.

The peers maximise the same S, compiled by numba, from our first guess, which is not in their time.
They run on one core, as they do for their users; we run on all.
"""

import math
import statistics

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes

BINS, COUNTS = 100, 5000
EDGES = np.arange(BINS + 1.0)


def simulate(count: int, truths: list | None = None) -> np.ndarray:
    """`truths` collects the means and the sds."""
    rng, counts = np.random.default_rng(0), np.empty((count, BINS))
    for first in range(0, count, 10_000):
        size = (min(10_000, count - first), 1)
        mean, sd, rho = (rng.uniform(*ends, size) for ends in ((45, 55), (2, 8), (0, 0.3)))
        if truths is not None:
            truths.append(np.hstack([mean, sd]))
        shares = np.diff(ndtr((EDGES - mean) / sd)) + rho / BINS
        counts[first : first + 10_000] = rng.multinomial(
            COUNTS, shares / shares.sum(1, keepdims=True)
        )
    return counts


def minus_s(parameters: np.ndarray, counts: np.ndarray) -> float:
    """Times the number of data, so that it is a negative log-likelihood, as iminuit expects."""
    mean, sd, rho = parameters[0], parameters[1], parameters[2]
    scale, cost = 1 / (sd * math.sqrt(2)), 0.0
    below = math.erf(-mean * scale)
    for i in range(BINS):
        above = math.erf((i + 1 - mean) * scale)
        p = ((above - below) / 2 + rho / BINS) / (1 + rho) + 1e-15
        cost -= counts[i] * math.log(p) + (COUNTS - counts[i]) * math.log(1 - p)
        below = above
    return cost


def speed() -> None:
    import numba
    from iminuit import Minuit

    describe_machine("jax", "iminuit", "numba", "scipy")
    counts, cost = simulate(200_000), numba.njit(minus_s)
    guess = vqc.fit_histograms(counts[:1000], EDGES, False, trace=True).trace
    starts = np.stack([guess.mean[:, 0], guess.sd[:, 0], guess.rho[:, 0]], axis=1)
    limits = [(None, None), (0.1, None), (0, None)]

    def minuit(row: np.ndarray, start: np.ndarray) -> np.ndarray:
        fit = Minuit(lambda x: cost(x, row), start)
        fit.errordef, fit.limits, fit.strategy = Minuit.LIKELIHOOD, limits, 0
        return np.array(fit.migrad().values)

    def scipy(row: np.ndarray, start: np.ndarray) -> np.ndarray:
        return minimize(cost, start, (row,), "L-BFGS-B", bounds=limits).x

    def ours(counts: np.ndarray, adapt: bool, dtype: str = "float64") -> np.ndarray:
        fit = vqc.fit_histograms(counts, EDGES, adapt, dtype=dtype)
        return np.stack([fit.mean, fit.sd], axis=1)

    single = counts.astype(np.float32)
    jobs = {
        "iminuit": lambda: np.array(list(map(minuit, counts, starts))),
        "SciPy L-BFGS-B": lambda: np.array(list(map(scipy, counts, starts[:300]))),
        "float64": lambda: ours(counts, False),
        "float32": lambda: ours(single, False, "float32"),
        "float64, range search": lambda: ours(counts, True),
    }
    first = {name: once(job) for name, job in jobs.items()}
    # In turns, so that a busy spell on the machine falls on all alike.
    rounds = [{name: once(job)[0] for name, job in jobs.items()} for _ in range(7)]
    each = {n: statistics.median(r[n] for r in rounds) / len(first[n][1]) for n in jobs}
    for name, (seconds, found) in first.items():
        apart = np.median(np.abs(found[:300, :2] - first["float64"][1][:300]))
        print(
            f"{name}: {1e6 * each[name]:.3g} µs, {each['iminuit'] / each[name]:.1f}× iminuit; "
            f"first call {seconds:.1f} s; a median of {apart:.1g} bins from our float64 fit"
        )


def memory() -> None:
    describe_machine("jax")
    counts = simulate(1_000_000, truths := [])
    before = peak_gigabytes()
    vqc.fit_histograms(counts[:1000], EDGES)
    for size in (100_000, 1_000_000):
        seconds, fit = once(lambda size=size: vqc.fit_histograms(counts[:size], EDGES))
        print(f"{size:,} fits: {seconds:.2f} s; {np.mean(fit.converged):.4%} converged")
    print(f"Beyond the input, with compilation and output: {peak_gigabytes() - before:.2f} GB")
    for name, truth in zip(("mean", "sd"), np.vstack(truths).T, strict=True):
        inside = abs(getattr(fit, name) - truth) < 1.96 * getattr(fit, f"{name}_se")
        print(f"95% intervals of the {name} cover {np.mean(inside):.1%}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--memory", action="store_true", help="fit a million instead")
    jax.config.update("jax_enable_x64", True)
    memory() if options.parse_args().memory else speed()
