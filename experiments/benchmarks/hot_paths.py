"""The jobs that take most time. Each function simulates the data, and gives the work to do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vqc
from experiments.benchmarks import heavy_shapes, histograms, shapes, station_analysis
from vqc._core.compiling.jit import compiled
from vqc.tuning import Positive


class Answer(NamedTuple):
    estimate: Any
    sd: Any
    converged: Any


class Work(NamedTuple):
    solve: Callable[[Any], Answer]
    data: np.ndarray
    unit: str  # what each row of the data is
    traceable: bool = True  # False if it must return to the host as it goes

    def __call__(self) -> Answer:
        return jax.device_get(self.solve(self.data))


def barwell(count: int = 2**20) -> Work:
    """With the range search."""

    def solve(counts: Any) -> Answer:
        fit = vqc.fit_histograms(counts, histograms.EDGES)
        return Answer([fit.mean, fit.sd], [fit.mean_se, fit.sd_se], fit.converged)

    return Work(solve, histograms.simulate(count), "histograms")


def _of_fit(fit: Any) -> Answer:
    return Answer(fit.parameters, fit.standard_errors, fit.converged)


def _own_shape(case: shapes.Case, count: int, unit: str) -> Work:
    model = case.density(jnp.exp)

    def solve(counts: Any) -> Answer:
        return _of_fit(vqc.fit(model, case.bounded(case.start(counts)), counts, case.edges))

    return Work(solve, case.simulate(count), unit)


def peak(count: int = 2**20) -> Work:
    return _own_shape(shapes.PEAK, count, "histograms")


def spots(count: int = 2**20) -> Work:
    return _own_shape(shapes.CASES["a spot, 7 × 7"], count, "spots")


def heavy(count: int = 2**14, peaks: int = 6) -> Work:
    case = heavy_shapes.peaks(peaks, 1, 512)
    return Work(lambda counts: _of_fit(case.fit(counts)), case.simulate(count), "histograms")


def _model(p: dict, points: np.ndarray) -> vqc.Covariance:
    return vqc.Scattered(vqc.kernels.Matern32(p["scale"]), points) + vqc.Diagonal(p["sd"] ** 2)


def _tuning(count: int, method: Any) -> Work:
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 30, (count, 2))
    start = {"scale": Positive(1.0), "sd": Positive(1.0)}
    return Work(
        lambda values: _of_fit(vqc.tune(_model, start, values, points, method=method)),
        np.sin(points).sum(axis=1) + 0.3 * rng.normal(size=count),
        "points",
    )


def exact(count: int = 2000) -> Work:
    return _tuning(count, "exact")


def vecchia(count: int = 20_000) -> Work:
    return _tuning(count, "vecchia")


def retrievals(count: int = 2000) -> Work:
    sounder, rng = vqc.models.Sounder(50, 50, 20, 30), np.random.default_rng(0)
    errors = sounder.background_covariance(), sounder.observation_covariance()
    first, prior, noise = map(np.asarray, (sounder.climate(), *errors))
    values = np.asarray(sounder(rng.multivariate_normal(first, prior, count)))

    def solve(values: Any) -> Answer:
        errors = vqc.Dense(prior), vqc.Dense(noise)
        found = vqc.retrieve(values, sounder, first, *errors, matrices=False)
        return Answer(found.state, found.sd, found.converged)

    return Work(solve, values + rng.multivariate_normal(0 * noise[0], noise, count), "profiles")


def stations(count: int = 20_000, side: int = 500) -> Work:
    """To a grid, with quality control and the sd."""
    case = station_analysis.Case(count, side)

    def solve(values: Any) -> Answer:
        fit = case.fit(True, values)
        return Answer(fit.increment(case.nodes), fit.sd(case.nodes), fit.converged)

    return Work(solve, case.dirty, "stations", traceable=False)


def _lorenz96(shape: tuple[int, ...], times: int, interval: int) -> tuple[Any, np.ndarray]:
    """A start on the attractor, and observations from there, with so many draws of their errors."""
    model, rng = vqc.models.Lorenz96(), np.random.default_rng(0)
    start = vqc.models.free_run(model, 8 + rng.normal(size=shape[-1]), 1, 500)[0]
    truth = np.asarray(vqc.models.free_run(model, start, times, interval))
    return np.asarray(start), truth + rng.normal(size=(*shape[:-1], *truth.shape))


def letkf(size: int = 10_000, times: int = 20) -> Work:
    """A local ensemble filter of 16 members."""
    start, observations = _lorenz96((size,), times, 1)
    members = start + np.random.default_rng(1).normal(size=(16, size))

    def solve(observations: Any) -> Answer:
        errors = vqc.Ensemble(members), vqc.Diagonal(1.0)
        options = {"method": "etkf", "localisation": vqc.Localisation(4.0, size), "rotate": False}
        cycles = vqc.EnsembleCycling(vqc.models.Lorenz96(), *errors, **options).run(
            start, observations
        )
        return Answer(cycles.analysis, cycles.analysis_sd, cycles.converged)

    return Work(solve, observations, "cycles")


def _four_d_var(start: np.ndarray) -> Callable[[Any], Answer]:
    def solve(observations: Any) -> Answer:
        errors = vqc.Diagonal(0.5), vqc.Diagonal(1.0)
        cycles = vqc.Cycling(vqc.models.Lorenz96(), *errors, interval=4).run(start, observations)
        sd = 0.5 + 0 * cycles.analysis  # about its error
        return Answer(cycles.analysis, sd, cycles.converged)

    return solve


def seeds(count: int = 1024, times: int = 20) -> Work:
    """Runs of Lorenz-96's 4D-Var, in lockstep."""
    start, observations = _lorenz96((count, 40), times, 4)
    return Work(compiled(jax.vmap(_four_d_var(start))), observations, "runs")


def cycling(times: int = 100) -> Work:
    """One such run, which is serial by nature."""
    start, observations = _lorenz96((40,), times, 4)
    return Work(_four_d_var(start), observations, "cycles")


# With each are the sizes for a rehearsal.
HOT_PATHS: dict[str, tuple[Callable[..., Work], tuple[int, ...]]] = {
    "barwell": (barwell, (200,)),
    "peak": (peak, (200,)),
    "spots": (spots, (200,)),
    "heavy": (heavy, (30, 3)),
    "exact": (exact, (200,)),
    "vecchia": (vecchia, (1200,)),
    "retrievals": (retrievals, (8,)),
    "stations": (stations, (2100, 20)),
    "letkf": (letkf, (40, 4)),
    "seeds": (seeds, (4, 4)),
    "cycling": (cycling, (4,)),
}
