"""A window's posterior at the times that it observes, and its evidence, from one linearisation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve, solve_triangular

from vqc._core.arrays import safe_sqrt
from vqc._core.records import size_of
from vqc.analysis.laplace import chain
from vqc.analysis.laplace.drift import Drift
from vqc.analysis.laplace.evidence import SAMPLES, evidence_of, log_determinant
from vqc.analysis.laplace.expansion import (
    Expansion,
    definite_log_determinant,
    factored_log_determinant,
)
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis
from vqc.errors import InputError
from vqc.minimisers.linear import Product

LARGEST_PROPAGATED = chain.LARGEST_STATE
_LARGEST_DENSE = 2048  # unknowns
_FEW_ROWS = 256  # observations and states, whose adjoints cost less than factorising each step
_DRAWS = 100


class Spread(NamedTuple):
    sd: Array  # a flat row for each state that the window keeps
    last: Array | None  # the covariance of the last of them
    shift: Array | None  # from each to its posterior mean, if they differ
    log_evidence: Array
    error: Array  # of that, from sampling


def spread_of(problem: Problem, analysis: Analysis, key: Array, handed_on: bool) -> Spread:
    """Of a problem with one window. The Hessian is Gauss-Newton's.

    Only a posterior that is to be `handed_on` to the next window has `last` and `shift`.
    """
    problem = problem.prepared().with_factorised_background()
    increment = problem.increment_to(analysis.state, analysis.model_error)
    expansion = Expansion(problem, increment, False, weighted=True)
    control_size, rows = problem.covariance.control_size, problem.count + _kept_size(problem)
    drifts = handed_on and not problem.has_linear_operators
    last = size = drift = shift = None
    if rows <= min(control_size, _FEW_ROWS) and control_size <= _LARGEST_DENSE and not drifts:
        changes, size = _by_adjoint(expansion)
        variances, last = jnp.sum(changes**2, axis=0), changes[:, -1].T @ changes[:, -1]
    elif chain.suits(problem):
        factors = chain.Chain.of(expansion)
        every = factors.covariances()
        covariances, size = every[problem.runs[0].kept], factors.log_determinant()
        variances, last = jnp.diagonal(covariances, 0, 1, 2), covariances[-1]
        if drifts:
            drift, inverse = Drift.of_chain(expansion, factors, every), factors.inverse()
    elif control_size <= _LARGEST_DENSE:
        changes, factor = _by_tangent(expansion)
        variances, last = jnp.sum(changes**2, axis=0), changes[:, -1].T @ changes[:, -1]
        size = factored_log_determinant(factor)
        if drifts:
            root = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
            drift, inverse = Drift.of_root(expansion, root), partial(cho_solve, (factor, True))
    elif handed_on:
        raise InputError(
            "The window is too long for B to be propagated with so many variables. Shorten it, or "
            "lengthen `error_interval`."
        )
    else:
        variances = _sampled(expansion, key)
    sd, error = safe_sqrt(variances), jnp.zeros((), variances.dtype)
    if size is None or not problem.is_gaussian:
        size, error = log_determinant(Expansion(problem, increment, False), "auto", key, SAMPLES)
    evidence = evidence_of(problem, analysis, size)
    if drift is not None:
        shift, rise = drift.answered(expansion, inverse, sd)
        evidence -= rise
    return Spread(sd, last if handed_on else None, shift, evidence, error / 2)


def _tangent(expansion: Expansion) -> Callable[[Array], tuple[Array, Array]]:
    """From the control variable, to the residuals and the window's states."""
    return jax.linearize(expansion.seen, expansion.no_control)[1]


def _kept_size(problem: Problem) -> int:
    return len(problem.runs[0].kept) * size_of(problem.state(problem.no_increment))


def _by_adjoint(expansion: Expansion) -> tuple[Array, Array]:
    """The changes of `_by_tangent` and the log-determinant, found in observation space.

    Joseph's form keeps a vague background accurate.
    """
    tangent, control = _tangent(expansion), expansion.no_control
    shape = jax.eval_shape(tangent, control)[1].shape

    def jacobian(linear: Product, like: Array) -> Array:
        back = jax.linear_transpose(linear, control)
        return expansion.matrix(lambda unit: back(unit)[0], like)

    observed = jacobian(lambda v: tangent(v)[0], expansion.residual)
    observed *= safe_sqrt(expansion.curvatures)[:, None]
    states = jacobian(lambda v: tangent(v)[1].ravel(), jnp.zeros(shape, control.dtype).ravel())
    innovations = jnp.eye(len(observed), dtype=control.dtype) + observed @ observed.T
    gain = solve(innovations, observed @ states.T, assume_a="pos")
    changes = jnp.vstack([states.T - observed.T @ gain, gain])
    return changes.reshape(-1, *shape), definite_log_determinant(innovations)


def _by_tangent(expansion: Expansion) -> tuple[Array, Array]:
    """Changes to the states whose squares add up to the covariance; and the Hessian's factor."""
    tangent, count = _tangent(expansion), expansion.problem.count
    both = expansion.matrix(lambda v: ravel_pytree(tangent(v))[0], expansion.no_control)
    factor = jnp.linalg.cholesky(expansion.gauss_newton(both[:, :count]))
    rows = solve_triangular(factor, both[:, count:], lower=True)
    shape = len(rows), len(expansion.problem.runs[0].kept), -1
    return rows.reshape(shape), factor


def _sampled(expansion: Expansion, key: Array) -> Array:
    """Variances, from analyses with a perturbed background and perturbed observations."""
    tangent, control = _tangent(expansion), expansion.no_control
    draw = expansion.sampler(tolerance=1e-4)

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + tangent(draw(key))[1] ** 2, None

    blank = jnp.zeros_like(jax.eval_shape(tangent, control)[1])
    return jax.lax.scan(add, blank, jax.random.split(key, _DRAWS))[0] / _DRAWS
