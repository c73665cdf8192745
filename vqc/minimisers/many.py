"""Many small problems at once: in blocks, on every device, with the stragglers regrouped."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._arrays import is_traced
from vqc._batches import DEVICE_ENTRIES, in_parallel, map_in_batches, round_size, workers
from vqc._devices import devices, on_cpu, one_each, placed
from vqc._pytree import PyTree, compiled, record, rows_of, static
from vqc.minimisers.status import Status

_CACHED_ENTRIES = 2**15
_RUNNING = Status.RUNNING.value


class Batch:
    """A kind of problem, as a pytree. Its methods work on one block of problems.

    Their `data` are a whole chunk's, with a row for each problem. Their state is a pytree with the
    problems along `axis`. It has each one's `row` in the data, and its `status`.
    """

    axis: ClassVar[int] = 0
    block: int  # problems whose working arrays fit in a CPU's cache together

    def start(self, data: PyTree, rows: Array) -> Any:
        raise NotImplementedError

    def step(self, data: PyTree, state: Any) -> Any:
        """Some work on those that are running."""
        raise NotImplementedError

    def order(self, state: Any, running: np.ndarray) -> np.ndarray:
        """So that problems which take equally long share a block."""
        return running


def _blockwise(batch: Batch, data: PyTree, state: Any, count: Array) -> Any:
    """Step the first `count` problems or, with no state, start them. A GPU takes one block."""
    total, axis = len(jax.tree.leaves(data)[0]), batch.axis
    size = batch.block if on_cpu() else total

    def block(first: Array) -> Any:
        if state is None:
            return batch.start(data, first + jnp.arange(size, dtype="int32"))
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size, axis), state)
        return batch.step(data, own)

    def update(number: Array, whole: Any) -> Any:
        def put(into: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(into, part, number * size, axis)

        return jax.tree.map(put, whole, block(number * size))

    def blank(one: Any) -> Array:
        return jnp.zeros(one.shape, one.dtype).repeat(total // size, axis)

    whole = state or jax.tree.map(blank, jax.eval_shape(block, jnp.int32(0)))
    return jax.lax.fori_loop(jnp.int32(0), (count + size - 1) // size, update, whole)


@compiled
def _on_each_device(batch: Batch, *rows: Any) -> Any:
    return one_each(lambda *own: _blockwise(batch, *own), *rows)


@compiled
def solve_traced(batch: Batch, data: Array) -> Any:
    """As one program, in which a block waits for its slowest problem."""
    count, padded = jnp.int32(len(data)), jnp.pad(data, ((0, -len(data) % batch.block), (0, 0)))
    state = jax.lax.while_loop(
        lambda state: jnp.any(state.status == _RUNNING),
        lambda state: _blockwise(batch, padded, state, count),
        _blockwise(batch, padded, None, count),
    )
    return jax.tree.map(lambda x: jax.lax.slice_in_dim(x, 0, len(data), axis=batch.axis), state)


def solve_on_host(
    batch: Batch, data: PyTree, size: int, finish: Callable[[slice, Any], PyTree], dtype: Any = None
) -> PyTree:
    """In chunks of `size`, a multiple of the block. After each step the rest are regrouped.

    Args:
        finish: Makes the result, with a row for each problem, from some rows and their last state.
        dtype: For the data, which are converted a chunk at a time.
    """
    count, spread = len(jax.tree.leaves(data)[0]), len(devices())
    share = min(size, max(-(-count // workers()), 4 * batch.block))

    def run(first: int) -> list[PyTree]:
        firsts = first + share * np.arange(spread)
        counts = np.clip(count - firsts, 0, share).astype(np.int32)

        def chunks(rows: np.ndarray) -> Array:
            padded = np.empty((spread, size, *rows.shape[1:]), dtype or rows.dtype)
            for chunk, low, own in zip(padded, firsts, counts, strict=True):
                chunk[:own], chunk[own:] = rows[low : low + own], rows[min(int(low), count - 1)]
            return placed(padded)

        ended = zip(
            _solve_chunks(batch, jax.tree.map(chunks, data), counts), firsts, counts, strict=True
        )
        return [finish(slice(low, low + own), state) for state, low, own in ended if own]

    parts = in_parallel(run, range(0, count, share * spread))
    return jax.tree.map(lambda *x: np.concatenate(x), *(each for own in parts for each in own))


def _solve_chunks(batch: Batch, data: PyTree, counts: np.ndarray) -> list[Any]:
    """One chunk on each device."""

    def at(index: Any) -> tuple[Any, ...]:
        return (index,) if batch.axis == 0 else (..., index)

    def advance(state: Any, counts: np.ndarray) -> list[Any]:
        whole = jax.tree.map(np.asarray, _on_each_device(batch, data, state, counts))
        return [rows_of(whole, number) for number in range(len(counts))]

    def at_the_front(*parts: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(parts), *parts[0].shape), parts[0].dtype)
        for front, part, index in zip(whole, parts, running, strict=True):
            front[at(slice(len(index)))] = part.take(index, batch.axis)
        return whole

    states = advance(None, counts)
    pairs = zip(states, counts, strict=True)
    results = [jax.tree.map(np.copy, rows_of(state, at(slice(own)))) for state, own in pairs]
    while True:
        pairs = zip(states, counts, strict=True)
        running = [batch.order(s, np.flatnonzero(s.status[:own] == _RUNNING)) for s, own in pairs]
        if not (counts := np.array([len(index) for index in running], np.int32)).any():
            return results
        states = advance(jax.tree.map(at_the_front, *states), counts)
        for result, state, own in zip(results, states, counts, strict=True):
            ended = np.flatnonzero(state.status[:own] != _RUNNING)
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(state), strict=True):
                whole[at(state.row[ended])] = part.take(ended, batch.axis)


class _Attempt(NamedTuple):
    row: Array
    status: Array
    result: PyTree


@record
class _Each(Batch):
    """Any function of one row. If there is a `hurried` way, that is tried first."""

    function: Callable[[PyTree, PyTree], PyTree] = static()
    shared: PyTree
    hurried: PyTree
    block: int = static()

    def start(self, data: PyTree, rows: Array) -> _Attempt:
        result = self.of(self.hurried or self.shared, rows_of(data, rows))
        unfinished = self.hurried is not None and result.status == Status.ITERATION_LIMIT.value
        return _Attempt(rows, jnp.where(unfinished, _RUNNING, 0 * rows), result)

    def step(self, data: PyTree, state: _Attempt) -> _Attempt:
        return _Attempt(state.row, 0 * state.row, self.of(self.shared, rows_of(data, state.row)))

    def of(self, shared: PyTree, rows: PyTree) -> PyTree:
        if len(jax.tree.leaves(rows)[0]) == 1:  # alone, a problem takes only the branches it needs
            return rows_of(self.function(shared, rows_of(rows, 0)), None)
        return jax.vmap(lambda row: self.function(shared, row))(rows)


def over_rows(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    rows: PyTree,
    entries: int,
    hurried: PyTree = None,
) -> PyTree:
    """`function(shared, row)` for each row, whose working arrays have about so many `entries`.

    `hurried` is `shared` with an early limit on the iterations. It is tried first, so that a block
    does not wait for a straggler; those that reach the limit are then solved again together.
    """
    count = len(jax.tree.leaves(rows)[0])
    most, share = (
        max(1, (_CACHED_ENTRIES if on_cpu() else DEVICE_ENTRIES) // entries),
        -(-count // workers()),
    )
    size = min(round_size(share) if share > 16 else share, max(most, 256))
    block = min(most, size)
    # A user's function may close over a tracer. The trace is kept, so asking costs little.
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), rows)
    traced = is_traced((shared, rows))
    if traced or is_traced(
        jax.make_jaxpr(lambda row: function(hurried or shared, row))(like).consts
    ):
        return _mapped(function, shared, rows, most)
    # An array that is tied to one device could not be sent to the others.
    batch = jax.tree.map(jax.device_get, _Each(function, shared, hurried, block))
    rows = jax.tree.map(np.asarray, rows)
    return solve_on_host(batch, rows, size + -size % block, lambda _, state: state.result)


@compiled
def _mapped(function: Callable[..., PyTree], shared: PyTree, rows: PyTree, block: int) -> PyTree:
    if block == 1:
        return jax.lax.map(lambda row: function(shared, row), rows)
    return map_in_batches(lambda row: function(shared, row), rows, block)
