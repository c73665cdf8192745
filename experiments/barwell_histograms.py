"""Barwell (1992): the example of §1.2, simulated Figures 1, 3 and 4, and accuracy."""

import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import median_abs_deviation

import vqc
from experiments.common import Run, main
from vqc.histograms import BARWELL
from vqc.plots.histograms import draw_fit

EDGES = np.linspace(-20, 20, 401)


def fitted(values: np.ndarray) -> tuple[np.ndarray, vqc.HistogramFit]:
    counts = np.histogram(values, EDGES)[0]
    return counts, jax.device_get(vqc.fit_histograms(counts, EDGES, settings=BARWELL, trace=True))


def ten_pressures(run: Run) -> None:
    """Nine errors of mean 0 and sd 1, and one of 10: the plain 3-sd test lets the outlier pass."""
    good = np.linspace(-1, 1, 9)
    errors = np.append(good / good.std(), 10)
    fit = fitted(errors)[1]
    table = pd.DataFrame(
        {
            "method": ["plain", "fit"],
            "mean": [errors.mean(), float(fit.mean)],
            "sd": [errors.std(), float(fit.sd)],
        }
    )
    run.table("section-1.2", table.assign(outlier_flagged=table["mean"] + 3 * table["sd"] < 10))


def figures(run: Run) -> None:
    rng = np.random.default_rng(0)
    cloudy = rng.normal(0, 0.8, 20_000) - rng.exponential(5, 20_000) * (rng.random(20_000) < 0.25)
    skewed = (
        2.5 - rng.gamma(6, 0.4, 20_000) - rng.uniform(0, 12, 20_000) * (rng.random(20_000) < 0.08)
    )
    for name, values in (("figure-1", cloudy), ("figure-4", skewed)):
        figure = Figure(figsize=(6, 4), layout="constrained")
        counts, fit = fitted(values)
        draw_fit(axes := figure.subplots(), counts, EDGES, fit, (values.mean(), values.std()))
        axes.set(xlabel="Departure (K)", ylabel="Count")
        axes.legend()
        run.figure(name, figure)

    winged = rng.normal(size=20_000) * rng.choice([0.45, 1.3, 3], 20_000, p=[0.42, 0.33, 0.25])
    counts, fit = fitted(winged)
    stages = pd.DataFrame(fit.trace._asdict()).dropna(subset="mean")
    run.table("section-5", stages.rename_axis("iteration").reset_index())
    figure = Figure(figsize=(11, 6), layout="constrained")
    picks = np.linspace(0, len(stages) - 1, 6).round().astype(int)
    for axes, pick in zip(figure.subplots(2, 3).flat, picks, strict=True):
        stage = stages.iloc[pick].fillna({"range_min": EDGES[0], "range_max": EDGES[-1]})
        count = np.sum((winged >= stage["range_min"]) & (winged < stage["range_max"]))
        shown = SimpleNamespace(**stage, count=count, status=0, converged=True)
        draw_fit(axes, counts, EDGES, shown)
        axes.set(xlim=(-5, 5), title=f"Range {pick}" if pick else "First guess")
    run.figure("figure-3", figure)


def accuracy(run: Run) -> None:
    """The RMS error of each estimate of an sd of 1, from 2,000 data with gross errors to ±15."""
    rng, shape, rows = np.random.default_rng(1), (50 if run.quick else 1000, 2000), []
    for share in (0, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5):
        values = np.where(
            rng.random(shape) < share, rng.uniform(-15, 15, shape), rng.normal(size=shape)
        )
        counts = np.array([np.histogram(row, EDGES)[0] for row in values])
        estimates = {
            "plain": values.std(axis=1),
            "MAD": median_abs_deviation(values, axis=1, scale="normal"),
            "fit": np.asarray(vqc.fit_histograms(counts, EDGES).sd),
        }
        rows.append(
            {"share": share} | {n: np.sqrt(np.mean((x - 1) ** 2)) for n, x in estimates.items()}
        )
    run.table("accuracy", table := pd.DataFrame(rows))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = table.plot(x="share", ax=figure.subplots(), logy=True, marker="o")
    axes.set(xlabel="Share of gross errors", ylabel="RMS error of the sd")
    run.figure("accuracy", figure)


def small_groups(run: Run) -> None:
    """The bias of an sd of 1, and the cover of 95% intervals, with automatic bins."""
    rng, groups, rows = np.random.default_rng(2), 50 if run.quick else 10_000, []
    for size, share in itertools.product((20, 40, 100, 300), (0, 0.1, 0.2)):
        n = groups * size
        values = np.where(rng.random(n) < share, rng.uniform(-15, 15, n), rng.normal(size=n))
        table = pd.DataFrame({"group": np.arange(n) // size, "omb": values})
        fits = vqc.workflows.fit_groups(table, by="group").table.query("status == 'converged'")
        rows.append(
            {
                "size": size,
                "share": share,
                "converged": len(fits) / groups,
                "sd_bias": fits["sd"].mean() - 1,
                "mean_covered": np.mean(abs(fits["mean"]) < 1.96 * fits["mean_se"]),
                "sd_covered": np.mean(abs(fits["sd"] - 1) < 1.96 * fits["sd_se"]),
                "sd_under_0.6": np.mean(fits["sd"] < 0.6),
            }
        )
    run.table("small-groups", pd.DataFrame(rows))


if __name__ == "__main__":
    main(__doc__, "barwell", ten_pressures, figures, accuracy, small_groups)
