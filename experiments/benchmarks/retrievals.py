"""1D-Var beside pyOptimalEstimation; and the memory that a large diagnosis needs."""

from typing import Any

import jax
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes, timed


def beside_peer(count: int = 10_000, sample: int = 20) -> None:
    import pyOptimalEstimation

    describe_machine("jax", "pyOptimalEstimation")
    sounder, rng = vqc.models.Sounder(50, 50, 20, 30), np.random.default_rng(0)
    first, prior, noise = map(
        np.asarray,
        (sounder.climate(), sounder.background_covariance(), sounder.observation_covariance()),
    )
    truths = rng.multivariate_normal(first, prior, count)
    values = np.asarray(sounder(truths)) + rng.multivariate_normal(0 * noise[0], noise, count)
    covariances = vqc.Dense(prior), vqc.Dense(noise)
    ours = timed(lambda: vqc.retrieve(values, sounder, first, *covariances), repeats=2)
    each = ours.warm / count
    print(f"vqc: {ours}; {1e3 * each:.3g} ms each; {ours.result.message}")
    # The peer gets the same compiled operator.
    forward, jacobian = jax.jit(sounder.__call__), jax.jit(jax.jacfwd(sounder))
    forward(first), jacobian(first)
    names = [[f"{letter}{i}" for i in range(100)] for letter in "xy"]

    def peer(y: np.ndarray, **options: Any) -> np.ndarray:
        problem = pyOptimalEstimation.optimalEstimation(
            names[0], first, prior, names[1], y, noise, lambda x: np.asarray(forward(x.to_numpy())),
            perturbation=1e-5, convergenceFactor=1e5, verbose=False, **options,
        )  # fmt: skip
        problem.doRetrieval(maxIter=20)
        return np.broadcast_to(problem.x_op, len(first))

    exact = {"userJacobian": lambda x, *_, **__: np.asarray(jacobian(x.to_numpy()))}
    for name, options in (("its own differences", {}), ("JAX's Jacobian", exact)):
        seconds, states = once(lambda o=options: np.array([peer(y, **o) for y in values[:sample]]))
        apart = np.abs(states - ours.result.state[:sample]) / ours.result.sd[:sample]
        print(
            f"pyOptimalEstimation, with {name}: {1e3 * seconds / sample:.3g} ms each, "
            f"{seconds / sample / each:.0f}x as long; at most {apart.max():.2g} sds apart"
        )


def large_diagnosis(files: int = 50, profiles: int = 20_000, channels: int = 174) -> None:
    rng, seconds, total = np.random.default_rng(0), 0.0, 0
    for _ in range(files):
        omb = rng.standard_normal((profiles, channels))
        omb[rng.random(omb.shape) < 0.3] = np.nan
        taken, found = once(lambda omb=omb: vqc.desroziers(omb, omb / 2))
        seconds, total = seconds + taken, total + found
    print(f"{files * profiles:,} profiles: {seconds:.3g} s, {peak_gigabytes():.2f} GB in all")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--memory", action="store_true", help="diagnose a million profiles")
    jax.config.update("jax_enable_x64", True)
    large_diagnosis() if options.parse_args().memory else beside_peer()
