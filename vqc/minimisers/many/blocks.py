"""Solving a chunk of problems a block at a time, with the stragglers regrouped."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.layout import in_row_order
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, record, rows_of, static
from vqc.minimisers.status import Status

T = TypeVar("T")

_RUNNING = Status.RUNNING.value
_WIDE_STEPS = 3
_NARROWING = 16  # so many steps of a block so many times narrower cost one wide step


class Iteration:
    """An iterative method for many problems, as `Blocks.solve` runs it.

    Its state is a pytree of small arrays with the problems along their last axis. The first is
    each one's `status`.
    """

    def stepper(self, data: PyTree, rows: Array) -> Callable[[Any], Any]:
        """Return the function that advances the state of these rows of the data by one step."""
        raise NotImplementedError

    def effort(self, state: Any) -> Array | None:
        """Estimate each one's next step's cost, if they differ. Like ones then share a block."""
        return None


@record
class Blocks:
    """The blocks in which a chunk is worked through. Only its first `count` rows need a result."""

    count: Array | np.ndarray
    size: int = static()

    def map(self, function: Callable[..., PyTree], *rows: PyTree, axis: int = 0) -> PyTree:
        """Apply `function` to each block of the rows, and join the results along `axis`."""
        total, size = len(jax.tree.leaves(rows)[0]), self.size
        if total == size:
            return function(*rows)

        @jax.jit  # so that it is traced once
        def of_block(first: Array) -> PyTree:
            def cut(x: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(x, first, size, allow_negative_indices=False)

            return function(*jax.tree.map(cut, rows))

        def update(number: Array, whole: PyTree) -> PyTree:
            def put(into: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(into, part, number * size, axis)

            return jax.tree.map(put, whole, of_block(number * size))

        def blank(one: Any) -> Array:
            shape = list(one.shape)
            shape[axis] = total
            return jnp.zeros(shape, one.dtype)

        whole = jax.tree.map(blank, jax.eval_shape(of_block, jnp.int32(0)))
        return jax.lax.fori_loop(jnp.int32(0), (self.count + size - 1) // size, update, whole)

    def solve(self, iteration: Iteration, data: PyTree, first: T) -> T:
        """Step each problem from its `first` state until it ends, and return the last states."""
        return _solve(iteration, data, first, jnp.asarray(self.count), self.size)


def one_by_one(
    function: Callable[..., PyTree], rows: PyTree, wanted: Array, like: PyTree
) -> PyTree:
    """Apply `function` to each wanted row alone. Any other gets the result of the one before it.

    The result is `like` this, with the problems along its last axis.
    """

    def visit(last: PyTree, row: tuple[PyTree, Array]) -> tuple[PyTree, PyTree]:
        found = jax.lax.cond(row[1], lambda: function(*rows_of(row[0], None)), lambda: last)
        return found, rows_of(found, (..., 0))

    first = rows_of(like, (..., slice(1)))
    return transposed(jax.lax.scan(visit, first, (rows, wanted))[1], 0, -1)


def _solve(iteration: Iteration, data: PyTree, first: Any, count: Array, block: int) -> Any:
    """Run the problems to their ends, regrouping those that are still running.

    On a CPU, a block is stepped until half of it has ended. An accelerator takes a fixed number of
    steps between tests: a few with a whole block, and then more with a narrow one of stragglers.
    """
    total, (pack, unpack) = len(first.status), _packing(first)

    def running(table: Array) -> Array:
        return table[0] == _RUNNING

    def waiting(table: Array) -> Array:
        return running(table.T) & (jnp.arange(total) < count)

    def visit(table: Array, rows: Array, repeat: Callable[[Any, Array], Array]) -> Array:
        step = iteration.stepper(data, rows.astype("int32"))

        def stepped(own: Array) -> Array:
            return jnp.where(running(own)[None], pack(step(unpack(own))), own)

        # Left alone, XLA would transpose only the strides, and then vectorise nothing.
        own = in_row_order(repeat(stepped, in_row_order(taken(table, rows).T)).T)
        return table.at[rows].set(own, mode="promise_in_bounds", wrap_negative_indices=False)

    def while_most_run(stepped: Any, own: Array) -> Array:
        # By the median, because a sort stops XLA from making one slow kernel of the whole loop.
        return jax.lax.while_loop(lambda x: jnp.sort(running(x))[(block - 1) // 2], stepped, own)

    def visit_all(table: Array) -> Array:
        waits, effort = waiting(table), iteration.effort(unpack(table.T))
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
    """Take some rows, whose numbers need no checking."""
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def transposed(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def _packing(like: PyTree) -> tuple[Callable[[PyTree], Array], Callable[[Array], PyTree]]:
    """Return functions that pack a state into one table, with a column a problem, and unpack it.

    XLA moves one array far sooner than many. The state's whole numbers must be small enough to be
    exact as floats.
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
