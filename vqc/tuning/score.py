"""Tuning for any score, such as an analysis's error at withheld stations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from vqc._pytree import PyTree, replace
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import Result, minimise
from vqc.minimisers.parameters import Space

_MARGIN = 1e-3  # how far inside its bounds a parameter starts, at least


def tune_score(
    score: Callable[..., Array],
    parameters: PyTree,
    *args: Any,
    minimiser: Minimiser | None = None,
    history: bool = False,
) -> Result:
    """Minimise `score(parameters, *args)`. The result's `state` holds the parameters.

    The score may call `vqc.analyse`, whose implicit derivative then gives the gradient by
    covariance and penalty parameters alike. Priors are subtracted from the score,
    so scale it to suit.

    Args:
        parameters: As for `vqc.tune`.
        minimiser: `LBFGS` by default, or `Optax(any optimiser)`.
    """
    space = Space(parameters)
    if not space.names:
        raise InputError("Every parameter is fixed, so there is nothing to tune.")
    has_lower, has_upper = np.isfinite(space.lower), np.isfinite(space.upper)
    lower, upper = np.where(has_lower, space.lower, 0), np.where(has_upper, space.upper, 0)
    kinds = [has_lower & has_upper, has_lower, has_upper]

    def natural(free: Array) -> Array:
        between = lower + (upper - lower) * jax.nn.sigmoid(free)
        bounded = [between, lower + jax.nn.softplus(free), upper - jax.nn.softplus(free)]
        return space.natural(jnp.select(kinds, bounded, free))

    def cost(free: Array, *args: Any) -> Array:
        values = natural(free)
        return score(space.tree(values), *args) - space.log_prior(values)

    gaps = [np.maximum(gap, _MARGIN) for gap in (space.start - lower, upper - space.start)]
    inverses = [logit(gaps[0] / (gaps[0] + gaps[1])), *(np.log(np.expm1(gap)) for gap in gaps)]
    start = jnp.asarray(np.select(kinds, inverses, space.start), float)
    minimiser = minimiser or LBFGS(tolerance=1e-4, max_iterations=200)
    result = minimise(cost, start, *args, minimiser=minimiser, history=history)
    return replace(result, state=space.tree(natural(result.state)))
