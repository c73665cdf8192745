"""Barwell's model of a histogram, its cost, and how a fit responds to the counts.

Lengths are in bins, except in `barwell_cost`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon, is_traced, masked
from vqc._core.checks import as_float, finite, non_negative, require_resolved
from vqc.costs.counts import minus_s, squared_misfit
from vqc.costs.special import normal_tail_at
from vqc.errors import InputError
from vqc.histograms.inputs import numeric
from vqc.histograms.precision import MOST_PLACE_ERROR

CRITERIA = {"likelihood": minus_s, "least-squares": squared_misfit}

_FLOOR = 1e-15  # keeps the cost of an outlier finite when rho is 0


class Parameters(NamedTuple):
    mean: Array
    sd: Array
    rho: Array


def model_at(parameters: Parameters, edges: Array, bins: Array) -> Callable[..., Array]:
    """Return P, each bin's probability, as a function that holds at these parameters alone.

    Args:
        edges: Along the last axis.
        bins: How many the range has, which is 1/γ.
    """

    def standardised(mean: Array, sd: Array) -> Array:
        return (edges - mean[..., None]) * (1 / sd)[..., None]

    normal_tail = normal_tail_at(standardised(parameters.mean, parameters.sd))

    def probabilities(mean: Array, sd: Array, rho: Array) -> Array:
        z = standardised(mean, sd)
        tail = normal_tail(z)
        normal = jnp.diff(tail) + ((z[..., :-1] < 0) & (z[..., 1:] >= 0))  # eq. 2.8
        return (normal + (rho / bins)[..., None]) * (1 / (1 + rho))[..., None] + _FLOOR  # eq. 2.10

    return probabilities


def cost_within(position: Array, counts: Array, span: Any, criterion: str) -> Array:
    """Return one histogram's cost at (mean, sd, rho), between two of its edges."""
    index = jnp.arange(len(counts) + 1, dtype=counts.dtype)
    inside = (index[:-1] >= span[0]) & (index[:-1] < span[1])
    model = model_at(Parameters(*position), index, inside.sum(dtype=counts.dtype))
    frequencies = counts / jnp.sum(jnp.where(inside, counts, 0))
    return jnp.sum(jnp.where(inside, CRITERIA[criterion](model(*position), frequencies), 0))


def barwell_cost(parameters: ArrayLike, counts: ArrayLike, edges: ArrayLike) -> Array:
    """The cost that `vqc.fit_histograms` minimises for one histogram: minus Barwell's S.

        S = Σ [f log P + (1 − f) log(1 − P)]

    f is a bin's share of the counts, and P its probability under a Gaussian on a flat floor
    (Barwell 1992, eq. 3.4).

    Args:
        parameters: The mean, the sd and rho, the ratio of gross errors to good values. Rho must not
            be negative.
        counts: Of shape (bins,).
        edges: Evenly spaced, of shape (bins + 1,).

    >>> import jax.numpy as jnp, vqc
    >>> counts, edges = [9, 8, 9, 12, 69, 251, 393, 251, 69, 12, 9, 8, 9], jnp.arange(14)
    >>> cost, within = vqc.histograms.barwell_cost, vqc.LBFGS(lower=jnp.array([0, 0.1, 0]))
    >>> fit = vqc.minimise(cost, [6.0, 2.0, 0.5], counts, edges, minimiser=within)
    >>> print(f"{fit.state[0]:.2f}")
    6.50
    """
    (mean, sd, rho), counts = as_float(parameters, "parameters"), non_negative(counts, "A count")
    given = numeric(edges, "edges")
    edges = finite(given, "An edge")
    if counts.ndim != 1 or edges.shape != (counts.size + 1,):
        raise InputError(f"{counts.shape} counts need one more edge, not shape {edges.shape}.")
    width = (edges[-1] - edges[0]) / counts.size
    exact = (given[-1] - 1.0 * given[0]) / counts.size
    share, dtype = MOST_PLACE_ERROR / 2, jnp.result_type(edges, mean)
    require_resolved(given, exact, "The edges", "a bin's width", share=share, dtype=dtype)
    even = jnp.all(jnp.abs(jnp.diff(edges) - width) <= 1e-3 * width)
    even &= epsilon(edges) * jnp.abs(edges).max() <= MOST_PLACE_ERROR * width  # for traced ones
    if not is_traced(even) and not even:
        raise InputError("The edges must rise evenly.")
    position = jnp.stack([(mean - edges[0]) / width, sd / width, rho])
    return jnp.where(even, cost_within(position, counts, (0, counts.size), "likelihood"), jnp.nan)


def response(counts: Array, position: Array, span: Array, criterion: str) -> Array:
    """Differentiate a fit's (mean, sd, rho) by each count, by the implicit function theorem.

    The range is held fixed.
    """
    cost = functools.partial(cost_within, span=span, criterion=criterion)
    counts = jnp.nan_to_num(counts)
    hessian, mixed = jax.jacfwd(jax.grad(cost), (0, 1))(position, counts)
    free = jnp.array([True, True, position[2] > 0])
    return -jnp.linalg.solve(masked(hessian, free), jnp.where(free[:, None], mixed, 0))


def poisson_variances(counts: Array, position: Array, span: Array, criterion: str) -> Array:
    """Propagate the counts' variances, for a criterion whose Hessian is not the information."""
    return response(counts, position, span, criterion) ** 2 @ jnp.nan_to_num(counts)
