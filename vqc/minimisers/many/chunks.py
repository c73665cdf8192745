"""The host's part: feeding the problems to the devices in chunks that fit the memory."""

import math
import mmap
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled, memory_of
from vqc._core.parallel.batches import DEVICE_ENTRIES
from vqc._core.parallel.devices import devices, on_cpu, one_each, placed
from vqc._core.parallel.threads import calls_at_once, device_memory, in_parallel, workers
from vqc._core.records import PyTree, replace, rows_of
from vqc.errors import InputError
from vqc.minimisers.many.blocks import InBlocks

_READ_AROUND = 2**22  # bytes: to map one page, the system may map those before it again
OfRows = Callable[[PyTree, PyTree, Array], PyTree]  # of what is shared, the rows, and their count


def chunk_and_block(count: int, entries: int, working: float = 0) -> tuple[int, int]:
    """The numbers of rows in a chunk and in a block, for `count` rows of so many `entries`.

    On a CPU, a block's working arrays fit the cache, and rows that pad a chunk cost nothing. On an
    accelerator a block is the whole chunk, and a small job's is rounded up to a power of 2.

    Args:
        working: The entries of a row's working arrays, if they differ.
    """

    def rows(room: int, each: float, most: int) -> int:
        return min(1 << max(int(room / each), 1).bit_length() - 1, most)

    if not on_cpu():
        doublings = math.ceil(math.log2(max(count / len(devices()), 16)))
        needed = 2 ** (doublings + (doublings % 2 and doublings < 14))  # padding a few costs little
        return (size := rows(DEVICE_ENTRIES, max(entries, working), min(needed, 2**20))), size
    size = rows(2**19, entries, 2**13)
    block = rows(2**14, working or entries, min(size, 2**7))
    if 32 <= block < size:
        block += 4  # arrays a multiple of 4 kB apart would compete for the same cache lines
    return size - size % block, block


def in_one_chunk(
    function: OfRows, shared: PyTree, rows: PyTree, block: int, wanted: Any = None
) -> PyTree:
    """`over_chunks` for traced rows. Only so many as are `wanted` need a result: by default all."""
    count = len(jax.tree.leaves(rows)[0])
    if count % block:
        rows = rows_of(rows, jnp.minimum(jnp.arange(count + -count % block), count - 1))
    found = function(shared, rows, jnp.int32(count if wanted is None else wanted))
    return rows_of(found, slice(count))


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
    share = min(size, max(-(-count // workers()), block))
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
