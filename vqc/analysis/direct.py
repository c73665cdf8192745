"""The direct solution of a linear, Gaussian problem."""

import jax.numpy as jnp

from vqc._core.compiling.jit import compiled
from vqc.analysis.problem import Problem
from vqc.analysis.projection import Projection
from vqc.analysis.result import Analysis, Solved, summarise
from vqc.costs.terms import Term
from vqc.covariance.base import LARGEST_DENSE
from vqc.errors import InputError
from vqc.minimisers.base import Log
from vqc.minimisers.status import Status


def optimal_interpolation(cost: Term) -> Analysis:
    """The analysis of a linear, Gaussian problem, solved directly (Lorenc 1992, eq. 11).

        x_a = x_b + B Hᵀ (H B Hᵀ + R)⁻¹ (y − H x_b)

    It forms a matrix with a row and a column for each observation. `vqc.analyse` gives the same
    answer, and takes any problem.

    Args:
        cost: A `vqc.Background` plus `vqc.Observations` whose operators are linear.

    >>> import numpy as np, vqc
    >>> background = vqc.Background([0.0, 0.0], vqc.Dense([[1.0, 0.5], [0.5, 1.0]]))
    >>> cost = background + vqc.Observations([4.0], [0], vqc.Diagonal(1.0))
    >>> print(np.array(vqc.optimal_interpolation(cost).state).round(2))
    [2. 1.]
    """
    return _interpolate(Problem.of(cost))


@compiled
def _interpolate(problem: Problem) -> Analysis:
    problem = problem.prepared()
    if not (problem.is_gaussian and problem.is_linear):
        raise InputError(
            "Optimal interpolation needs linear operators and Gaussian penalties. Use vqc.analyse."
        )
    if problem.count > LARGEST_DENSE:
        raise InputError(
            f"Optimal interpolation takes up to {LARGEST_DENSE:,} observations, not "
            f"{problem.count:,}. Use vqc.analyse."
        )
    projection = Projection.of(problem, explicit=True)
    factor = projection.preconditioner(jnp.ones_like(projection.innovation))
    w = projection.precondition(factor, projection.innovation)
    increment = projection.increment(w)
    status = jnp.where(jnp.isfinite(increment).all(), Status.CONVERGED, Status.NOT_FINITE)
    background_cost = w @ projection.multiply(w) / 2
    log = Log(jnp.int32(0), None)
    return summarise(problem, Solved(increment, background_cost, status.astype("int32"), log))
