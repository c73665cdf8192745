"""The criteria of a fit to counts: what each bin adds to the cost."""

from jax import Array

from vqc.costs.special import log, log_ratio


def poisson(expected: Array, counts: Array) -> Array:
    """Return each bin's minus log-likelihood, less its least value: half of its deviance."""
    return expected - counts - counts * log_ratio(expected, counts)


def binomial(expected: Array, counts: Array, total: Array) -> Array:
    """Return the same for bins that are each binomial, as in Barwell's S."""
    return poisson(expected, counts) + poisson(total - expected, total - counts)


def minus_s(probability: Array, frequency: Array) -> Array:
    """Return each bin's term of minus Barwell's S (his eq. 3.4)."""
    return -(frequency * log(probability) + (1 - frequency) * log(1 - probability))


def squared_misfit(probability: Array, frequency: Array) -> Array:
    """Return each bin's term of Barwell's sum of squares (his eq. 3.2)."""
    return (frequency - probability) ** 2
