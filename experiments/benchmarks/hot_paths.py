"""The jobs that take most time. Each function makes the data, and gives the job to run."""

from collections.abc import Callable

import jax
import numpy as np

import vqc
from experiments.benchmarks.histograms import EDGES, simulate
from experiments.benchmarks.station_analysis import Case

Job = Callable[[], np.ndarray]


def stations(count: int = 20_000, side: int = 500) -> Job:
    """With quality control, and the sd."""
    case = Case(count, side)

    def run() -> np.ndarray:
        fit = case.fit(True)
        return np.stack([fit.increment(case.nodes), fit.sd(case.nodes)])

    return run


def histograms(count: int = 1_000_000) -> Job:
    counts = simulate(count)
    return lambda: np.asarray(vqc.fit_histograms(counts, EDGES).sd)


def shapes(count: int = 100_000) -> Job:
    counts, shape = simulate(count), vqc.shapes.Gaussian() + vqc.shapes.Polynomial(0)
    return lambda: np.asarray(vqc.fit(shape, None, counts, EDGES).parameters["sd"])


def _model(p: dict, points: np.ndarray) -> vqc.Covariance:
    return vqc.Scattered(vqc.kernels.Matern32(p["scale"]), points) + vqc.Diagonal(p["sd"] ** 2)


def tuning(count: int = 20_000) -> Job:
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 30, (count, 2))
    values = np.sin(points).sum(axis=1) + 0.3 * rng.normal(size=count)
    start = {"scale": vqc.tuning.Positive(1.0), "sd": vqc.tuning.Positive(1.0)}
    return lambda: np.array([*vqc.tune(_model, start, values, points).parameters.values()])


def retrievals(count: int = 2000) -> Job:
    sounder, rng = vqc.models.Sounder(50, 50, 20, 30), np.random.default_rng(0)
    errors = sounder.background_covariance(), sounder.observation_covariance()
    first, prior, noise = map(np.asarray, (sounder.climate(), *errors))
    values = np.asarray(sounder(rng.multivariate_normal(first, prior, count)))
    values = values + rng.multivariate_normal(0 * noise[0], noise, count)
    given = values, sounder, first, vqc.Dense(prior), vqc.Dense(noise)
    return lambda: np.asarray(vqc.retrieve(*given, matrices=False).state - first[None])


def cycling(times: int = 100) -> Job:
    """Lorenz-96's 4D-Var, which is serial by nature."""
    model, R = vqc.models.Lorenz96(), vqc.Diagonal(1.0)
    with jax.default_device(jax.devices("cpu")[0]):  # or chaos would give each device its own truth
        start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
        twin = vqc.models.simulate(jax.random.key(1), model, start, R, times=times, interval=4)
    given = np.asarray(start), np.asarray(twin.observations)
    scheme = vqc.Cycling(model, vqc.Diagonal(0.5), R, interval=4)
    return lambda: np.asarray(scheme.run(*given).analysis)


HOT_PATHS: dict[str, Callable[..., Job]] = {
    each.__name__: each for each in (stations, histograms, shapes, tuning, retrievals, cycling)
}
