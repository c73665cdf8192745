"""Stations to a grid, beside gridpp's optimal interpolation.

20,000 stations go to a 500 × 500 grid, 1,000 km wide, with a Gaussian correlation of 25 km. Our
times cover everything from the raw arrays: neighbour searches, the solution and the grid.
"""

import itertools
from pathlib import Path

import jax
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes, timed

WIDTH, LENGTH_SCALE, BACKGROUND_SD, OBS_SD = 1000.0, 25.0, 1.0, 0.5
GROSS_SHARE = 0.05


class Case:
    def __init__(self, stations: int, side: int) -> None:
        rng = np.random.default_rng(0)
        self.waves = rng.normal(size=(2, 300)) / LENGTH_SCALE, rng.uniform(0, 2 * np.pi, 300)
        self.points = rng.uniform(0, WIDTH, (stations, 2))
        mesh = np.meshgrid(*[np.linspace(0, WIDTH, side)] * 2)
        self.nodes = np.stack([axis.ravel() for axis in mesh], axis=1)
        self.clean = self.truth(self.points) + OBS_SD * rng.normal(size=stations)
        gross = rng.uniform(-10, 10, stations) * (rng.random(stations) < GROSS_SHARE)
        self.dirty = self.clean + gross

    def truth(self, points: np.ndarray) -> np.ndarray:
        wavenumbers, phases = self.waves
        total = sum(np.cos(points @ k + p) for k, p in zip(wavenumbers.T, phases, strict=True))
        return BACKGROUND_SD * np.sqrt(2 / len(phases)) * np.asarray(total)

    def error(self, field: np.ndarray) -> float:
        return float(np.sqrt(np.mean((np.ravel(field)[::7] - self.truth(self.nodes[::7])) ** 2)))

    def fit(self, quality_control: bool, values: np.ndarray | None = None) -> vqc.FieldAnalysis:
        kernel = vqc.kernels.Gaussian(LENGTH_SCALE, BACKGROUND_SD)
        penalty = vqc.GrossError(GROSS_SHARE, 1 / 20) if quality_control else None
        if values is None:
            values = self.dirty if quality_control else self.clean
        fit = vqc.analyse_field(kernel, self.points, values, OBS_SD, penalty)
        assert fit.converged, fit.message
        return fit


def speed() -> None:
    from experiments.benchmarks.peers.gridpp_script import gridded

    describe_machine("jax", "gridpp")
    case = Case(20_000, 500)
    peer, field = once(lambda: gridded(case.points, case.clean, 500))
    print(f"gridpp, 50 neighbours: {peer:.3g} s; RMS error {case.error(field):.4f}")
    for name, controlled in (("Gaussian", False), ("VarQC, 5% gross errors", True)):
        ours = timed(lambda c=controlled: case.fit(c).increment(case.nodes))
        error = case.error(ours.result)
        print(f"{name}: {ours}; {peer / ours.warm:.1f}× gridpp; RMS error {error:.4f}")
    fit = case.fit(False)
    print(f"The sd on the grid, which gridpp's call omits: {timed(lambda: fit.sd(case.nodes), 3)}")


def memory() -> None:
    describe_machine("jax")
    case = Case(200_000, 1000)
    solving, fit = once(lambda: case.fit(True))
    gridding, (field, _) = once(lambda: (fit.increment(case.nodes), fit.sd(case.nodes)))
    print(
        f"200,000 stations to 1,000 × 1,000 with VarQC and sd: {solving + gridding:.0f} s, "
        f"{peak_gigabytes():.2f} GB at the peak; RMS error {case.error(field):.4f}"
    )


def accuracy(path: Path) -> None:
    """The fast and local paths against the exact one, on a real network's positions."""
    table, rng = vqc.io.read_table(path), np.random.default_rng(0)
    points = np.asarray(vqc.kernels.on_sphere(table["lat"], table["lon"]))
    near = table.sample(2000, replace=True, random_state=0)
    moved = (near[name] + rng.normal(0, 0.2, len(near)) for name in ("lat", "lon"))
    targets = np.asarray(vqc.kernels.on_sphere(*moved))
    for kind, obs_sd in itertools.product(
        (vqc.kernels.Matern32, vqc.kernels.Gaussian), (0.5, 0.05)
    ):
        errors = vqc.Scattered(kind(60.0), points) + vqc.Diagonal(obs_sd**2)
        omb = errors.sample(jax.random.key(0))
        exact, *others = (
            vqc.analyse_field(kind(60.0), points, omb, obs_sd, method=method)
            for method in ("dense", "fast", "local")
        )
        increment, sd = exact.increment(targets), exact.sd(targets)
        apart = [np.sqrt(np.mean(((x.increment(targets) - increment) / sd) ** 2)) for x in others]
        excess = others[0].sd(targets) / sd - 1
        print(
            f"{kind.__name__}, obs_sd {obs_sd}: fast {apart[0]:.2g} and local {apart[1]:.2g} sds "
            f"apart; the sd is {np.median(excess):.1%} high, and at most {excess.max():.1%}"
        )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--memory", action="store_true", help="run the large case instead")
    options.add_argument("--accuracy", type=Path, metavar="FILE", help="check on these stations")
    jax.config.update("jax_enable_x64", True)
    if (chosen := options.parse_args()).accuracy:
        accuracy(chosen.accuracy)
    else:
        memory() if chosen.memory else speed()
