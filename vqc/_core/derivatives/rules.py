"""Derivative rules of our own that still hold for second derivatives inside a loop.

When JAX 0.9 takes the gradient of a scan, it forgets any `custom_jvp` there. A Hessian through
cycles would then silently treat each analysis as a constant. JAX cannot look inside a primitive, so
the rule is kept in one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from vqc._core.arrays import is_traced, precise

_sealed = Primitive("with_own_derivative")
_sealed.multiple_results = True


class custom_jvp:
    """As `jax.custom_jvp`. The rule must get the result by calling the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = jax.custom_jvp(precise(function))
        functools.update_wrapper(self, function, updated=())

    def defjvp(self, rule: Callable[..., Any]) -> Any:
        return self.function.defjvp(precise(rule))

    def __call__(self, *args: Any) -> Any:
        return _call(self.function, *args) if is_traced(args) else self.function(*args)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    program, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*args)
    results = _sealed.bind(*jax.tree.leaves(args), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*operands: Array, program: Any) -> list[Array]:
    return jaxpr_as_fun(program)(*operands)


def _tangents(operands: Sequence[Array], changes: Sequence[Any], program: Any) -> tuple:
    moves = {i: change for i, change in enumerate(changes) if not isinstance(change, ad.Zero)}

    def moved(own: dict[int, Array]) -> list[Array]:
        return jaxpr_as_fun(program)(*(own.get(i, x) for i, x in enumerate(operands)))

    results, tangents = jax.jvp(moved, ({i: operands[i] for i in moves},), (moves,))
    return results, [
        each if jnp.issubdtype(each.dtype, jnp.inexact) else ad.Zero(jax.typeof(each))
        for each in tangents
    ]


def _batched(operands: Sequence[Array], axes: Sequence[Any], program: Any) -> tuple:
    results = _call(jax.vmap(jaxpr_as_fun(program), tuple(axes)), *operands)
    return results, [0] * len(results)


_sealed.def_impl(_evaluate)
# Newer JAX expands its high-level primitives before it compiles, and the program may hold some.
_sealed.to_lojax = _evaluate  # type: ignore[method-assign, unused-ignore]
_sealed.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
ad.primitive_jvps[_sealed] = _tangents
batching.primitive_batchers[_sealed] = _batched
mlir.register_lowering(_sealed, mlir.lower_fun(_evaluate, multiple_results=True))
