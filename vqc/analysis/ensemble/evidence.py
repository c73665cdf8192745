"""The probability of the observations, given the background's ensemble."""

import jax.numpy as jnp
from jax import Array

from vqc.analysis.ensemble.iteration import Found
from vqc.analysis.ensemble.space import EnsembleSpace
from vqc.costs.observations import Observations
from vqc.minimisers.many.small_systems import times


def log_evidence_of(space: EnsembleSpace, found: Found) -> Array:
    """The log-evidence, by Laplace's method on the last linearisation, at the prior inflation.

    Local analyses have no joint density. For them it is the mean of two sums over the observations:
    of the log density of each given none of the others, and given all those nearby. That is right
    to second order in the innovations' correlations, and is greatest for the true statistics.
    """
    problem, linear = space.problem, found.linear
    weights = space.weights(space.residual(linear, found.estimate.control))
    control, transform, _, precision = space.solved(
        space.sums(linear, weights), space.background().precision
    )
    residual = space.residual(linear, control)

    def log_density(residual: Array, inflation: Array) -> Array:
        terms = zip(problem.observations.values(), problem.split(inflation), strict=True)
        normaliser = sum(term.log_normaliser(own) for term, own in terms)
        return -jnp.sum(problem.each(Observations.penalties, residual, inflation)) - normaliser

    if space.domains.localisation is None:
        if not problem.is_gaussian:
            transform = space.solved(space.sums(linear, space.curvatures(residual)), precision)[1]
        shrinking = jnp.linalg.slogdet(transform[..., 0] * jnp.sqrt(precision[0]))[1]
        prior = precision[0] * jnp.sum(control**2) / 2
        return log_density(residual, jnp.ones_like(residual)) - prior + shrinking

    before = jnp.sum(linear.slopes**2, axis=0) / space.domains.at_observations(precision)
    after = jnp.sum(times(space.domains.at_observations(transform), linear.slopes) ** 2, axis=0)
    others = 1 - weights * after  # their share in the analysis of each observation
    alone = log_density(linear.departures, 1 + before)
    return (alone + log_density(residual / others, 1 + after / others)) / 2
