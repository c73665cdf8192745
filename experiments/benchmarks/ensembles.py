"""The IEnKS and the LETKF beside DAPPER's; and the local filter's time and memory, by size."""

import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any, NamedTuple

import jax
import numpy as np

import vqc
from experiments.benchmarks.timing import describe_machine, once, parser, peak_gigabytes, timed

BURN_IN, FIRST_SD, ROUNDS = 400, 0.001**0.5, 3
_PEER = """
import dapper, dapper.tools.progressbar
from dapper.da_methods import LETKF, iEnKS
from dapper.mods import Chronology
from dapper.mods.Lorenz96.sakov2008 import HMM

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(3000)
HMM.tseq = Chronology(0.05, dko={interval}, Ko=1000, BurnIn=20)
states, observations = HMM.simulate()
peer = {method}
"""
_ITS_RUN = "peer.assimilate(HMM, states, observations); peer.stats.average_in_time()"


class Case(NamedTuple):
    peer: str
    interval: int
    config: str
    settings: dict[str, Any]


# DAPPER's wtol is a square in units of the background's spread, and ours a length in the
# posterior's. At their defaults and its recommended 1e-5 they take about as many iterations.
_SMOOTHER = {"members": 20, "window": 4, "shift": 1, "inflation": 1.05, "max_iterations": 10}
CASES = [
    Case(
        "LETKF(N=7, rot=True, infl=1.04, loc_rad=4)",
        1,
        "lorenz96-letkf",
        {"method": "etkf", "members": 7, "inflation": 1.04, "length_scale": 7.28},
    ),
    Case(
        "iEnKS('Sqrt', N=20, Lag=4, infl=1.05, rot=True, wtol=1e-5)", 4, "lorenz96-ienks", _SMOOTHER
    ),
    Case(
        "iEnKS('Sqrt', N=20, Lag=4, infl=1.05, rot=True)",
        4,
        "lorenz96-ienks",
        _SMOOTHER | {"tolerance": 1e-12},  # all ten iterations, as DAPPER does by default
    ),
]


def beside_dapper(case: Case) -> None:
    script = _PEER.format(interval=case.interval, method=case.peer)
    theirs: dict[str, Any] = {}
    exec(script, theirs)
    hmm, states, values = theirs["HMM"], theirs["states"], np.vstack(theirs["observations"])
    peer, settings = theirs["peer"], dict(case.settings)
    seconds, _ = once(lambda: peer.assimilate(hmm, states, theirs["observations"]))

    def score(analysis: Any) -> float:
        errors = np.sqrt(np.mean((analysis - states[hmm.tseq.kko]) ** 2, axis=1))
        return errors[BURN_IN // case.interval :].mean()

    if length := settings.pop("length_scale", None):
        settings["localisation"] = vqc.Localisation(length, 40)
    errors = vqc.Diagonal(FIRST_SD**2), vqc.Diagonal(1.0)
    cycling = vqc.EnsembleCycling(
        vqc.models.Lorenz96(), *errors, interval=case.interval, **settings
    )
    ours = timed(lambda: jax.device_get(cycling.run(hmm.X0.mu, values)), 9)
    others = [score(cycling.run(hmm.X0.mu, values, jax.random.key(k)).analysis) for k in range(9)]
    print(f"{case.peer}: {seconds:.3g} s, RMS error {score(peer.stats.mu.a):.4f}")
    print(
        f"  ours: {ours}, {seconds / ours.warm:.0f}x faster; RMS error "
        f"{np.mean(others):.4f} ± {np.std(others):.4f} over random keys, in "
        f"{ours.result.iterations.mean():.1f} iterations"
    )
    whole_commands(script + _ITS_RUN, case)


def whole_commands(script: str, case: Case) -> None:
    """Each simulates, assimilates and scores. They take turns, as a machine's speed drifts."""
    line = [sys.executable, "-m", "vqc", "run", case.config]
    for name, value in case.settings.items():
        section = "ensemble" if name in ("members", "inflation", "length_scale") else "assimilation"
        line += ["--set", f"{section}.{name}={value}"]

    def seconds(line: list[str], cache: str) -> float:
        options = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "capture_output": True}
        return once(lambda: subprocess.run(line, check=True, **options))[0]

    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append(
                [seconds(each, cache) for each in ([sys.executable, "-c", script], line, line)]
            )
    peer, first, second = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"  whole commands: DAPPER {peer:.3g} s; ours {first:.3g} s with an empty cache "
        f"({peer / first:.2f}x faster), and then {second:.3g} s ({peer / second:.1f}x)"
    )


def at_size(size: int, cycles: int = 20) -> None:
    model, R = vqc.models.Lorenz96(size), vqc.Diagonal(1.0)
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 200)[0]
    twin = vqc.models.simulate(jax.random.key(1), model, start, R, times=cycles)
    planning, local = once(lambda: vqc.Localisation(7.3, size))
    cycling = vqc.EnsembleCycling(
        model, vqc.Diagonal(0.04), R, method="etkf", members=10, localisation=local
    )
    guess = start + vqc.Diagonal(np.full(size, 0.04)).sample(jax.random.key(2))
    run = jax.jit(lambda cycling, y: cycling.run(guess, y).analysis)
    ours = timed(lambda: np.asarray(run(cycling, twin.observations)), max(3, 30_000 // size))
    memory = run.lower(cycling, twin.observations).compile().memory_analysis().temp_size_in_bytes
    print(
        f"{size:>7,} variables: for each, {1e6 * ours.warm / size / cycles:.1f} us a cycle, "
        f"{memory / size:,.0f} bytes and {1e6 * planning / size:.0f} us to plan; RMS error "
        f"{np.std(ours.result[-1] - twin.truth[-1]):.3f}; peak {peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--sizes", action="store_true", help="scale from 1,000 to 100,000")
    jax.config.update("jax_enable_x64", True)
    if options.parse_args().sizes:
        describe_machine("jax")
        for size in (1_000, 10_000, 100_000):
            at_size(size)
    else:
        describe_machine("jax", "dapper")
        for case in CASES:
            beside_dapper(case)
