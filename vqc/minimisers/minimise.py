"""Minimise any function of any pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._arrays import as_float, note_precision
from vqc._pytree import PyTree, compiled, record
from vqc.errors import InputError
from vqc.minimisers.base import History, Minimiser, Objective
from vqc.minimisers.driver import descend
from vqc.minimisers.implicit import differentiable_solution
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.status import Outcome


@record
class Result(Outcome):
    """The end of a minimisation: the `state` reached, and the `cost` there."""

    state: PyTree
    cost: Array
    status: Array
    iterations: Array
    history: History | None


def minimise(
    function: Callable[..., Array],
    x0: PyTree,
    *args: Any,
    minimiser: Minimiser | None = None,
    history: bool = False,
) -> Result:
    """Find a local minimum of `function(state, *args)`, starting from `x0`.

    The result is differentiable with respect to `args` and to whatever `function` closes over.
    As under `jax.jit`, the function must be pure; pass data through `args`, and new data of the
    same shape will not recompile.

    Args:
        minimiser: `LBFGS()` (the default), `CG()`, `Newton()` or `Optax(optimiser)`.
        history: Keep the cost and the gradient's norm at each iteration.

    >>> result = minimise(lambda x, centre: (x - centre) ** 2, 0.0, 3.0)
    >>> round(float(result.state), 4), bool(result.converged)
    (3.0, True)
    """
    x0 = jax.tree.map(lambda leaf: as_float(leaf, "x0"), x0)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise InputError("x0 is empty, so there is nothing to minimise.")
    for leaf in jax.tree.leaves(args):
        note_precision(leaf)
    return _minimise(function, x0, args, require_minimiser(minimiser or LBFGS()), history)


def require_minimiser(minimiser: Any) -> Minimiser:
    if not isinstance(minimiser, Minimiser):
        raise InputError(
            f"minimiser must be vqc.LBFGS(), vqc.CG(), vqc.Newton() or vqc.Optax(optimiser), "
            f"not {minimiser!r:.60}."
        )
    return minimiser


@compiled
def _minimise(
    function: Callable[..., Array],
    x0: PyTree,
    args: tuple[Any, ...],
    minimiser: Minimiser,
    history: bool,
) -> Result:
    start, unravel = ravel_pytree(x0)

    def flat(position: Array) -> Array:
        cost = jnp.asarray(function(unravel(position), *args))
        if cost.size != 1:
            raise InputError(f"The function must return one number, not shape {cost.shape}.")
        return cost.reshape(())

    objective = Objective(flat, unravel)
    descent = descend(minimiser, lambda _: objective, start, history)
    solution = differentiable_solution(minimiser, objective, descent)
    log = descent.log
    cost = objective(solution)
    return Result(unravel(solution), cost, descent.status, log.iterations, log.history)
