"""`vqc.fit` of shapes with many parameters, beside iminuit with a Poisson cost compiled by numba.

Both have the same starts and bounds. iminuit has its default settings, and fits one histogram at a
time on one core. We use every core, and also give errors from the exact Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes
from vqc.tuning import Positive


class Case(NamedTuple):
    """x runs from 0 to 1. A shape gives the counts in a bin."""

    model: Callable[..., Any]  # of a list of parameters, in JAX
    loop: Callable[..., float]  # the same at one bin, for numba: of an array, x and the bin's index
    bins: int
    truth: np.ndarray
    start: np.ndarray
    positive: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(0, 1, self.bins + 1)

    def simulate(self, count: int) -> np.ndarray:
        mean = [self.loop(self.truth, x, i) for i, x in enumerate(centres(self.bins))]
        return np.random.default_rng(0).poisson(mean, (count, self.bins)).astype(float)

    def density(self, p: list[Any], x: Any) -> Any:
        return self.bins * self.model(p, x)

    def fit(self, counts: Any, integrate: bool = False, **options: Any) -> Any:
        """By default at the bins' centres, as the simulation and the peer's cost are."""
        pairs = zip(self.start.tolist(), self.positive, strict=True)
        start = [Positive(x) if positive else x for x, positive in pairs]
        return vqc.fit(self.density, start, counts, self.edges, integrate=integrate, **options)


def centres(bins: int) -> np.ndarray:
    return (np.arange(bins) + 0.5) / bins


def peaks(count: int, degree: int, bins: int, as_arrays: bool = False) -> Case:
    """Gaussians on a polynomial: as a sum of terms, or as arrays with a row for each peak."""
    first = degree + 1

    def loop(p: np.ndarray, x: float, _: int) -> float:
        total = 0.0
        for k in range(degree, -1, -1):
            total = total * x + p[k]
        for k in range(first, first + 3 * count, 3):
            total += p[k] * np.exp(-0.5 * ((x - p[k + 1]) / p[k + 2]) ** 2)
        return total

    def model(p: list[Any], x: Any) -> Any:
        def gaussian(x: Any, height: Any, mean: Any, sd: Any) -> Any:
            return height * jnp.exp(-0.5 * ((x - mean) / sd) ** 2)

        columns = [p[first + k :: 3] for k in range(3)]
        floor = sum(c * x**k for k, c in enumerate(p[:first]))
        if as_arrays:
            return floor + gaussian(x[None], *(jnp.array(each)[:, None] for each in columns)).sum(0)
        return floor + sum(gaussian(x, *each) for each in zip(*columns, strict=True))

    def listed(floor: list[float], height: float, shift: float, sd: float) -> np.ndarray:
        each = [(height, (k + 0.5 + shift) / count, sd / count) for k in range(count)]
        return np.append(floor[:first], each)

    truth, start = listed([6, 1, 2], 60, 0, 0.15), listed([5, 0.2, 0.2], 48, 0.03, 0.12)
    return Case(model, loop, bins, truth, start, np.array([0] * first + [1, 0, 1] * count, bool))


def templates(count: int, bins: int) -> Case:
    """A mixture of fixed spectra, each a broad line with a tail."""
    z = (centres(bins)[None] - centres(count)[:, None]) * count
    spectra = np.exp(-(z**2)) + 0.1 / (1 + np.exp(z))
    by_bin = np.ascontiguousarray(spectra.T)

    def loop(p: np.ndarray, _: float, i: int) -> float:
        total = 0.0
        for k in range(count):
            total += p[k] * by_bin[i, k]
        return total

    truth, ones = 30 + 15 * np.cos(np.arange(count)), np.ones(count)
    return Case(lambda p, x: jnp.array(p) @ spectra, loop, bins, truth, 20 * ones, ones > 0)


def resonances(count: int, bins: int) -> Case:
    """Lorentzians on a decay, all times an efficiency, so that most parameters interact."""

    def written_with(exp: Any) -> Callable[..., Any]:
        def shape(p: Any, x: Any, _: int = 0) -> Any:
            total = p[0] * exp(-p[1] * x)
            for k in range(3, 3 + 3 * count, 3):
                total += p[k] / (1 + ((x - p[k + 1]) / p[k + 2]) ** 2)
            return total / (1 + exp(-p[2] * (x - 0.1)))

        return shape

    def listed(floor: list[float], height: float, shift: float, width: float) -> np.ndarray:
        each = [(height, (k + 1 + shift) / (count + 1), width / count) for k in range(count)]
        return np.append(floor, each)

    truth, start = listed([80, 1.5, 30], 100, 0, 0.08), listed([60, 1, 20], 80, 0.02, 0.1)
    positive = np.array([1, 0, 1] + [1, 0, 1] * count, bool)
    return Case(written_with(jnp.exp), written_with(np.exp), bins, truth, start, positive)


CASES: dict[str, Callable[[], Case]] = {
    "peaks-12": lambda: peaks(3, 2, 512),
    "peaks-20": lambda: peaks(6, 1, 512),
    "peaks-50": lambda: peaks(16, 1, 1024),
    "arrays-12": lambda: peaks(3, 2, 512, True),
    "arrays-20": lambda: peaks(6, 1, 512, True),
    "arrays-50": lambda: peaks(16, 1, 1024, True),
    "resonances-12": lambda: resonances(3, 1024),
    "resonances-21": lambda: resonances(6, 1024),
    "resonances-51": lambda: resonances(16, 1024),
    "templates-12": lambda: templates(12, 512),
    "templates-20": lambda: templates(20, 512),
    "templates-50": lambda: templates(50, 1024),
}


def minuit(case: Case) -> Callable[[np.ndarray], list[Any]]:
    import numba
    from iminuit import Minuit

    at, x = numba.njit(case.loop, error_model="numpy"), centres(case.bins)

    @numba.njit(error_model="numpy")
    def cost(p: np.ndarray, counts: np.ndarray) -> float:
        total = 0.0
        for i in range(len(counts)):
            expected = at(p, x[i], i)
            total += expected - counts[i] * np.log(expected)
        return total

    def one(row: np.ndarray) -> Any:
        fit = Minuit(lambda p: cost(p, row), case.start)
        fit.errordef = Minuit.LIKELIHOOD
        fit.limits = [(1e-9 if positive else None, None) for positive in case.positive]
        return fit.migrad()

    return lambda counts: list(map(one, counts))


def compare(name: str) -> None:
    case = CASES[name]()
    few = max(2500 * 12 // len(case.start) ** 2, 4)
    counts, peer = case.simulate(40 * few), minuit(case)
    first, peers = once(lambda: case.fit(counts[:10], True))[0], peer(counts[:few])
    jobs = [lambda: peer(counts[:few]), lambda: case.fit(counts, True), lambda: case.fit(counts)]
    # In turns, so that a busy spell on the machine falls on all alike.
    rounds = [[once(job)[0] for job in jobs] for _ in range(3)]
    theirs, ours, at_centres = np.median(rounds, 0) / [few, len(counts), len(counts)]
    fit = case.fit(counts)
    values, errors = (np.stack(x, 1)[:few] for x in (fit.parameters, fit.standard_errors))
    apart = abs(values - [each.values for each in peers]) / errors
    ratios = errors / [each.hesse().errors for each in peers]
    print(
        f"{name}, {case.bins} bins: {1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms, "
        f"{theirs / ours:.1f}× iminuit, or {theirs / at_centres:.1f}× at the centres; "
        f"first answer in {first:.1f} s; {fit.converged.mean():.2%} "
        f"converge in {fit.iterations.mean():.1f} steps; at worst {apart.max():.3f} standard "
        f"errors apart; errors differ from HESSE's by {np.median(abs(ratios - 1)):.1%}, and at "
        f"worst {abs(ratios - 1).max():.1%}",
        flush=True,
    )


def memory(name: str) -> None:
    case = peaks(66, 1, 4096) if name == "peaks-200" else CASES[name]()
    counts = case.simulate(100_000 // len(case.start))
    first, (seconds, fit) = (
        once(lambda: case.fit(counts[:1], True))[0],
        once(lambda: case.fit(counts, True)),
    )
    print(
        f"{name}: first answer in {first:.1f} s; {len(counts):,} fits in {seconds:.1f} s; "
        f"{fit.converged.mean():.2%} converge; the whole process peaks at {peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", default=list(CASES), help="all by default")
    options.add_argument("--memory", metavar="CASE", help="one case alone, or peaks-200")
    chosen = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine("jax", "iminuit", "numba")
    for case in [chosen.memory] if chosen.memory else chosen.cases:
        (memory if chosen.memory else compare)(case)
