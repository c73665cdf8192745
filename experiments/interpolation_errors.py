"""Statistical interpolation beside successive correction, by their theoretical errors."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import vqc
from experiments.common import Run, main
from vqc import theory
from vqc.io.roles import refuse_lack
from vqc.spatial.sphere import east_and_north

EXPERIMENTS: dict[int, dict[str, float]] = {  # Table 1
    1: {"length_scale": 500.0, "obs_sd": 0.1},
    2: {"length_scale": 500.0, "obs_sd": 0.5},
    3: {"length_scale": 500.0, "obs_sd": 0.1, "ratio": 1.2, "bearing": 120.0},
    4: {"length_scale": 500.0, "obs_sd": 0.25, "obs_length_scale": 300.0},
}
SHAPE = 6, 7
POINTS = {"dense": 17, "west edge": 14, "east edge": 20}


def grid_over(low: Any, high: Any) -> np.ndarray:
    axes = np.linspace(low[0], high[0], SHAPE[1]), np.linspace(low[1], high[1], SHAPE[0])
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def made_up_network() -> tuple[np.ndarray, np.ndarray]:
    """In km: a dense middle, sparse edges, and one station offshore."""
    rng, stations = np.random.default_rng(1), [np.array([-950.0, -600.0])]
    while len(stations) < 30:
        place = rng.normal(0, [380, 330])
        if min(np.linalg.norm(place - other) for other in stations) > 130:
            stations.append(place)
    return np.array(stations), grid_over([-1080, -900], [1080, 900])


def network_of(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Projected onto the plane that touches its middle."""
    table = vqc.io.read_table(path)
    if not {"lat", "lon"} <= set(table):
        refuse_lack(table, "lat", "lon")
    places = table[["lat", "lon"]].dropna().drop_duplicates().to_numpy().T
    points = vqc.kernels.on_sphere(*places)
    stations = np.asarray(points @ east_and_north(points.mean(0)).T)
    return stations, grid_over(stations.min(axis=0), stations.max(axis=0))


def experiments(run: Run) -> None:
    stations, targets = network_of(run.stations) if run.stations else made_up_network()
    rows, by_number = [], {}
    for number, given in EXPERIMENTS.items():
        truth = theory.Statistics.gaussian(**given)
        starts = [
            vqc.SuccessiveCorrection([1200, 600, 300], divisor=form, smoothing=0.2, spacing=360.0)
            for form in ("weights", "count")
        ]
        tuned = min(
            (theory.tune_correction(s, truth, stations, targets) for s in starts),
            key=lambda t: t.sd,
        )
        weights = {
            "optimum": theory.optimum_weights(truth, stations, targets),
            "successive": theory.weights_of(
                lambda y, t=tuned: t.scheme(stations, y, targets), len(stations)
            ),
        }
        sd = {
            k: np.sqrt(theory.error_variance(w, truth, stations, targets))
            for k, w in weights.items()
        }
        run.table(f"errors-{number}", _point_table(sd))
        near = {
            name: given[name] * np.array([0.75, 1, 1.25]) for name in ("length_scale", "obs_sd")
        }
        mistaken = theory.error_surface(given, near, stations, targets).mean(axis=-1)
        rows.append(
            {"experiment": number, **{name: values.mean() for name, values in sd.items()}}
            | {"worst_within_25%": mistaken.max(), "divisor": tuned.scheme.divisor}
            | {
                "radii": " ".join(f"{r:.0f}" for r in tuned.scheme.radii),
                "smoothing": float(tuned.scheme.smoothing),
            }
        )
        run.figure(
            f"contours-{number}", _contours(given, stations, targets, sd["successive"], run.quick)
        )
        run.figure(f"weights-{number}", _weights_and_fields(truth, stations, targets, weights))
        by_number[number] = weights, sd
    run.table("means", means := pd.DataFrame(rows))
    (weights, sd), (dense, *edges) = by_number[1], POINTS.values()
    small = theory.error_surface(EXPERIMENTS[1], {"obs_sd": [0.01]}, stations, targets)[0]
    harm, loss = small - sd["optimum"], means["successive"] / means["optimum"]
    least = {name: np.asarray(values)[edges].min() for name, values in weights.items()}
    within = (means["worst_within_25%"] / means["optimum"])[:2]
    run.findings(
        "findings",
        {
            f"Within 25% of L and λ the loss is under 25% ({within.max() - 1:.0%})": within.max()
            < 1.25,
            f"A tenth of λ harms the edges ({harm[edges].mean():+.2f}) more than the middle "
            f"({harm[dense]:+.2f})": harm[edges].mean() > 2 * harm[dense],
            f"Optimum weights go lower at the edges ({least['optimum']:.2f}) than successive "
            f"correction's ({least['successive']:.2f})": least["optimum"]
            < min(least["successive"], -0.1),
            f"Successive correction loses less with noise "
            f"({loss[1] - 1:.0%}, not {loss[0] - 1:.0%})": loss[1] < loss[0],
        },
    )


def _point_table(sd: dict[str, np.ndarray]) -> pd.DataFrame:
    """Tables 2 and 3, with north at the top."""
    rows = [
        {"row": row + 1, "scheme": name, **dict(enumerate(values.reshape(SHAPE)[row].round(3), 1))}
        for row in reversed(range(SHAPE[0]))
        for name, values in sd.items()
    ]
    return pd.DataFrame(rows).rename(columns=str)


def _contours(given: Any, stations: Any, targets: Any, best: np.ndarray, quick: bool) -> Figure:
    lengths = np.linspace(250, 900, 8 if quick else 40)
    sds = given["obs_sd"] * np.geomspace(0.1, 5, len(lengths))
    surface = theory.error_surface(
        given, {"obs_sd": sds, "length_scale": lengths}, stations, targets
    )
    figure = Figure(figsize=(16, 4.2), layout="constrained")
    panels = {"area": slice(None)} | {name: [point] for name, point in POINTS.items()}
    for axes, (name, points) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        values, level = surface[..., points].mean(axis=-1), best[points].mean()
        lines = axes.contour(lengths, sds, values, values.min() * np.array([1.03, 1.1, 1.5, 2, 3]))
        axes.clabel(lines, fmt="%.2f")
        axes.contour(lengths, sds, values, [level], colors="C3", linestyles="--")
        axes.plot(given["length_scale"], given["obs_sd"], "k+")
        axes.set(title=f"{name}\nsuccessive correction {level:.2f}, dashed", yscale="log")
        axes.set(xlabel="Assumed L (km)", ylabel="Assumed λ")
    return figure


def _weights_and_fields(truth: Any, stations: Any, targets: Any, weights: Any) -> Figure:
    figure = Figure(figsize=(15, 9), layout="constrained")
    top, bottom = figure.subplots(2, 3, subplot_kw={"aspect": 1, "xlabel": "km"})
    for axes, (name, point) in zip(top, POINTS.items(), strict=True):
        axes.plot(*targets.T, "+", color="0.8")
        axes.plot(*stations.T, "k.", markersize=3)
        axes.plot(*targets[point], "C3*", markersize=14)
        for place, pair in zip(
            stations, np.array([w[point] for w in weights.values()]).T, strict=True
        ):
            if np.abs(pair).max() >= 0.05:
                axes.annotate("{:.0f}\n{:.0f}".format(*100 * pair), place, fontsize=8, va="center")
        axes.set_title(f"{name}: optimum over successive weights, × 100")
    field = vqc.Scattered(truth.kernel, np.r_[stations, targets]).sample(jax.random.key(0))
    noise = truth.of_departures(stations) - truth.kernel.matrix(stations, stations)
    omb = field[: len(stations)] + vqc.Dense(noise, semidefinite=True).sample(jax.random.key(1))
    fields = {"truth": field[len(stations) :]} | {name: w @ omb for name, w in weights.items()}
    for axes, (name, values) in zip(bottom, fields.items(), strict=True):
        mesh = (x.reshape(SHAPE) for x in (*targets.T, values))
        image = axes.contourf(*mesh, np.linspace(-3, 3, 13), cmap="RdBu_r", extend="both")
        axes.plot(*stations.T, "k.", markersize=3)
        axes.set_title(name)
    figure.colorbar(image, ax=bottom)
    return figure


if __name__ == "__main__":
    main(__doc__, "interpolation", experiments, stations="a network of your own")
