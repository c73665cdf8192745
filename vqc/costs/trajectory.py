"""A model's states at chosen steps, as one loop that can be differentiated in bounded memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._pytree import PyTree
from vqc.errors import InputError

Step = Callable[[PyTree], PyTree]

_STORED_VALUES = 2**12  # state × steps, beyond which the adjoint recomputes instead of storing
_LONGEST_STRETCH = 16  # steps whose states the adjoint may hold at once, with no second level


def states_at(
    step: Step,
    start: PyTree,
    kept: Sequence[int],
    errors: PyTree = None,
    error_interval: int = 1,
    checkpoint: bool | None = None,
) -> PyTree:
    """The states after each of the rising numbers of steps in `kept`, along a new first axis.

    Row k of `errors` is added after each step of the kth run of `error_interval` steps.

    With `checkpoint`, the adjoint stores the states kept and about 2√n more for n steps between
    them, and recomputes the rest.
    """
    gaps = np.diff(kept, prepend=0)
    longest = int(gaps.max())
    if checkpoint is None:
        checkpoint = sum(leaf.size for leaf in jax.tree.leaves(start)) * kept[-1] > _STORED_VALUES
    stretches = math.isqrt(longest) if checkpoint and longest > _LONGEST_STRETCH else 1
    length = -(-longest // stretches)
    regular = np.all(gaps == stretches * length)

    def advance(state: PyTree, number: Array) -> PyTree:
        after = _like(state, step(state))
        if errors is None:
            return after
        return jax.tree.map(
            lambda x, e: x + e[number // error_interval].astype(x.dtype), after, errors
        )

    def leg(state: PyTree, ends: tuple[Any, Any]) -> PyTree:
        def one(state: PyTree, number: Array) -> PyTree:
            if regular:
                return advance(state, number)
            return jax.lax.cond(number < ends[1], advance, lambda x, _: x, state, number)

        def stretch(state: PyTree, first: Array) -> PyTree:
            return _repeat(one, state, first, 1, length, checkpoint)

        return _repeat(stretch, state, ends[0], length, stretches, stretches > 1)

    if len(kept) == 1:
        return jax.tree.map(lambda x: x[None], leg(start, (jnp.int32(0), jnp.int32(kept[0]))))
    if stretches > 1:
        leg = jax.checkpoint(leg, prevent_cse=False)
    ends = np.asarray(kept, np.int32)
    return jax.lax.scan(
        lambda state, ends: (leg(state, ends),) * 2, start, (ends - gaps.astype(np.int32), ends)
    )[1]


def _repeat(
    body: Callable[[PyTree, Array], PyTree],
    state: PyTree,
    first: Array,
    stride: int,
    count: int,
    recompute: bool,
) -> PyTree:
    if recompute:
        body = jax.checkpoint(body, prevent_cse=False)
    if count <= 1:
        return body(state, first) if count else state
    numbers = first + stride * jnp.arange(count, dtype=jnp.int32)
    return jax.lax.scan(lambda state, number: (body(state, number), None), state, numbers)[0]


def _like(before: PyTree, after: Any) -> PyTree:
    shapes = [jax.tree.map(jnp.shape, state) for state in (before, after)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"A model's step must return a state like the one it is given, but turned shape "
            f"{shapes[0]} into {shapes[1]}."
        )
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), before, after)
