"""Weston (2011), in a 4D-Var of sheared flow seen by the toy sounder, where the truth is known."""

import functools
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import vqc
from experiments.benchmarks.timing import once
from experiments.common import Run, main
from vqc.plots.observation_errors import matrix_panel

SOUNDER = vqc.models.Sounder(levels=20)
COLUMNS, TIMES = 96, (6, 12, 18, 24)
TOLERANCE = 1e-3  # of the gradient, as in an operational run


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Separable(vqc.Covariance):
    """Horizontal correlation times vertical covariance, held as their square roots."""

    across: Array
    down: Array

    @property
    def size(self) -> int:
        return len(self.across) * len(self.down)

    def multiply_sqrt(self, control: Array) -> Array:
        return (self.across @ control.reshape(len(self.across), -1) @ self.down.T).ravel()

    def multiply(self, x: Array) -> Array:
        return self.multiply_sqrt(self.across.T @ x.reshape(len(self.across), -1) @ self.down)


def advect(state: Array) -> Array:
    """Around a ring of columns, faster aloft."""
    wind = np.tile(1.2 - SOUNDER.pressure, 2)[None]

    def tendency(x: Array) -> Array:
        ring = jax.lax.optimization_barrier(jnp.concatenate([x[-1:], x, x[:1]]))
        return jax.lax.optimization_barrier(wind * (ring[:-2] - ring[2:]) / 2)

    return vqc.models.runge_kutta(tendency, state, 0.5)


def observe(state: Array) -> Array:
    return SOUNDER(state[::2])


class System:
    """Independent cases, which share their clouds and so their selections of channels."""

    def __init__(self, cases: int) -> None:
        rng = np.random.default_rng(0)
        angle = np.pi * np.subtract.outer(*[np.arange(COLUMNS)] * 2) / COLUMNS
        distance = np.abs(np.sin(angle)) * COLUMNS / np.pi / 1.5
        parts = (1 + distance) * np.exp(-distance), SOUNDER.background_covariance()
        self.errors = Separable(*(jnp.linalg.cholesky(part) for part in parts))
        self.background = jnp.tile(SOUNDER.climate(), (COLUMNS, 1))
        draws = self.errors.sample(jax.random.key(0), cases)
        self.truths = self.background + draws.reshape(cases, COLUMNS, -1)
        run = jax.vmap(lambda x: vqc.models.free_run(advect, x, len(TIMES), TIMES[0]))
        exact = np.asarray(jax.vmap(jax.vmap(observe))(run(self.truths)))
        self.true = np.asarray(SOUNDER.observation_covariance())
        noise = rng.multivariate_normal(np.zeros(len(self.true)), self.true, exact.shape[:-1])
        # A cloud hides the channels that would see a warming beneath it.
        slopes = jax.jacfwd(SOUNDER)(SOUNDER.climate())[:, : SOUNDER.levels]
        beneath = np.c_[np.cumsum(slopes[:, ::-1], axis=1)[:, ::-1], np.zeros(len(slopes))]
        tops = rng.choice([20, 17, 14, 11], exact.shape[1:-1], p=[0.6, 0.2, 0.1, 0.1])
        self.values = np.where(beneath.T[tops] > 0.15, np.nan, exact + noise)

    def cost(self, case: int, covariance: vqc.Covariance) -> vqc.Cost:
        rows = vqc.Observations(self.values[case], observe, covariance)
        return vqc.Background(self.background, self.errors) + vqc.Window(advect, [(TIMES, rows)])

    def analyses(self, matrix: Any, minimiser: Any, cases: int | None = None) -> list[vqc.Analysis]:
        errors = vqc.Profiles(matrix)
        costs = (self.cost(case, errors) for case in range(cases or len(self.truths)))
        return [vqc.analyse(cost, minimiser, history=True) for cost in costs]

    def departures(self, matrix: Any) -> tuple[np.ndarray, np.ndarray]:
        found = self.analyses(matrix, vqc.LBFGS(tolerance=TOLERANCE))
        omb, oma = np.stack([(each.omb, each.oma) for each in found], axis=1)
        return omb.reshape(-1, len(matrix)), oma.reshape(-1, len(matrix))

    @property
    def operational(self) -> np.ndarray:
        """Diagonal, with the sds of the correlated channels doubled."""
        return np.diag(np.diag(self.true) * np.where(SOUNDER.kinds == "temperature", 1, 4))


@functools.cache
def diagnosed(quick: bool) -> tuple[System, list[vqc.Desroziers]]:
    system = System(4 if quick else 30)
    steps = vqc.tuning.iterate_desroziers(
        system.departures,
        system.operational,
        3 if quick else 4,
        condition=5000,
        method="minimum-eigenvalue",
    )
    return system, steps


def diagnosis(run: Run) -> None:
    system, steps = diagnosed(run.quick)
    right = vqc.desroziers(*system.departures(system.true))
    named = {f"iteration {n + 1}": step for n, step in enumerate(steps)} | {"the true R": right}
    rows = [
        {
            "diagnosis": name,
            "relative_error": np.linalg.norm(d.covariance - system.true)
            / np.linalg.norm(system.true),
            "in_standard_errors": np.sqrt(
                np.mean(((d.covariance - system.true) / d.standard_error) ** 2)
            ),
            "asymmetry": np.linalg.norm(d.antisymmetric) / np.linalg.norm(d.covariance),
        }
        for name, d in named.items()
    ]
    run.table("iterated-diagnosis", pd.DataFrame(rows))
    figure = Figure(figsize=(15, 9), layout="constrained")
    (sds, *top), bottom = figure.subplots(2, 3)
    channels, sd = np.arange(len(system.true)) + 1, np.sqrt(np.diag(system.true))
    sds.plot(channels, np.sqrt(np.diag(system.operational)), "k:", label="Assumed")
    sds.plot(channels, sd, "k", label="True")
    sds.plot(channels, steps[0].sd, ".", label="First diagnosis")
    sds.plot(channels, steps[-1].sd, ".", label="Last diagnosis")
    sds.set(xlabel="Channel: temperature, window, water vapour", ylabel="sd (K)", ylim=(0, None))
    sds.legend()
    matrix_panel(top[0], steps[0].raw, channels, "First diagnosis, raw (K²)")
    matrix_panel(top[1], steps[0].antisymmetric, channels, "Its antisymmetric part (K²)")
    shown = steps[0].correlation, steps[-1].correlation, system.true / np.outer(sd, sd)
    for axes, values, name in zip(bottom, shown, ("First", "Last", "True"), strict=True):
        matrix_panel(axes, values, channels, f"{name} correlations", 1)
    run.figure("diagnosis", figure)


def convergence(run: Run) -> None:
    """Tables 1, 4 and 5."""
    system, steps = diagnosed(run.quick)
    raw = vqc.recondition(steps[-1].covariance)
    matrices = {
        "diagonal": np.diag(np.diag(system.true)),
        "diagonal, inflated": system.operational,
        "true": system.true,
        "raw, first diagnosis": vqc.recondition(steps[0].covariance),
        "raw": raw,
    }
    for method in ("doubling", "ridge", "minimum-eigenvalue"):
        for condition in (100,) if run.quick else (1000, 100, 25):
            matrices[f"{method} {condition}"] = vqc.recondition(raw, condition, method)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    rows = []
    for name, matrix in matrices.items():
        lbfgs = system.analyses(matrix, vqc.LBFGS(tolerance=TOLERANCE))
        cg = system.analyses(matrix, vqc.CG(tolerance=TOLERANCE), 1 if run.quick else None)
        errors = np.stack([each.state for each in lbfgs]) - system.truths
        temperature, humidity = np.split(errors, 2, axis=-1)
        rows.append(
            {
                "R": name,
                "condition": np.linalg.cond(matrix),
                "lbfgs_iterations": np.mean([each.iterations for each in lbfgs]),
                "cg_iterations": np.mean([each.iterations for each in cg]),
                "unconverged": sum(not each.converged for each in lbfgs + cg),
                "2J/N": np.mean([2 * each.cost / np.isfinite(each.omb).sum() for each in lbfgs]),
                "temperature_rmse": np.sqrt(np.mean(temperature**2)),
                "humidity_rmse": np.sqrt(np.mean(humidity**2)),
            }
        )
        if name in ("diagonal, inflated", "raw", "ridge 1000", "ridge 100"):
            norms = lbfgs[0].history.gradient_norm
            left.semilogy(norms / norms[0], label=name)
            right.semilogy(np.arange(len(matrix)) + 1, np.linalg.eigvalsh(matrix)[::-1])
    left.set(xlabel="L-BFGS iteration", ylabel="Gradient, as a share of the first")
    left.legend()
    right.set(xlabel="Rank", ylabel="Eigenvalue of R (K²)")
    run.figure("convergence", figure)
    run.table("convergence", table := pd.DataFrame(rows))
    counts, costs = (table.set_index("R")[name] for name in ("lbfgs_iterations", "2J/N"))
    run.findings(
        "findings",
        {
            "Raw R needs more iterations": counts["raw"] > counts["diagonal, inflated"],
            "Reconditioning cuts them": counts["ridge 100"] < counts["raw"],
            "Reconditioning lowers J": costs["ridge 100"] < costs["raw"],
        },
    )


def cost_of_an_iteration(run: Run) -> None:
    """Table 2: a fixed count of iterations, factorising included. The runs alternate."""
    system, _ = diagnosed(run.quick)
    fixed = vqc.CG(tolerance=0.0, max_iterations=39, max_inner_iterations=13)
    variances = np.broadcast_to(np.diag(system.true), system.values[0].shape)

    def job(covariance: vqc.Covariance) -> Callable[[], Any]:
        cost = system.cost(0, covariance)
        return lambda: jax.block_until_ready(vqc.analyse(cost, fixed))

    jobs = {"diagonal": job(vqc.Diagonal(variances)), "full": job(vqc.Profiles(system.true))}
    first = [once(each)[0] for each in jobs.values()]
    times = [[once(each)[0] for each in jobs.values()] for _ in range(3 if run.quick else 60)]
    ratio = statistics.median(full / diagonal for diagonal, full in times)
    table = {"R": list(jobs), "seconds": np.median(times, axis=0), "first_call": first}
    run.table("cost", pd.DataFrame(table | {"ratio": [1, ratio]}))
    run.findings("cost-findings", {"An iteration with full R costs at most 10% more": ratio <= 1.1})


if __name__ == "__main__":
    main(__doc__, "weston", diagnosis, convergence, cost_of_an_iteration)
