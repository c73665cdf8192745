"""What priors add to a fit's cost. Every array has the histograms along its last axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vqc.histograms.measure import slope
from vqc.minimisers.many.scoring import Measure
from vqc.minimisers.parameters import LogNormal, Normal

_MODE_STEPS = 40


def _terms(prior: Any, value: Array) -> Array:
    def cost(x: Array) -> Array:
        return -jax.vmap(lambda prior, x: prior(x))(prior, x)

    if prior is None:
        return jnp.zeros((3, len(value)), value.dtype)
    each = (cost, slope(cost, 0), slope(slope(cost, 0), 0))
    return jnp.stack([function(value) for function in each]).astype(value.dtype)


def prior_terms(priors: Sequence[Any], position: Sequence[Array]) -> Array:
    """Minus the log of each parameter's prior, its slope and its curvature."""
    return jnp.stack([_terms(*pair) for pair in zip(priors, position, strict=True)], axis=1)


def with_priors(
    found: Measure, priors: Sequence[Any], position: Sequence[Array], exact: Array
) -> Measure:
    if all(prior is None for prior in priors):
        return found
    cost, gradient, curvature = prior_terms(priors, position)
    matrix = plus_diagonal(found.matrix, jnp.where(exact[None], curvature, jnp.abs(curvature)))
    return Measure(found.cost + cost.sum(0), found.gradient + gradient, matrix, found.void)


def plus_diagonal(matrix: Array, values: Array) -> Array:
    return matrix + jnp.where(jnp.eye(len(values), dtype=bool)[..., None], values[None], 0)


def least_cost(priors: Sequence[Any], position: Array, lower: Array, upper: Array) -> Array:
    """The priors' cost at their modes, from which a deviance is counted.

    Ours are zero there, but a user's may include any constant.
    """

    def least(prior: Any, value: Array, low: Array, high: Array) -> Array:
        def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, reach = carry
            cost, gradient, curvature = _terms(prior, x)
            newton = jnp.where(curvature > 0, jnp.abs(gradient / curvature), jnp.inf)
            move = jnp.minimum(newton, reach)
            trial = jnp.clip(x - jnp.sign(gradient) * move, low, high)
            better = _terms(prior, trial)[0] < cost
            return jnp.where(better, trial, x), jnp.where(better, 2 * move, move / 4)

        mode = jax.lax.fori_loop(0, _MODE_STEPS, step, (value, 1 + jnp.abs(value)))[0]
        return _terms(prior, mode)[0]

    each = zip(priors, position, lower, upper, strict=True)
    own = [x for x in each if not isinstance(x[0], Normal | LogNormal | None)]
    return sum((least(*x) for x in own), jnp.zeros_like(position[0]))
