"""How many problems with known minima each minimiser solves, and how often it is falsely converged.

Solved means 4 digits in every parameter. False means that it said converged where the cost can
still fall by 1e-6 of itself, beyond rounding. Every method has its default settings, and SciPy's
are given exact derivatives.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from scipy import optimize

import vqc
from experiments.benchmarks.timing import describe_machine, parser
from tests.minimisers.known_minima import PROBLEMS, Problem, attempts, read_nist, referee, variants

METHODS = {
    "LevenbergMarquardt": vqc.LevenbergMarquardt(),
    "LBFGS": vqc.LBFGS(),
    "CG": vqc.CG(),
    "Newton": vqc.Newton(),
    "Optax": vqc.Optax(optax.adam(0.05)),
    "least_squares": "least_squares",
    "BFGS": "BFGS",
    "L-BFGS-B": "L-BFGS-B",
}


def by_scipy(problem: Problem, method: str, runs: list) -> Iterator[tuple[np.ndarray, bool]]:
    def residuals(scaled: Any, units: Any) -> Any:
        return problem.residuals(scaled / units)

    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    squares = jax.jit(jax.value_and_grad(lambda *at: (residuals(*at) ** 2).sum()))
    for start, units in runs:
        try:
            if method == "least_squares":
                found = optimize.least_squares(values, start * units, jacobian, args=(units,))
            else:
                found = optimize.minimize(squares, start * units, (units,), method, jac=True)
            yield found.x / units, found.success
        except ValueError:  # the cost overflows at the start
            yield start, False


def count(method: Any, cases: list, dtype: Any) -> str:
    solved, false, first = [], 0, 0
    for problem, runs, certified in cases:
        ours = not isinstance(method, str)
        ends = attempts(problem, method, dtype, runs) if ours else by_scipy(problem, method, runs)
        for x, converged in ends:
            right, improvable = referee(problem, x, np.finfo(dtype).eps)
            solved.append(right if certified is None else np.allclose(x, certified, 1e-4, 0))
            false += converged and improvable
        first += solved[-len(runs)]
        jax.clear_caches()
    return f"{sum(solved)} of {len(solved)} solved ({first} from the first start); {false} false"


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--nist", type=Path, metavar="DIR", help="run NIST's StRD .dat files")
    options.add_argument("--float32", action="store_true")
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    chosen = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine("jax", "scipy")
    cases = [(problem, variants(problem), None) for problem in PROBLEMS]
    if chosen.nist:
        files = map(read_nist, sorted(chosen.nist.glob("*.dat")))
        cases = [(p, [(x, np.ones_like(x)) for x in starts], best) for p, starts, best in files]
    for name in chosen.methods:
        if not (chosen.float32 and isinstance(METHODS[name], str)):
            with np.errstate(all="ignore"):
                result = count(METHODS[name], cases, np.float32 if chosen.float32 else np.float64)
            print(f"{name}: {result}", flush=True)
