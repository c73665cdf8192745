"""A window's posterior at the times that it observes, and its evidence, from one linearisation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import safe_sqrt
from vqc.analysis.laplace import chain
from vqc.analysis.laplace.approximation import SAMPLES, Factorised, for_determinant, for_states
from vqc.analysis.laplace.drift import shift_to_mean
from vqc.analysis.laplace.evidence import evidence_of
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.problem import Problem
from vqc.analysis.result import Analysis
from vqc.errors import InputError

LARGEST_PROPAGATED = chain.LARGEST_STATE


class Spread(NamedTuple):
    sd: Array  # a flat row for each state that the window keeps
    last: Array | None  # the covariance of the last of them
    shift: Array | None  # from each to its posterior mean, if they differ
    log_evidence: Array
    error: Array  # of that, from sampling


def spread_of(problem: Problem, analysis: Analysis, key: Array, handed_on: bool) -> Spread:
    """Find the posterior of a problem with one window, from the Gauss-Newton Hessian.

    Only a posterior that is to be `handed_on` to the next window has `last` and `shift`.
    """
    problem = problem.prepared().with_factorised_background()
    increment = problem.increment_to(analysis.state, analysis.model_error)
    drifts = handed_on and not problem.has_linear_operators
    laplace = for_states(Expansion(problem, increment, False, weighted=True), key, not drifts)
    sd, last, shift, rise = safe_sqrt(laplace.variances()), None, None, jnp.zeros(())
    if handed_on:
        if not isinstance(laplace, Factorised):
            raise InputError(
                "The window is too long for B to be propagated with so many variables. Shorten "
                "it, or lengthen `error_interval`."
            )
        last = laplace.covariance(-1)
        if drifts:
            shift, rise = shift_to_mean(laplace, sd)
    if not (isinstance(laplace, Factorised) and problem.is_gaussian):
        # The evidence takes the penalties' curvatures, which are the weights only if Gaussian.
        laplace = for_determinant(Expansion(problem, increment, False), "auto", key, SAMPLES)
    evidence, error = evidence_of(laplace, analysis)
    return Spread(sd, last, shift, evidence - rise.astype(evidence.dtype), error)
