"""Many small problems at once: in blocks, on every device, with the stragglers regrouped."""

import math
import mmap
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._arrays import is_traced
from vqc._batches import (
    DEVICE_ENTRIES,
    calls_at_once,
    device_memory,
    in_parallel,
    map_in_batches,
    round_size,
    workers,
)
from vqc._devices import devices, on_cpu, one_each, placed
from vqc._layout import in_row_order
from vqc._pytree import PyTree, compiled, memory_of, record, replace, rows_of, static
from vqc.errors import InputError
from vqc.minimisers.status import Status

_CACHED_ENTRIES = 2**15
_READ_AROUND = 2**22  # bytes: to map one page, the system may map those before it again
_RUNNING = Status.RUNNING.value

OfRows = Callable[[PyTree, PyTree, Array], PyTree]  # of what is shared, the rows, and their count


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


def solve(batch: Batch, data: PyTree, count: Array) -> Any:
    """The last state of the first `count` problems.

    A block is stepped until half of it has ended. Then those left in all blocks are regrouped.
    """
    first, block = batch.start(data, count), batch.block
    total, (pack, unpack) = len(first.status), _packing(first)
    uneven = batch.effort(first) is not None

    def running(table: Array) -> Array:
        return unpack(table).status == _RUNNING

    def waiting(table: Array) -> Array:
        return running(table.T) & (jnp.arange(total) < count)

    def mostly_running(table: Array) -> Array:
        # By the median, because a sort stops XLA from making one slow kernel of the whole loop.
        return jnp.sort(running(table))[(block - 1) // 2]

    def visit_all(table: Array) -> Array:
        waits = waiting(table)
        left = waits.sum(dtype="int32")
        if uneven:
            effort: Any = batch.effort(unpack(table.T))
            queue = jnp.argsort(jnp.where(waits, effort, 2**31 - 1))
        else:
            queue = jnp.flatnonzero(waits, size=total)

        def visit(number: Array, table: Array) -> Array:
            # The last block is filled up with repeats, which all come to the same end.
            rows = queue[jnp.minimum(number * block + jnp.arange(block, dtype="int32"), left - 1)]
            step = batch.stepper(data, rows.astype("int32"))

            def stepped(own: Array) -> Array:
                return jnp.where(running(own)[None], pack(step(unpack(own))), own)

            # Left alone, XLA would transpose only the strides, and then vectorise nothing.
            own = in_row_order(taken(table, rows).T)
            own = stepped(own) if uneven else jax.lax.while_loop(mostly_running, stepped, own)
            own = in_row_order(own.T)
            return table.at[rows].set(own, mode="promise_in_bounds", wrap_negative_indices=False)

        return jax.lax.fori_loop(jnp.int32(0), (left + block - 1) // block, visit, table)

    return unpack(jax.lax.while_loop(lambda x: waiting(x).any(), visit_all, pack(first).T).T)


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


def chunk_and_block(count: int, entries: int, work: float = 1) -> tuple[int, int]:
    """Numbers of rows of so many entries, whose working arrays are `work` times as large.

    On a CPU, a block fits the cache, and rows that pad a chunk cost nothing. On an accelerator a
    block is the whole of a small job, rounded up by powers of 4.
    """
    chunk, block = (2**19, 2**14) if on_cpu() else (DEVICE_ENTRIES // 4, DEVICE_ENTRIES // 32)
    needed = 4 ** math.ceil(math.log2(max(count / len(devices()), 16)) / 2)
    most = (2**13, 2**7) if on_cpu() else (min(needed, 2**16), min(needed, 2**13))
    rows = (max(1, int(x)) for x in (chunk / entries, block / entries / work))
    size, block = (min(1 << (x.bit_length() - 1), y) for x, y in zip(rows, most, strict=True))
    if on_cpu() and block >= 32:
        block += 4  # arrays a multiple of 4 kB apart would compete for the same cache lines
    return size - size % block, block


def in_one_chunk(function: OfRows, shared: PyTree, rows: PyTree, block: int) -> PyTree:
    """`over_chunks` for traced rows."""
    count = len(jax.tree.leaves(rows)[0])
    if count % block:
        rows = rows_of(rows, jnp.minimum(jnp.arange(count + -count % block), count - 1))
    return rows_of(function(shared, rows, jnp.int32(count)), slice(count))


@compiled
def _on_each_device(function: OfRows, shared: PyTree, *rows: Any) -> Any:
    return one_each(lambda *own: function(shared, *own), *rows)


def over_chunks(
    function: OfRows,
    shared: PyTree,
    rows: PyTree,
    size: int,
    block: int,
    dtype: Any = None,
    finish: Callable[[slice, PyTree], PyTree] = lambda _, result: result,
) -> PyTree:
    """`function(shared, chunk, count)` of rows on the host, with a result for each row.

    Every chunk is filled up to `size`, a multiple of `block`, so the number of rows never changes
    the compiled program. Only a few chunks are in memory at a time, and they are made smaller if
    the compiler finds that they would not fit. While one is solved, the next is sent.

    Args:
        dtype: For the numbers in the rows, which are converted a chunk at a time.
        finish: Makes the final result of some rows, on the host.
    """
    count, spread = len(jax.tree.leaves(rows)[0]), len(devices())
    shared, size, block, calls = _within_memory(function, shared, rows, size, block, dtype)
    share = min(size, max(-(-count // workers()), 4 * block))
    results: list[PyTree] = []
    lock = threading.Lock()

    def keep(index: slice, part: PyTree) -> None:
        with lock:
            if not results:
                results.append(jax.tree.map(lambda x: _empty((count, *x.shape[1:]), x.dtype), part))
        for whole, own in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[index] = own

    def run(first: int) -> None:
        firsts = first + share * np.arange(spread)
        counts = np.clip(count - firsts, 0, share).astype(np.int32)

        def chunks(rows: Any) -> Array:
            padded = _empty_chunks(rows, size, dtype)
            for chunk, low, own in zip(padded, firsts.tolist(), counts.tolist(), strict=True):
                low = min(low, count - 1)
                chunk[:own], chunk[own:] = (part := rows[low : low + own]), rows[low : low + 1]
                release_pages(part)
            return placed(padded)

        whole = jax.device_get(
            _on_each_device(function, shared, jax.tree.map(chunks, rows), counts)
        )
        for device, (low, own) in enumerate(zip(firsts, counts, strict=True)):
            if own:
                index = slice(low, low + own)
                keep(index, finish(index, rows_of(whole, (device, slice(own)))))

    in_parallel(run, range(0, count, share * spread), at_once=calls)
    return results[0]


def _within_memory(
    function: OfRows, shared: PyTree, rows: PyTree, size: int, block: int, dtype: Any
) -> tuple[PyTree, int, int, int]:
    """`shared`, `size`, `block` and the calls at once, cut to fit the compiled program's memory."""

    def is_blocked(part: Any) -> bool:
        return isinstance(part, InBlocks)

    def cut(part: Any) -> Any:
        return replace(part, block=block) if is_blocked(part) else part

    room, calls, counts = device_memory(), calls_at_once(), np.zeros(len(devices()), np.int32)
    while True:
        chunks = jax.tree.map(lambda x, size=size: placed(_empty_chunks(x, size, dtype)), rows)
        needed = max(memory_of(_on_each_device, function, shared, chunks, counts), 1)
        if calls * needed <= room or (size == 1 and needed <= room):
            return shared, size, block, int(min(calls, room / needed))
        if size == 1:
            raise InputError(
                f"One problem alone needs {needed / 1e9:,.1f} GB of memory, and "
                f"{room / 1e9:,.1f} GB is free. Give it fewer channels, bins or variables."
            )
        factor = 2 ** math.ceil(math.log2(calls * needed / max(room, 1)))
        block = max(block // factor, 1)
        size = max(size // factor // block, 1) * block
        shared = jax.tree.map(cut, shared, is_leaf=is_blocked)


def _empty_chunks(rows: Any, size: int, dtype: Any) -> np.ndarray:
    """One for each device."""
    kind = rows.dtype if dtype is None or rows.dtype == bool else dtype
    return _empty((len(devices()), size, *rows.shape[1:]), kind)


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Aligned to 64 bytes, so that JAX on a CPU takes it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    skip = -room.ctypes.data % 64
    return room[skip : skip + size].view(dtype).reshape(shape)


def release_pages(rows: Any) -> None:
    """Hand back the pages of a mapped file that have been read, or they would fill the memory."""
    owner = rows
    while isinstance(getattr(owner, "base", None), np.ndarray):
        owner = owner.base
    # Changes to a copy-on-write map are nowhere else.
    if getattr(owner, "mode", "c") == "c" or not hasattr(mmap, "MADV_DONTNEED") or not rows.size:
        return
    if isinstance(owner.base, mmap.mmap):
        origin = np.frombuffer(owner.base, np.uint8).ctypes.data
        low, high = (end - origin for end in np.lib.array_utils.byte_bounds(rows))
        low = max(0, low - low % mmap.PAGESIZE - _READ_AROUND)
        owner.base.madvise(mmap.MADV_DONTNEED, low, high - low)


@record
class _Each(InBlocks):
    function: Callable[[PyTree, PyTree], PyTree] = static()
    shared: PyTree
    block: int = static()


def _each_row(each: _Each, rows: PyTree, count: Array) -> PyTree:
    def of(index: Array) -> PyTree:
        if each.block == 1:  # alone, a problem takes only the branches it needs
            return rows_of(each.function(each.shared, rows_of(rows, index[0])), None)
        return jax.vmap(lambda row: each.function(each.shared, row))(rows_of(rows, index))

    return blockwise(of, len(jax.tree.leaves(rows)[0]), count, each.block)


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

    def solved(shared: PyTree, rows: PyTree) -> PyTree:
        # An array that is tied to one device could not be sent to the others.
        each = jax.tree.map(jax.device_get, _Each(function, shared, block))
        return over_chunks(_each_row, each, rows, size + -size % block, block)

    rows = jax.tree.map(np.asarray, rows)
    result = solved(hurried or shared, rows)
    if hurried and (late := result.status == Status.ITERATION_LIMIT.value).any():
        again = solved(shared, rows_of(rows, late))
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(again), strict=True):
            whole[late] = part
    return result


@compiled
def _mapped(function: Callable[..., PyTree], shared: PyTree, rows: PyTree, block: int) -> PyTree:
    if block == 1:
        return jax.lax.map(lambda row: function(shared, row), rows)
    return map_in_batches(lambda row: function(shared, row), rows, block)
