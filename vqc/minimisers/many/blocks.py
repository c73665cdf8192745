"""The device's part: problems solved a block at a time, with the stragglers regrouped."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.layout import in_row_order
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, rows_of
from vqc.minimisers.status import Status

_RUNNING = Status.RUNNING.value
_WIDE_STEPS = 3
_NARROWING = 16  # so many steps of a block so many times narrower cost one wide step


class InBlocks:
    """A record whose `block` is how many problems are worked on together."""

    block: int


class Batch(InBlocks):
    """A kind of problem, as a pytree.

    Its `data` are a whole chunk's, with a row for each problem. Its state is a pytree of small
    arrays with the problems along their last axis, and has each one's `status`.
    """

    def start(self, data: PyTree, count: Array) -> Any:
        """The state of the whole chunk, of which the first `count` matter."""
        raise NotImplementedError

    def stepper(self, data: PyTree, rows: Array) -> Callable[[Any], Any]:
        """For one block, the function that takes its state a step further."""
        raise NotImplementedError

    def effort(self, state: Any) -> Array | None:
        """If steps differ in cost, what each one's next will take. Like then share a block."""
        return None


def blockwise(
    function: Callable[[Array], PyTree], total: int, count: Array, block: int, axis: int = 0
) -> PyTree:
    """`function(row numbers)` for the blocks that hold the first `count` rows; zeros after."""
    if total == block:
        return function(jnp.arange(block, dtype="int32"))
    function = jax.jit(function)  # so that it is traced once

    def rows(number: Array) -> Array:
        return number * block + jnp.arange(block, dtype="int32")

    def update(number: Array, whole: PyTree) -> PyTree:
        def put(into: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(into, part, number * block, axis)

        return jax.tree.map(put, whole, function(rows(number)))

    def blank(one: Any) -> Array:
        shape = list(one.shape)
        shape[axis] = total
        return jnp.zeros(shape, one.dtype)

    whole = jax.tree.map(blank, jax.eval_shape(function, rows(jnp.int32(0))))
    return jax.lax.fori_loop(jnp.int32(0), (count + block - 1) // block, update, whole)


def one_by_one(
    function: Callable[..., PyTree], rows: PyTree, wanted: Array, like: PyTree
) -> PyTree:
    """`function(*rows)` of each wanted row alone. Any other gets the result of the one before it.

    The result is `like` this, with the problems along its last axis.
    """

    def visit(last: PyTree, row: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        found = jax.lax.cond(row[1], lambda: function(*rows_of(row[0], None)), lambda: last)
        return found, rows_of(found, (..., 0))

    first = rows_of(like, (..., slice(1)))
    return transposed(jax.lax.scan(visit, first, (rows, wanted))[1], 0, -1)


def solve(batch: Batch, data: PyTree, count: Array) -> Any:
    """The last state of the first `count` problems. Those still running are regrouped as they go.

    On a CPU, a block is stepped until half of it has ended. An accelerator takes a fixed number of
    steps between tests: a few with a whole block, and then more with a narrow one of stragglers.
    """
    first, block = batch.start(data, count), batch.block
    total, (pack, unpack) = len(first.status), _packing(first)

    def running(table: Array) -> Array:
        return unpack(table).status == _RUNNING

    def waiting(table: Array) -> Array:
        return running(table.T) & (jnp.arange(total) < count)

    def visit(table: Array, rows: Array, repeat: Callable[[Any, Array], Array]) -> Array:
        step = batch.stepper(data, rows.astype("int32"))

        def stepped(own: Array) -> Array:
            return jnp.where(running(own)[None], pack(step(unpack(own))), own)

        # Left alone, XLA would transpose only the strides, and then vectorise nothing.
        own = in_row_order(repeat(stepped, in_row_order(taken(table, rows).T)).T)
        return table.at[rows].set(own, mode="promise_in_bounds", wrap_negative_indices=False)

    def while_most_run(stepped: Any, own: Array) -> Array:
        # By the median, because a sort stops XLA from making one slow kernel of the whole loop.
        return jax.lax.while_loop(lambda x: jnp.sort(running(x))[(block - 1) // 2], stepped, own)

    def visit_all(table: Array) -> Array:
        waits, effort = waiting(table), batch.effort(unpack(table.T))
        left, repeat = waits.sum(dtype="int32"), while_most_run if effort is None else operator.call
        if effort is None:
            queue = jnp.flatnonzero(waits, size=total)
        else:
            queue = jnp.argsort(jnp.where(waits, effort, 2**31 - 1))

        def visit_block(number: Array, table: Array) -> Array:
            # The last block is filled up with repeats, which all come to the same end.
            places = jnp.minimum(number * block + jnp.arange(block, dtype="int32"), left - 1)
            return visit(table, queue[places], repeat)

        return jax.lax.fori_loop(jnp.int32(0), (left + block - 1) // block, visit_block, table)

    def in_rounds(table: Array, width: int, steps: int, left: int) -> Array:
        def repeat(stepped: Any, own: Array) -> Array:
            return jax.lax.fori_loop(0, steps, lambda _, x: stepped(x), own)

        def visit_first(table: Array) -> Array:
            return visit(table, jnp.argsort(~waiting(table))[:width], repeat)

        return jax.lax.while_loop(lambda x: waiting(x).sum() > left, visit_first, table)

    table = pack(first).T
    if on_cpu():
        return unpack(jax.lax.while_loop(lambda x: waiting(x).any(), visit_all, table).T)
    narrow = max(block // _NARROWING, min(block, _NARROWING))
    if narrow < total:
        table = in_rounds(table, block, _WIDE_STEPS, narrow)
    return unpack(in_rounds(table, narrow, _NARROWING, 0).T)


def taken(tree: PyTree, rows: Array) -> PyTree:
    """`rows_of`, for row numbers that need no checking."""
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def transposed(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def _packing(like: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
    """A state as one table with a column for each problem, which XLA moves far sooner than many.

    Its whole numbers must be small enough to be exact as floats.
    """
    leaves, structure = jax.tree.flatten(like)
    dtype, ends = (
        jnp.result_type(*leaves),
        np.cumsum([0, *(math.prod(x.shape[:-1]) for x in leaves)]),
    )

    def pack(state: PyTree) -> Array:
        parts = [x.reshape(-1, x.shape[-1]).astype(dtype) for x in jax.tree.leaves(state)]
        return jnp.concatenate(parts)

    def unpack(table: Array) -> PyTree:
        parts = (
            table[low:high].reshape(*x.shape[:-1], -1).astype(x.dtype)
            for x, low, high in zip(leaves, ends, ends[1:], strict=False)
        )
        return jax.tree.unflatten(structure, parts)

    return pack, unpack
