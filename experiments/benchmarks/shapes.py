"""`vqc.fit` of a user's own shapes, beside iminuit with a Poisson cost compiled by numba.

Both have the same rough starts and bounds. iminuit fits one at a time on one core, as it does for
its users; we use every core.
"""

import functools
import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes


class Case(NamedTuple):
    """`density(exp)` makes the model, of a tuple of parameters, with JAX's exp or with numba's."""

    density: Callable[[Any], Callable[..., Any]]
    edges: tuple[np.ndarray, ...]
    truth: list[tuple[float, float]]  # the range of each parameter
    start: Callable[[np.ndarray], list[Any]]
    positive: tuple[bool, ...]

    @property
    def places(self) -> list[np.ndarray]:
        return np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in self.edges), indexing="ij")

    def simulate(self, count: int, seed: int = 0) -> np.ndarray:
        rng = np.random.default_rng(seed)
        truth = [rng.uniform(*ends, (count, *[1] * len(self.edges))) for ends in self.truth]
        return rng.poisson(self.density(np.exp)(truth, *self.places)).astype(float)

    def bounded(self, start: list[Any]) -> list[Any]:
        from vqc.tuning import Positive

        pairs = zip(start, self.positive, strict=True)
        return [Positive(x) if positive else x for x, positive in pairs]


def peak(exp: Any) -> Any:
    return lambda p, x: p[0] * exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def two_decays(exp: Any) -> Any:
    return lambda p, x: p[0] * exp(-x / p[1]) + p[2] * exp(-x / p[3])


def threshold(exp: Any) -> Any:
    return lambda p, x: p[0] / (1 + exp((p[1] - x) / p[2])) + p[3]


def spot(exp: Any) -> Any:
    return lambda p, x, y: p[0] * exp(-((x - p[1]) ** 2 + (y - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


CASES = {
    "a peak on a floor, 100 bins": Case(
        *(peak, (np.arange(101.0),), [(50, 300), (40, 60), (3, 8), (2, 20)]),
        *(lambda c: [c.max(1), c.argmax(1) + 0.5, 5.0, 10.0], (True, False, True, True)),
    ),
    "two decays, 64 bins": Case(
        *(two_decays, (np.arange(65.0),), [(1000, 3000), (2, 4), (200, 500), (20, 40)]),
        *(lambda c: [c[:, 0], 2.0, c[:, 15], 25.0], (True,) * 4),
    ),
    "a threshold, 80 bins": Case(
        *(threshold, (np.arange(81.0),), [(50, 300), (30, 50), (2, 6), (5, 20)]),
        *(lambda c: [c[:, -1] + 1, 40.0, 4.0, 10.0], (True, False, True, True)),
    ),
    "a spot, 7 × 7": Case(
        *(spot, (np.arange(8.0),) * 2, [(100, 500), (3, 4), (3, 4), (0.9, 1.4), (5, 20)]),
        *(lambda c: [c.max((1, 2)), 3.5, 3.5, 1.0, 10.0], (True, False, False, True, True)),
    ),
}
PEAK = next(iter(CASES.values()))


def ours(case: Case) -> Callable[..., Any]:
    import jax

    import vqc

    jax.config.update("jax_enable_x64", True)
    model, fit = case.density(jax.numpy.exp), vqc.fit

    def run(counts: np.ndarray, start: Any = None, **options: Any) -> Any:
        return fit(model, case.bounded(start or case.start(counts)), counts, case.edges, **options)

    return run


def of_parameters(cost: Callable[..., float], data: Any) -> Callable[[np.ndarray], float]:
    return lambda p: cost(p, data)


def minuit(case: Case) -> Callable[..., list[Any]]:
    """With the model at the bins' centres, which is less work than our integral."""
    import numba

    density, places = numba.njit(case.density(math.exp)), [x.ravel() for x in case.places]
    x, y = places[0], places[-1]
    at = numba.njit(
        (lambda p, i: density(p, x[i], y[i])) if places[1:] else lambda p, i: density(p, x[i])
    )

    @numba.njit(error_model="numpy")
    def cost(p: np.ndarray, counts: np.ndarray) -> float:
        total = 0.0
        for i in range(len(counts)):
            expected = at(p, i)
            total += expected - counts[i] * math.log(expected)
        return total

    return minuit_of(case, cost)


def minuit_of(case: Case, cost: Callable[..., float]) -> Callable[..., list[Any]]:
    from iminuit import Minuit

    def run(counts: np.ndarray, strategy: int = 1) -> list[Any]:
        fits, starts = [], np.stack(np.broadcast_arrays(*case.start(counts)), axis=1)
        for row, start in zip(counts.reshape(len(counts), -1), starts, strict=True):
            fit = Minuit(of_parameters(cost, row), start)
            fit.errordef, fit.strategy = Minuit.LIKELIHOOD, strategy
            fit.limits = [(1e-9 if positive else None, None) for positive in case.positive]
            fits.append(fit.migrad())
        return fits

    return run


def speed() -> None:
    describe_machine("jax", "iminuit", "numba")
    for name, case in CASES.items():
        counts, fit, peer = case.simulate(100_000), ours(case), minuit(case)
        single, first = counts.astype(np.float32), once(lambda f=fit, c=counts: f(c[:10]))[0]
        jobs = {
            "iminuit": (peer, counts[:1000]),
            "iminuit, strategy 0": (lambda rows, peer=peer: peer(rows, 0), counts[:1000]),
            "float64": (fit, counts),
            "float32": (functools.partial(fit, dtype="float32"), single),
            "float64 at the centres": (functools.partial(fit, integrate=False), counts),
        }
        # In turns, so that a busy spell on the machine falls on all alike.
        rounds = [
            {
                key: once(lambda job=job, rows=rows: job(rows))[0] / len(rows)
                for key, (job, rows) in jobs.items()
            }
            for _ in range(6)
        ][1:]
        each = {key: statistics.median(times[key] for times in rounds) for key in jobs}
        result = fit(counts)
        print(
            f"{name}: first answer in {first:.1f} s; {result.converged.mean():.3%} converge, "
            f"in {result.iterations.mean():.1f} steps"
        )
        for key, seconds in each.items():
            print(f"  {key}: {1e6 * seconds:.3g} µs, {each['iminuit'] / seconds:.1f}× iminuit")


def agreement() -> None:
    """On each case, and on two ready shapes, with both at the bins' centres."""
    from iminuit import Minuit
    from scipy import stats

    import vqc

    def report(name: str, fit: Any, peers: list[Any], order: list[Any]) -> None:
        def table(tree: Any) -> np.ndarray:
            return np.stack([tree[key] for key in order], axis=1)

        for each in peers:
            each.tol = 1e-3
            each.migrad().hesse().minos(cl=0.95)
        values, errors = (
            np.array([getattr(x, key) for x in peers]) for key in ("values", "errors")
        )
        minos = np.array([[(e.lower, e.upper) for e in x.merrors.values()] for x in peers])
        ends = np.stack([table(fit.interval_low), table(fit.interval_high)], -1) - values[..., None]
        print(
            f"{name}: at worst {np.max(abs(table(fit.parameters) - values) / errors):.4f} standard "
            f"errors apart; errors {np.max(abs(table(fit.standard_errors) / errors - 1)):.2%}; "
            f"intervals {np.max(abs(ends / minos - 1)):.2%}"
        )

    for name, case in CASES.items():
        counts = case.simulate(50)
        report(
            name,
            ours(case)(counts, intervals=0.95, integrate=False),
            minuit(case)(counts),
            list(range(len(case.truth))),
        )
    x, edges = PEAK.places[0], PEAK.edges[0]
    ready = [
        (
            vqc.shapes.Gaussian() + vqc.shapes.Exponential(),
            {"area": 1000, "mean": 50, "sd": 4, "height": 100, "rate": 0.02},
            lambda p: p[0] * stats.norm.pdf(x, p[1], p[2]) + p[3] * np.exp(-p[4] * x),
        ),
        (
            vqc.shapes.StudentT(),
            {"area": 5000, "mean": 50, "scale": 5, "dof": 3},
            lambda p: p[0] * stats.t.pdf(x, p[3], p[1], p[2]),
        ),
    ]
    for shape, truth, density in ready:
        counts = np.random.default_rng(0).poisson(density([*truth.values()]), (50, 100))

        def cost(p: np.ndarray, row: np.ndarray, density: Any = density) -> float:
            return -2 * stats.poisson.logpmf(row, density(p)).sum()

        peers = [Minuit(of_parameters(cost, row), [*truth.values()]) for row in counts]
        fit = vqc.fit(shape, None, counts, edges, intervals=0.95, integrate=False)
        report(str(shape), fit, peers, list(truth))


MODEL = """import jax.numpy as jnp
from vqc.tuning import Positive
def peak(p, x):
    return p["height"] * jnp.exp(-0.5 * ((x - p["mean"]) / p["sd"]) ** 2) + p["floor"]
def start(counts, edges):
    return {"height": Positive(counts.max(1)), "mean": counts.argmax(1) + 0.5,
            "sd": Positive(5.0), "floor": Positive(10.0)}
"""
PEER = """import sys, numpy as np
from experiments.benchmarks.shapes import PEAK, minuit
counts, run = np.load(sys.argv[1]), minuit(PEAK)
rows = [[*x.values, *x.errors] for part in np.split(counts, 100) for x in run(part)]
np.savetxt(sys.argv[2], rows, delimiter=",")
"""


def command() -> None:
    """From a .npy file of 100,000 peaks to a CSV file, each in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        counts, model, out = (str(Path(folder) / x) for x in ("c.npy", "model.py", "out.csv"))
        np.save(counts, PEAK.simulate(100_000))
        Path(model).write_text(MODEL)
        own = ["-m", "vqc", "fit", counts, "--shape", f"{model}:peak", "-o", out]
        jobs = {"iminuit": ["-c", PEER, counts, out], "empty cache": own, "warm cache": own}
        options = {"env": os.environ | {"XDG_CACHE_HOME": folder}, "capture_output": True}
        times = {
            name: once(
                lambda line=line: subprocess.run([sys.executable, *line], check=True, **options)
            )[0]
            for name, line in jobs.items()
        }
    for name, seconds in times.items():
        print(f"{name}: {seconds:.1f} s, {times['iminuit'] / seconds:.1f}× iminuit")


def memory() -> None:
    """Ten million peaks, from a mapped file of 2 GB."""
    import jax

    fit, some = ours(PEAK), PEAK.simulate(50_000).astype(np.uint16)
    with tempfile.NamedTemporaryFile() as file:
        for _ in range(200):
            some.tofile(file)
        file.flush()
        counts, start = (
            np.memmap(file.name, np.uint16, "r", shape=(10**7, 100)),
            [150.0, 50.0, 8.0, 10.0],
        )
        fit(counts[:10], start)
        for size in (10**6, 10**7):
            seconds, found = once(lambda size=size: fit(counts[:size], start))
            results = sum(x.nbytes for x in jax.tree.leaves(found)) / 1e9
            print(
                f"{size:,} fits: {seconds:.1f} s; {found.converged.mean():.4%} converge; results "
                f"{results:.2f} GB; the whole process's peak beyond them "
                f"{peak_gigabytes() - results:.2f} GB"
            )
            del found


if __name__ == "__main__":
    options = parser(__doc__)
    for other in (agreement, command, memory):
        options.add_argument(f"--{other.__name__}", dest="job", action="store_const", const=other)
    (options.parse_args().job or speed)()
