"""Observation operators given as data rather than as functions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import concrete, is_traced, is_tracing, on_device, precise
from vqc._core.checks import finite
from vqc._core.compiling.outlines import is_ours
from vqc._core.compiling.programs import Program
from vqc._core.compiling.proxies import Proxy
from vqc._core.derivatives.adjoints import differentiable
from vqc._core.records import PyTree, as_callable, record, static
from vqc.errors import InputError

Operator = Callable[[PyTree], Array]


@record
class Select:
    """Observes entries of the flattened state; all of them if `indices` is None."""

    indices: Array | None
    distinct: bool = static(default=True)  # known to be, which allows a better preconditioner

    def __call__(self, state: PyTree) -> Array:
        x = ravel_pytree(state)[0]
        if self.indices is None:
            return x
        self.check(x.size)
        return x.at[self.indices].get(mode="fill", fill_value=jnp.nan)

    def check(self, size: int) -> None:
        known = None if self.indices is None else concrete(self.indices)
        if known is not None and (outside := known[(known >= size) | (known < -size)]).size:
            raise InputError(f"Index {outside[0]} is observed, but the state has {size} values.")


@record
class Matrix:
    matrix: Array

    @precise
    def __call__(self, state: PyTree) -> Array:
        x = ravel_pytree(state)[0]
        self.check(x.size)
        return self.matrix @ x

    def check(self, size: int) -> None:
        if self.matrix.shape[1] != size:
            raise InputError(
                f"The operator has {self.matrix.shape[1]} columns; the state, {size} values."
            )


@record
class AtPlaces:
    """`function(state, place)`, for each place along the first axis."""

    function: Callable[[PyTree, Array], Array]
    places: Any

    def __call__(self, state: PyTree) -> Array:
        return jax.vmap(lambda place: observed(self.function, state, place))(self.places)


@precise
def observed(operator: Any, state: PyTree, *place: Array) -> Array:
    """Apply an operator. A user's own is checked, and given any derivative that it lacks."""
    is_users = isinstance(operator, Program | Proxy) or not is_ours(type(operator))
    if is_users and is_tracing():
        operator = differentiable(operator, "The operator", state, *place)
    return jnp.asarray(operator(state, *place))


def rehearse(operator: Any, state: PyTree, axes: int = 1) -> None:
    """Call a `BlackBox` operator on a real state, so that it learns the shape of its result.

    `axes` is the number of leading axes that list the operator's places, if it has any.
    """
    function = operator.function if isinstance(operator, AtPlaces) else operator
    if hasattr(function, "_rehearsed") and not is_traced((operator, state)):
        if function is operator:
            function._rehearsed(state)
        elif operator.places.size:
            function._rehearsed(state, np.asarray(operator.places)[(0,) * axes])


def shapes_agree(predicted: tuple[int, ...], values: tuple[int, ...]) -> bool:
    """Compare shapes. Either may be flattened, and axes of length 1 do not matter."""
    squeezed = [[n for n in shape if n != 1] for shape in (predicted, values)]
    rest = len(values) - 1
    flattened = bool(values) and (*predicted[:rest], math.prod(predicted[rest:])) == values
    return squeezed[0] == squeezed[1] or flattened or predicted == (math.prod(values),)


def as_operator(operator: Any) -> Operator:
    """A callable pytree, from a function, a matrix, a vector of indices or None."""
    if operator is None:
        return Select(None)
    if callable(operator):
        return as_callable(operator, "The operator")
    known = concrete(operator)
    array = operator if known is None else known
    if array.ndim == 2:
        return Matrix(finite(operator, "The operator"))
    if known is not None and known.shape == (0,):
        array = known = known.astype(int)
    if array.dtype == bool:
        raise InputError("The operator is a mask. Give its indices: np.flatnonzero(mask).")
    if array.ndim != 1 or not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError("The operator must be a function, a matrix, integer indices or None.")
    if known is None or not known.size:
        return Select(jnp.asarray(array), distinct=False)
    distinct = known.min() >= 0 and len(np.unique(known)) == len(known)
    return Select(on_device(known.copy()), bool(distinct))
