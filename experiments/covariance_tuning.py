"""Purser (1989, §5): known parameters recovered, the likelihood's surface, and its rivals."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

import vqc
from experiments.common import Run, main
from vqc import tuning
from vqc.kernels import Gaussian, Matern12, Matern32

NAMES = ["length_scale", "background_sd", "obs_sd"]
TRUTH, START = np.array([10.0, 2.0, 0.5]), np.array([30.0, 1.0, 1.0])


def model(parameters: Any, points: Any, kernel: Any = Matern32) -> vqc.Covariance:
    background = vqc.Scattered(kernel(parameters[0], parameters[1]), points)
    return background + vqc.Diagonal(parameters[2] ** 2)


def simulate(size: int, cases: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (size, 2))
    r = np.sqrt(3) * cdist(points, points) / TRUTH[0]
    total = TRUTH[1] ** 2 * (1 + r) * np.exp(-r) + TRUTH[2] ** 2 * np.eye(size)
    return points, rng.normal(size=(cases, size)) @ np.linalg.cholesky(total).T


def scores(method: str, estimates: Any) -> list[dict[str, Any]]:
    relative = np.array(estimates) / TRUTH - 1
    bias, spread = np.nanmean(relative, axis=0), np.sqrt(np.nanmean(relative**2, axis=0))
    failed = np.isnan(relative).mean(axis=0)
    columns = {"parameter": NAMES, "bias": bias, "rms_error": spread, "no_answer": failed}
    return pd.DataFrame({"method": method, **columns}).to_dict("records")


def recovery(run: Run) -> None:
    """Relative errors over sets of 400 points, clean and with 10% of gross errors."""
    points, sets = simulate(400, 4 if run.quick else 200)
    rng = np.random.default_rng(1)
    dirty = sets + (rng.random(sets.shape) < 0.1) * rng.uniform(-15, 15, sets.shape)
    rows = []
    for name, data, robust in (
        ("clean", sets, False),
        ("dirty", dirty, False),
        ("dirty, robust", dirty, True),
    ):
        fits = [vqc.tune(model, tuning.Positive(START), y, points, robust=robust) for y in data]
        ends = np.array([fit.interval() for fit in fits])
        covered = np.mean((ends[:, 0] < TRUTH) & (ends[:, 1] > TRUTH), axis=0)
        own = scores(name, [fit.parameters for fit in fits])
        rows += [row | {"coverage": share} for row, share in zip(own, covered, strict=True)]
    run.table("recovery", pd.DataFrame(rows).drop(columns="no_answer"))


def surface(run: Run) -> None:
    points, (values,) = simulate(400, 1)
    start = [tuning.Positive(START[0]), tuning.Positive(START[1]), tuning.Fixed(TRUTH[2])]
    fit = vqc.tune(model, start, values, points)
    side = 8 if run.quick else 40
    mesh = np.meshgrid(np.geomspace(3, 50, side), np.geomspace(0.8, 8, side))
    at = jax.jit(lambda p: tuning.log_likelihood(model([*p, TRUTH[2]], points), values))
    drop = fit.log_likelihood - np.array([at(p) for p in np.reshape(mesh, (2, -1)).T])
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    axes = figure.subplots()
    levels = [1, 3, 10, 30, 100, 300, 1000]
    axes.clabel(axes.contour(*mesh, drop.reshape(side, side), levels, colors="0.6"))
    axes.plot(*fit.path.T, "C3.-", label="L-BFGS")
    axes.plot(*TRUTH[:2], "k*", markersize=12, label="Truth")
    axes.set(xscale="log", yscale="log", xlabel="Length scale", ylabel="Background sd")
    axes.minorticks_off()
    axes.set_xticks(ticks := [3, 5, 10, 20, 50], map(str, ticks))
    axes.set_yticks(ticks := [1, 2, 4, 8], map(str, ticks))
    axes.set_title("Log-likelihood below its maximum")
    axes.legend()
    run.figure("surface", figure)


def three_methods(run: Run) -> None:
    """On sets of 200 points at 10 times."""
    points, sets = simulate(200, 10 * (2 if run.quick else 50))

    @functools.partial(jax.jit, static_argnums=1)
    def validated(cases: Any, generalised: bool) -> Any:
        def score(p: Any) -> Any:
            return tuning.cross_validation(model([p[0], 1.0, p[1]], points), cases, generalised)

        length_scale, ratio = tuning.tune_score(score, tuning.Positive(START[::2], 0.01, 300)).state
        # The score is blind to the overall size, which the errors left out then give.
        misses, sds = tuning.leave_one_out(model([length_scale, 1.0, ratio], points), cases)
        size = jnp.sqrt(jnp.mean((misses / sds) ** 2))
        return jnp.array([length_scale, size, ratio * size])

    sets = sets.reshape(-1, 10, len(points))
    binned = [tuning.hollingsworth_lonnberg(points, cases, Matern32) for cases in sets]
    estimates = {
        "likelihood": [vqc.tune(model, tuning.Positive(START), y, points).parameters for y in sets],
        "leave-one-out": [validated(y, False) for y in sets],
        "generalised cross-validation": [validated(y, True) for y in sets],
        "Hollingsworth-Lönnberg": [[getattr(each, name) for name in NAMES] for each in binned],
    }
    rows = [row for method, found in estimates.items() for row in scores(method, found)]
    run.table("methods", pd.DataFrame(rows))
    run.figure("hollingsworth-lonnberg", vqc.plots.hollingsworth_lonnberg(binned[0]))


def through_the_analysis(run: Run) -> None:
    """A rough truth, analysed with a smooth kernel. The scores are at a third set of points."""
    rng, size = np.random.default_rng(2), 150 if run.quick else 900
    points = rng.uniform(0, 100, (size, 2))
    truth = np.asarray(vqc.Scattered(Matern12(30.0, 2.0), points).sample(jax.random.key(0), 6))
    values = truth + 0.2 * rng.normal(size=truth.shape)
    used, withheld, untouched = np.split(np.arange(size), 3)

    def error(p: Any, against: Any, where: np.ndarray) -> Any:
        def state(y: Any) -> Any:
            background = vqc.Background(jnp.zeros(size), vqc.Scattered(Gaussian(p[0], 2.0), points))
            return vqc.analyse(
                background + vqc.Observations(y, used, vqc.Diagonal(p[1] ** 2))
            ).state

        return jnp.sqrt(jnp.mean((jax.lax.map(state, values[:, used]) - against)[:, where] ** 2))

    nominal = np.array([30.0, 0.2])
    likely = vqc.tune(
        lambda p: model([p[0], 2.0, p[1]], points[used], Gaussian),
        tuning.Positive(nominal),
        values[:, used],
    )
    tuned = tuning.tune_score(lambda p: error(p, values, withheld), tuning.Positive(nominal))
    choices = {"the truth's own": nominal, "likelihood": likely.parameters, "through": tuned.state}
    rows = [[name, *map(float, [*p, error(p, truth, untouched)])] for name, p in choices.items()]
    run.table("through", pd.DataFrame(rows, columns=["settings", *NAMES[::2], "rms_error"]))


if __name__ == "__main__":
    main(__doc__, "tuning", recovery, surface, three_methods, through_the_analysis)
