"""Cycled 4D-Var beside DAPPER's; and the cost of a gradient and of an iteration, by size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, timed

BURN_IN = 100


def beside_dapper() -> None:
    from experiments.benchmarks.peers.dapper_script import experiment

    describe_machine("jax", "dapper")
    peer, HMM, states, observations = experiment()
    seconds, _ = once(lambda: peer.assimilate(HMM, states, observations))
    truth = states[HMM.tseq.kko]

    def score(analysis: Any) -> float:
        return np.sqrt(np.mean((analysis - truth) ** 2, axis=1))[BURN_IN:].mean()

    print(f"DAPPER: {seconds:.3g} s, RMS error {score(peer.stats.mu.a):.4f}")
    values, B = np.vstack(observations), 0.2 * vqc.Dense(np.cov(states.T))
    for minimiser in (vqc.CG(tolerance=1e-3), vqc.LBFGS(tolerance=1e-3)):
        model = vqc.models.Lorenz96()
        cycling = vqc.Cycling(model, B, vqc.Diagonal(1.0), interval=4, minimiser=minimiser)
        ours = timed(lambda c=cycling: np.asarray(c.run(HMM.X0.mu, values).analysis), 9)
        apart = np.sqrt(np.mean((ours.result - peer.stats.mu.a) ** 2))
        print(
            f"{type(minimiser).__name__}: {ours}, {seconds / ours.warm:.0f}x faster; RMS error "
            f"{score(ours.result):.4f}; {apart:.2g} from DAPPER's analyses"
        )


def by_size() -> None:
    describe_machine("jax")
    for size in (1_000, 10_000, 100_000, 1_000_000):
        model = vqc.models.Lorenz96(size)
        start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 50)[0]
        twin = vqc.models.simulate(
            jax.random.key(1), model, start, vqc.Diagonal(1.0), times=4, interval=4
        )
        rows = vqc.Observations(twin.observations, None, vqc.Diagonal(1.0))
        cost = vqc.Background(start, vqc.Diagonal(0.1)) + vqc.Window(
            model, [([4, 8, 12, 16], rows)]
        )
        gradient = jax.jit(jax.grad(lambda x, cost: cost(x)))
        solve = jax.jit(lambda cost: vqc.analyse(cost, vqc.LBFGS(max_iterations=10)).state)

        def seconds(function: Any, *args: Any, repeats: int = 2_000_000 // size + 3) -> float:
            return timed(
                lambda: jnp.asarray(function(*args)).block_until_ready(), min(repeats, 200)
            ).warm

        run = jax.jit(lambda x, m=model: vqc.models.free_run(m, x, 4, 4))
        # The two are timed in turn, because a shared machine's speed drifts.
        runs = sorted(seconds(gradient, start, cost) / seconds(run, start) for _ in range(7))
        memory = solve.lower(cost).compile().memory_analysis().temp_size_in_bytes
        iteration = seconds(solve, cost, repeats=3) / 10
        print(
            f"{size:>9,} variables: a gradient is {runs[3]:.1f} model runs ({runs[0]:.1f} to "
            f"{runs[-1]:.1f}); for each variable, an iteration takes {1e9 * iteration / size:.0f} "
            f"ns and {memory / size:.0f} bytes"
        )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--sizes", action="store_true", help="scale from 1,000 to 1,000,000")
    jax.config.update("jax_enable_x64", True)
    by_size() if options.parse_args().sizes else beside_dapper()
