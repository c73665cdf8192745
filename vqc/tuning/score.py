"""Tuning for any score, such as an analysis's error at withheld stations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from vqc._pytree import PyTree, compiled, replace
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.levenberg_marquardt import LevenbergMarquardt
from vqc.minimisers.minimise import Result, minimum_of, objective_for, require_minimiser
from vqc.minimisers.parameters import Space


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
    space = Space.of(parameters, jnp.result_type(float))
    if not space.names:
        raise InputError("Every parameter is fixed, so there is nothing to tune.")
    minimiser = require_minimiser(minimiser or LBFGS(tolerance=1e-4, max_iterations=200))
    if isinstance(minimiser, LevenbergMarquardt):
        raise InputError("A score is one number. To fit residuals, use vqc.minimise.")
    return _tune_score(score, space, args, minimiser, history)


@compiled
def _tune_score(
    score: Callable[..., Array], space: Space, args: Any, minimiser: Minimiser, history: bool
) -> Result:
    def cost(x: Array) -> Array:
        return score(space.parameters(x), *args) - space.log_prior(x)

    objective = objective_for(minimiser, cost, space.start)
    objective = replace(objective, box=space.box(minimiser.bounds), least_size=space.logs)
    result = minimum_of(objective, space.start, minimiser, history)
    return replace(result, state=space.parameters(result.state))
