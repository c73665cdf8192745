"""Barwell's model of a histogram, and the two measures of its fit. Lengths are in bins."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from vqc.costs.special import log, normal_tail_at

_FLOOR = 1e-15  # keeps the cost of an outlier finite when rho is 0


class Parameters(NamedTuple):
    mean: Array
    sd: Array
    rho: Array


Model = Callable[[Array, Array, Array], Array]


def model_at(parameters: Parameters, edges: Array, bins: Array) -> Model:
    """P, each bin's probability, as a function to evaluate or differentiate at these parameters.

    Args:
        edges: Along the first axis.
        bins: How many the range has, which is 1/γ.
    """

    def standardised(mean: Array, sd: Array) -> Array:
        return (edges - mean[None]) * (1 / sd)[None]

    normal_tail = normal_tail_at(standardised(parameters.mean, parameters.sd))

    def probabilities(mean: Array, sd: Array, rho: Array) -> Array:
        z = standardised(mean, sd)
        tail = normal_tail(z)
        normal = tail[1:] - tail[:-1] + ((z[:-1] < 0) & (z[1:] >= 0))  # eq. 2.8
        return (normal + (rho / bins)[None]) * (1 / (1 + rho))[None] + _FLOOR  # eq. 2.10

    return probabilities


def minus_s(probability: Array, frequency: Array) -> Array:
    """Each bin's term of −S (eq. 3.4)."""
    return -(frequency * log(probability) + (1 - frequency) * log(1 - probability))


def squared_misfit(probability: Array, frequency: Array) -> Array:
    """Each bin's term of eq. 3.2."""
    return (frequency - probability) ** 2


CRITERIA = {"likelihood": minus_s, "least-squares": squared_misfit}
