"""Lorenc (1992): gross errors, finding the deepest minimum, and the methods compared."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import norm

import vqc
from experiments.common import Run, main
from vqc import quality

SHIP, DOPPLER = vqc.GrossError(0.04, 0.043), vqc.GrossError(0.5, 1 / 60)


def one_value(values: Any, prior: float, variance: float, penalty: vqc.GrossError) -> vqc.Cost:
    term = vqc.Observations(values, np.zeros(len(values), int), vqc.Diagonal(variance), penalty)
    return vqc.Background([0.0], vqc.Diagonal(prior)) + term


def along(cost: vqc.Cost, x: np.ndarray) -> Any:
    return jax.vmap(cost)(x[:, None])


def density(cost: vqc.Cost, x: np.ndarray) -> Any:
    return jax.nn.softmax(-along(cost, x)) / (x[1] - x[0])


def doppler_reports(count: int) -> np.ndarray:
    """The paper gives no range and no background: here they are ±30, and 0 with an sd of 10."""
    rng, shape = np.random.default_rng(0), (count, 10)
    return np.where(rng.random(shape) < 0.5, rng.uniform(-30, 30, shape), rng.normal(7, 3, shape))


def figures(run: Run) -> None:
    x, figure = np.linspace(-6, 14, 600), Figure(figsize=(14, 3.5), layout="constrained")
    for axes, value in zip(figure.subplots(1, 4, sharey=True), (2.0, 4.0, 5.5, 8.0), strict=True):
        axes.plot(x, norm.pdf(x, 0, 1.5), ":", label="Background")
        axes.plot(x, np.exp(-SHIP(value - x, 1.0)), "--", label="Observation")
        axes.plot(x, density(one_value([value], 2.25, 1.0, SHIP), x), "k", label="Posterior")
        axes.set(title=f"O−B = {value:g} hPa", xlabel="hPa")
    axes.legend()
    run.figure("figure-1", figure)

    x, figure = np.linspace(-30, 30, 600), Figure(figsize=(11, 6), layout="constrained")
    for (left, right), values in zip(figure.subplots(2, 2), doppler_reports(2), strict=True):
        cost = one_value(values, 100.0, 9.0, DOPPLER)
        left.plot(x, density(cost, x), "k", values, 0 * values, "C3|")
        right.plot(x, along(cost, x), "k")
        left.set(xlabel="Wind (m/s); the truth is 7", ylabel="Posterior, and the reports")
        right.set(xlabel="Wind (m/s)", ylabel="J")
    run.figure("figure-2", figure)

    x, figure = np.linspace(-6, 6, 400), Figure(figsize=(6, 4), layout="constrained")
    axes, penalty = figure.subplots(), vqc.GrossError(0.05, 0.043)
    axes.plot(x, x**2 / 2, "k", label="Gaussian")
    axes.plot(x, penalty(x, 1.0) - penalty(0.0, 1.0), "k--", label="P(G) = 0.05")
    axes.set(xlabel="Departure, in sds", ylabel="Penalty", ylim=(0, 10))
    axes.legend()
    run.figure("figure-3", figure)

    x, figure = np.linspace(-11, 5, 600), Figure(figsize=(8, 4.5), layout="constrained")
    axes, values = figure.subplots(), np.array([-9.0, -9, -6])
    cost, found = (
        one_value(values, 2.25, 1.0, SHIP),
        quality.exact(values, np.full((3, 3), 2.25), 1.0, SHIP),
    )
    mixture, highest = found.mixture(), quality.find_minima(cost).best(0)[0]
    for share, mean, variance in zip(
        mixture.probability, mixture.mean, mixture.covariance, strict=True
    ):
        axes.plot(x, share * norm.pdf(x, mean[0], variance[0, 0] ** 0.5), "--", color="0.6")
    axes.plot(x, density(cost, x), "k")
    decisions = {
        "VQC": SHIP.p_gross(values - highest, 1.0) < 0.5,
        "IQC": found.accepted,
        "SQC": found.most_probable,
    }
    marks = {"VAN": highest, "mean": found.mean[0]}
    marks |= {name: values @ own / (own.sum() + 1 / 2.25) for name, own in decisions.items()}
    for number, (name, place) in enumerate(marks.items()):
        axes.axvline(place, color=f"C{number}", linewidth=1, label=f"{name}: {place:.4f}")
    axes.set(xlabel="hPa", ylabel="Posterior, and its Gaussians")
    axes.legend()
    run.figure("figure-4", figure)
    run.table(
        "figure-4", pd.DataFrame({"analysis": list(marks), "value": map(float, marks.values())})
    )


def doppler(run: Run) -> None:
    reports, x = doppler_reports(100 if run.quick else 5000), np.linspace(-35, 35, 3501)

    def descent(ramp: vqc.Ramp) -> Callable[[vqc.Cost], Any]:
        return lambda cost: vqc.analyse(cost, ramp=ramp).state[0]

    strategies = {
        "descent from the background": descent(vqc.Ramp(False, ())),
        "a Gaussian start": descent(vqc.Ramp(True, ())),
        "inflated variances first": descent(vqc.Ramp(False)),
        "both: analyse's default": descent(vqc.Ramp()),
        "find_minima": lambda cost: quality.find_minima(cost).best(0)[0],
        "find_minima, best(1)": lambda cost: quality.find_minima(cost).best(1)[0],
    }

    def each(function: Callable[[vqc.Cost], Any]) -> np.ndarray:
        return np.asarray(
            jax.lax.map(lambda y: function(one_value(y, 100.0, 9.0, DOPPLER)), reports)
        )

    deepest = each(lambda cost: jnp.asarray(x)[along(cost, x).argmin()])
    found = {name: each(strategy) for name, strategy in strategies.items()}
    rows = [
        {
            "strategy": name,
            "deepest": np.mean(np.abs(own - deepest) < 0.1),
            "rmse": np.sqrt(np.mean((own - 7) ** 2)),
        }
        for name, own in found.items()
    ]
    run.table("doppler", pd.DataFrame(rows))


def methods(run: Run) -> None:
    """On a square of six length scales. In the last case, half the observations are bad."""
    cases = {
        "a good background": (1.5, 0.05, 200),
        "a poor one": (5.0, 0.1, 200),
        "half bad": (5.0, 0.5, 200),
    }
    rows = []
    for case, (sd, probability, count) in cases.items():
        trials = [_trial(seed, sd, probability, count) for seed in range(2 if run.quick else 50)]
        for name in trials[0][-1]:
            bad, rejected, errors = (
                np.array(part)
                for part in zip(
                    *((t[2], t[3][name][0], t[3][name][1] - t[1]) for t in trials), strict=True
                )
            )
            rates = {"hits": rejected[bad].mean(), "false_alarms": rejected[~bad].mean()}
            rows.append(
                {"case": case, "method": name, **rates, "rmse": np.sqrt(np.mean(errors**2))}
            )
    run.table("methods", pd.DataFrame(rows))
    points, truth, bad, found = trials[0]
    figure = Figure(figsize=(15, 9), layout="constrained")
    shown = {"truth, and the bad reports": (bad, truth)} | {k: found[k] for k in list(found)[:5]}
    for axes, (name, (rejected, field)) in zip(
        figure.subplots(2, 3).flat, shown.items(), strict=True
    ):
        image = axes.tricontourf(
            *points.T, field, np.linspace(-15, 15, 16), cmap="RdBu_r", extend="both"
        )
        axes.plot(*points[rejected].T, "kx", *points[~rejected].T, "k.", markersize=4)
        axes.set(title=name, aspect=1)
    figure.colorbar(image, ax=figure.axes)
    run.figure("half-bad", figure)


def _trial(seed: int, sd: float, probability: float, count: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(seed)
    points, bad = rng.uniform(0, 6, (count, 2)), rng.random(count) < probability
    hbht = vqc.Scattered(vqc.kernels.Matern52(1.5, sd), points)
    matrix, penalty = np.asarray(hbht.dense()), vqc.GrossError(probability, 1 / 50)
    truth = rng.multivariate_normal(np.zeros(count), matrix)
    values = np.where(bad, rng.uniform(-25, 25, count), truth + rng.normal(size=count))

    def analysed(accepted: Any) -> tuple[np.ndarray, np.ndarray]:
        own = np.asarray(accepted)
        return ~own, matrix[:, own] @ np.linalg.solve(
            matrix[own][:, own] + np.eye(own.sum()), values[own]
        )

    arguments = values, hbht, 1.0, penalty
    cost = vqc.Background(0 * truth, hbht) + vqc.Observations(
        values, None, vqc.Diagonal(1.0), penalty
    )
    variational = vqc.analyse(cost)
    found = {
        "none": analysed(np.ones(count, bool)),
        "background": analysed(quality.background_check(*arguments).accepted),
        "buddy": analysed(quality.buddy_check(*arguments).accepted),
        "varqc": (np.asarray(variational.p_gross > 0.5), np.asarray(variational.state)),
        "simultaneous": analysed(quality.simultaneous(*arguments).accepted),
        "the paper's simplex": analysed(
            quality.simultaneous(*arguments, depth=1, restarts=0).accepted
        ),
        "buddy, undamped": analysed(quality.buddy_check(*arguments, damping=0.0).accepted),
        "told the truth": analysed(~bad),
    }
    return points, truth, bad, found


if __name__ == "__main__":
    main(__doc__, "lorenc", figures, doppler, methods)
