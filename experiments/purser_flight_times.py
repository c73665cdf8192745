"""Purser (1989), §6: flight-time sds by seven methods in six experiments, and Figures 1 to 4.

The paper's maps are missing from the copy at hand. Its routes were recovered by least squares from
τ_A, τ_B, τ_C and u_A of experiments 1 to 4, so only the other entries test the method.
"""

import functools

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import vqc
from experiments.common import Run, main
from vqc.kernels import Gaussian, Wind, wind_points

# The end (east, north) and the length in km, the track in degrees, the last height in feet, and the
# airspeed in m/s. All start at 30,000 ft.
ROUTES = [
    (-29.5, 12.3, 185.9, 141.8, 15000, 150),
    (-14.1, -15.1, 200.7, 102.6, 15000, 150),
    (18.6, -16.2, 184.9, 313.9, 15000, 150),
    (25.0, 19.0, 174.3, 261.6, 15000, 150),
    (-2.2, -27.2, 187.9, 25.2, 15000, 150),
    (7.2, 22.9, 183.9, 202.5, 15000, 150),
    (178.4, 24.1, 350.1, 89.9, 30000, 225),
    (-4.8, 173.8, 349.8, 359.7, 30000, 225),
]
OBSERVING_STARTS = 0, 15, 30, 45  # minutes, on the first four routes
POINTS, OBS_SD = 8, 3.0
# Table 2: for each scale, the variances of χ and ψ, and the scales in km and feet.
STANDARD = (90000, 810000, 300, 10000), (2500, 2500, 50, 1600)
NARROW = (22500, 202500, 150, 10000), (625, 625, 25, 1600)
SHALLOW = (90000, 810000, 300, 5000), (2500, 2500, 50, 800)
WESTERLY, SOUTHERLY = (20.0, 0.0), (0.0, 20.0)
EXPERIMENTS = {
    1: (STANDARD, WESTERLY, 60),
    2: (STANDARD, WESTERLY, 120),
    3: (STANDARD, SOUTHERLY, 60),
    4: (STANDARD, SOUTHERLY, 120),
    5: (NARROW, WESTERLY, 60),
    6: (SHALLOW, WESTERLY, 60),
}


def kernel_of(scales: tuple, ambient: tuple[float, float]) -> Wind:
    def part(column: int) -> vqc.kernels.Kernel:
        large, small = (Gaussian([s[2], s[2], s[3]], s[column] ** 0.5, (0, 1, 2)) for s in scales)
        return large + small

    return Wind(stream=part(1), potential=part(0), ambient=ambient)


def route_of(number: int, minutes: float) -> vqc.winds.Route:
    *end, length, track, feet, airspeed = ROUTES[number - 1]
    heading = np.array([np.sin(np.radians(track)), np.cos(np.radians(track))])
    ends = [end - length * heading, end]
    return vqc.winds.Route(ends, [30000, feet], airspeed, 60 * minutes, step=length / POINTS)


def averaging(points: int, together: int) -> np.ndarray:
    """The matrix that takes the means of successive winds."""
    return np.kron(np.kron(np.eye(points // together), np.full(together, 1 / together)), np.eye(2))


def rows_of(experiment: int) -> list[dict[str, float]]:
    scales, wind, minutes = EXPERIMENTS[experiment]
    truth = vqc.theory.Statistics(kernel_of(scales, wind), OBS_SD)
    frozen = vqc.theory.Statistics(kernel_of(scales, (0.0, 0.0)), OBS_SD)
    flown = enumerate(OBSERVING_STARTS, 1)
    observed = np.vstack([route_of(number, start).points(wind) for number, start in flown])
    departures = truth.of_departures(observed)
    rows = []
    for number in range(1, len(ROUTES) + 1):
        route = route_of(number, minutes)
        points = route.points(wind)
        best = vqc.theory.optimum_weights(truth, observed, points)
        weights = {"A": best, "B": 0 * best}
        weights["C"] = vqc.theory.optimum_weights(frozen, observed, points)
        for method, together in ("D", 2), ("E", 4):
            pool = averaging(len(observed) // 2, together)
            gain = truth.kernel.matrix(points, observed) @ pool.T
            weights[method] = gain @ np.linalg.solve(pool @ departures @ pool.T, pool)
        for method, together in ("F", 2), ("G", 4):
            pool = averaging(POINTS, together)
            weights[method] = together * pool.T @ pool @ best
        errors = {
            m: vqc.theory.error_covariance(w, truth, observed, points) for m, w in weights.items()
        }
        rows.append(
            {"experiment": experiment, "route": number}
            | {
                f"tau_{m}": float(route.time_sd(wind, error, cross_wind=False))
                for m, error in errors.items()
            }
            | {f"u_{m}": float(np.sqrt(np.diag(errors[m]).mean())) for m in "AB"}
        )
    return rows


@functools.cache
def table_1(experiments: tuple[int, ...] = tuple(EXPERIMENTS)) -> pd.DataFrame:
    return pd.DataFrame([row for each in experiments for row in rows_of(each)])


def flight_times(run: Run) -> None:
    ours = table_1((1,)) if run.quick else table_1()
    if run.paper is None:
        run.table("table-1", ours)
        return
    keys = ["experiment", "route"]
    both = ours.merge(pd.read_csv(run.paper), on=keys, suffixes=("", "_paper"))
    names = ours.columns.drop(keys)
    run.table("table-1", both[keys + [n + end for n in names for end in ("", "_paper")]])
    gaps = [(both[name] - both[f"{name}_paper"]).abs().max() for name in names]
    run.table("largest-differences", pd.DataFrame([gaps], columns=names))


def maps(run: Run) -> None:
    for figure_number, count, title in (1, 4, "Observing flights"), (2, 8, "Analysed flights"):
        figure = Figure(figsize=(6, 6), layout="constrained")
        axes = figure.subplots()
        for number in range(1, count + 1):
            east, north = route_of(number, 0).positions.T
            axes.plot(east, north, "k.--" if number > 6 else "k.-", linewidth=1)
            start = f", at {OBSERVING_STARTS[number - 1]} min" if figure_number == 1 else ""
            axes.annotate(
                f"{number}{start}", (east[0], north[0]), (-8, 8), textcoords="offset points"
            )
        axes.set(xlim=(-230, 270), ylim=(-230, 230), xlabel="East (km)", ylabel="North (km)")
        axes.set(aspect=1, title=f"{title}, recovered by least squares")
        run.figure(f"figure-{figure_number}", figure)


def covariances(run: Run) -> None:
    line, origin = np.linspace(-500, 500, 151), wind_points(np.zeros((1, 2)))
    plane = wind_points(np.stack(np.meshgrid(line, line), -1).reshape(-1, 2))
    found = np.reshape(kernel_of(STANDARD, WESTERLY).matrix(origin, plane), (2, 151, 151, 2))
    figure = Figure(figsize=(13, 4.5), layout="constrained")
    for axes, (i, j) in zip(figure.subplots(1, 3), [(0, 0), (0, 1), (1, 1)], strict=True):
        levels = np.arange(-4, 13, 2)
        axes.clabel(axes.contour(line, line, found[i, ..., j], levels, colors="k", linewidths=1))
        axes.set(aspect=1, xlabel="X (km)", ylabel="Y (km)", title=f"{'uv'[i]}{'uv'[j]} (m²/s²)")
    run.figure("figure-3", figure)

    feet, figure = np.linspace(0, 25000, 200), Figure(figsize=(5, 5), layout="constrained")
    axes, column = figure.subplots(), wind_points(np.zeros((200, 2)), feet)
    for scales, style, label in (STANDARD, "k", "Experiments 1 to 5"), (SHALLOW, "k--", "6"):
        axes.plot(
            kernel_of(scales, WESTERLY).matrix(origin, column)[0, ::2], feet, style, label=label
        )
    axes.set(xlabel="uu (m²/s²)", ylabel="Z (ft)")
    axes.legend()
    run.figure("figure-4", figure)


if __name__ == "__main__":
    main(
        __doc__, "purser", flight_times, maps, covariances, paper="its Table 1, to set beside ours"
    )
