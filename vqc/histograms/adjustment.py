"""The bias that fitting each histogram's own parameters puts into the shared ones' gradient.

It is small for one histogram. But it adds up over a batch, while the standard error falls (Neyman
and Scott 1948). Taking it away gives an adjusted profile likelihood (McCullagh and Tibshirani
1990).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc.histograms.parameters import prior_terms
from vqc.histograms.problem import Curve
from vqc.minimisers.many.small_systems import diagonal, plus_diagonal, sweep

_UNSEEN = 0.3  # counts, which a whole histogram could well hold and not show


def adjusted_share(histograms: Array) -> Array:
    """Return the share of the bias to remove. One histogram's is left, as in a fit of its own."""
    return 1 - 1 / jnp.maximum(histograms, 1)


class Adjustment(NamedTuple):
    """What to add to each fit's part of the shared parameters' gradient, and of their matrix."""

    gradient: Array
    matrix: Array


def adjustment(curve: Curve, at_bound: Array) -> Adjustment:
    """Return each fit's adjustment, with the histograms along the last axis.

        gradient = Σ u (μ − n − c / 2) / variance − the plain gradient,   c = trace(C ∂²μ)

    u is the slope of μ by a shared parameter while the own ones follow it, even past their bounds:
    a floor that is held at zero in half the histograms would otherwise be too high on average. C is
    the own parameters' covariance, so c / 2 is the bias that their scatter gives μ.
    """
    layout, starts = curve.problem.layout, curve.rows.starts
    shared, position = np.array(layout.shared), jnp.stack(curve.position)
    jacobian, weight = curve.jacobian(), (plain := curve.information())
    if curve.problem.takes_counts:  # a floor that was fitted as zero is not known to be zero
        weight = 1 / (curve.expected()[0] + _UNSEEN / curve.rows.scaling.bins[:, None])
    _, pull, curvature = prior_terms(layout.own_priors(starts), curve.position)
    own = (starts.lower < starts.upper).T & ~shared[:, None]
    fisher = plus_diagonal(jacobian.gram(weight), jnp.abs(curvature))
    found, bounded = sweep(fisher, own), sweep(fisher, own & ~at_bound)
    covariance = found.inverse()

    def add_term(total: Array, number: Any) -> tuple[Array, None]:
        def slope(at: Array) -> Array:
            return jax.jvp(lambda x: curve.scaled(*x), (at,), (covariance[number],))[1]

        unit = jnp.zeros_like(position).at[number].set(1)
        return total + jax.jvp(slope, (position,), (unit,))[1], None

    bend = jax.lax.scan(add_term, jnp.zeros_like(curve.value), np.flatnonzero(~shared))[0]
    change = jacobian.project(-weight * bend / 2)
    misfit = curve.value - curve.counts
    pressure = jacobian.project(weight * misfit) + pull
    response = jnp.where(found.swept[:, None], found.matrix[:, shared], 0)
    # Beyond the gradient's own sd, the expansion for the scatter means nothing.
    reach = jnp.sqrt(jnp.maximum(diagonal(found.matrix)[shared], jnp.finfo(change.dtype).tiny))
    change = jnp.clip(change[shared] - (response * change[:, None]).sum(0), -reach, reach)
    change += (pressure - jacobian.project(plain * misfit))[shared]
    change -= (response * pressure[:, None]).sum(0)
    lost = (found.matrix - bounded.matrix)[shared][:, shared]
    finite = jnp.isfinite(change + reach).all(0)
    return Adjustment(jnp.where(finite[None], change, 0), jnp.where(finite[None, None], lost, 0))
