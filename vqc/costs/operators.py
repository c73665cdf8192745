"""Observation operators given as data rather than as functions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._arrays import concrete, finite
from vqc._pytree import PyTree, as_callable, record, static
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

    def __call__(self, state: PyTree) -> Array:
        x = ravel_pytree(state)[0]
        if self.matrix.shape[1] != x.size:
            raise InputError(
                f"The operator has {self.matrix.shape[1]} columns; the state, {x.size} values."
            )
        return self.matrix @ x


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
    if array.ndim != 1 or not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError("The operator must be a function, a matrix, integer indices or None.")
    if known is None or not known.size:
        return Select(jnp.asarray(array), distinct=False)
    distinct = known.min() >= 0 and len(np.unique(known)) == len(known)
    return Select(jnp.asarray(known), bool(distinct))
