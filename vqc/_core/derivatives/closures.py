"""What a derivative rule needs to know of a function: its closure, and whether it is affine."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from vqc._core.arrays import is_traced


def hoisted(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., list[Any]], list[Any]]:
    """Return a function of its closure's traced values and then `args`, and those values.

    Unlike `jax.closure_convert`, it takes out integers and flags too. It returns a flat list.
    """
    closed = jax.make_jaxpr(lambda *own: function(*own))(*args)
    jaxpr, fixed = closed.jaxpr, [None if is_traced(each) else each for each in closed.consts]

    def pure(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        constants = [next(given) if each is None else each for each in fixed]
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*given)

    return pure, [each for each in closed.consts if is_traced(each)]


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether its derivative is the same everywhere. False too if it has none."""

    def adjoint(x: Any) -> Any:
        values, pull = jax.vjp(function, x)
        return pull(jax.tree.map(lambda value: jax.numpy.ones(value.shape, value.dtype), values))

    # vmap accepts out_axes=None only for an output that does not depend on the input.
    try:
        jax.eval_shape(jax.vmap(adjoint, out_axes=None), jax.tree.map(lambda leaf: leaf[None], x))
    except ValueError:
        return False
    return True
