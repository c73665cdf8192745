"""The evidence and its gradient beside one analysis; and the stochastic estimate, by size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, parser, timed


def beside_an_analysis(correlated: bool) -> None:
    print("B is", "correlated" if correlated else "diagonal")
    model = vqc.models.Lorenz96()
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
    twin = vqc.models.simulate(
        jax.random.key(1), model, start, vqc.Diagonal(1.0), times=200, interval=4
    )
    guess = start + 0.5 * jax.random.normal(jax.random.key(2), start.shape)
    p = {"B": 0.25, "length": 1.0, "R": 1.0, "Q": 0.01, "forcing": 8.0}

    def statistics(p: dict[str, Any], weak: bool) -> tuple[Any, ...]:
        B = p["B"] * vqc.Spectral(vqc.kernels.SOAR(p["length"]), 40, periodic=True)
        B = B if correlated else vqc.Diagonal(p["B"])
        Q = vqc.Diagonal(p["Q"]) if weak else None
        return vqc.models.Lorenz96(forcing=p["forcing"]), B, vqc.Diagonal(p["R"]), Q

    def cost(p: dict[str, Any], y: Any, kind: str, penalty: Any = None) -> vqc.Cost:
        step, B, R, Q = statistics(p, kind == "weak")
        if kind == "3D":
            return vqc.Background(twin.truth[0] + guess - start, B) + vqc.Observations(
                y[0], None, R, penalty
            )
        seen = [([4, 8, 12, 16], vqc.Observations(y[:4], None, R, penalty))]
        return vqc.Background(guess, B) + vqc.Window(step, seen, model_error=Q)

    def cycles(p: dict[str, Any], y: Any, posterior: bool) -> vqc.Cycles:
        step, B, R, Q = statistics(p, True)
        scheme = vqc.Cycling(
            step, B, R, interval=4, model_error=Q, minimiser=vqc.LBFGS(tolerance=1e-9)
        )
        return scheme.run(guess, y, posterior=posterior)

    def compare(name: str, analysis: Callable[..., Any], evidence: Callable[..., Any]) -> None:
        jobs = jax.jit(analysis), jax.jit(jax.value_and_grad(evidence))
        calls = [lambda job=job: jax.block_until_ready(job(p, twin.observations)) for job in jobs]
        firsts = [timed(call, 1) for call in calls]
        assert np.isfinite(jax.tree.leaves(firsts[1].result)).all()
        # The two are timed in turn, because a shared machine's speed drifts.
        repeats = int(np.clip(0.2 / firsts[1].warm, 1, 100))
        pairs = np.array([[timed(call, repeats).warm for call in calls] for _ in range(7)])
        print(
            f"{name}: an analysis takes {1e3 * np.median(pairs[:, 0]):.3g} ms, and the evidence "
            f"with its gradient {np.median(pairs[:, 1] / pairs[:, 0]):.1f} of them. The first "
            f"calls, which compile: {firsts[0].first:.1f} s and {firsts[1].first:.1f} s"
        )

    varqc = vqc.GrossError(0.05, 0.025)
    for kind, penalty in (("3D", None), ("3D", varqc), ("strong", None), ("weak", None)):
        own = partial(cost, kind=kind, penalty=penalty)
        compare(
            kind + ", VarQC" * bool(penalty),
            lambda *given, own=own: vqc.analyse(own(*given)).state,
            lambda *given, own=own: vqc.log_evidence(own(*given)),
        )
    compare(
        "200 weak cycles",
        lambda *given: cycles(*given, False).analysis,
        lambda *given: vqc.log_evidence(cycles(*given, True)),
    )


def by_size() -> None:
    """A field on a ring, observed everywhere, whose evidence is known from its spectrum."""
    for size in (10_000, 100_000, 1_000_000):
        B = vqc.Spectral(vqc.kernels.SOAR(3.0), size, periodic=True)
        y = np.asarray(B.sample(jax.random.key(1))) + np.random.default_rng(0).normal(0, 0.5, size)
        power = np.fft.fft(np.asarray(B.multiply(1.0 * (np.arange(size) == 0)))).real + 0.25
        exact = -np.sum(np.log(2 * np.pi * power) + np.abs(np.fft.fft(y)) ** 2 / size / power) / 2
        cost = vqc.Background(np.zeros(size), B) + vqc.Observations(y, None, vqc.Diagonal(0.25))

        def estimate(seed: int = 0, cost: vqc.Cost = cost) -> np.ndarray:
            return np.array(vqc.log_evidence(cost, key=jax.random.key(seed), with_error=True))

        timing = timed(estimate, 1)
        (value, error), seeds = timing.result, range(100 if size < 1e5 else 40 if size < 1e6 else 2)
        scores = np.array([(v - exact) / e for v, e in map(estimate, seeds)])
        print(
            f"{size:>9,} unknowns: {value:.1f} ± {error:.1f} against {exact:.1f}, in {timing}; "
            f"{1e6 * timing.warm / size:.1f} µs each. Over {len(scores)} keys the error is "
            f"{scores.mean():.2f} ± {scores.std():.2f} standard errors"
        )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--sizes", action="store_true", help="from 10,000 to 1,000,000 unknowns")
    jax.config.update("jax_enable_x64", True)
    describe_machine("jax")
    if options.parse_args().sizes:
        by_size()
    else:
        beside_an_analysis(correlated=False)
        beside_an_analysis(correlated=True)
