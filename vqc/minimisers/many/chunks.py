"""Sending many problems to the devices, in chunks that fit the memory.

The last chunk is padded here with copies of a row, so that no method need know of padding.
"""

import math
import mmap
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.compiling.calls import memo
from vqc._core.compiling.jit import compiled, memory_of
from vqc._core.compiling.outlines import Outline
from vqc._core.parallel.batches import DEVICE_ENTRIES
from vqc._core.parallel.devices import devices, on_cpu, one_each, placed
from vqc._core.parallel.threads import calls_at_once, device_memory, in_parallel, workers
from vqc._core.progress import Progress
from vqc._core.records import PyTree, rows_of
from vqc.errors import InputError
from vqc.minimisers.many.blocks import Blocks

_READ_AROUND = 2**22  # bytes: to map one page, the system may map those before it again
OfRows = Callable[[Blocks, Any, Any], Any]  # of the blocks, what is shared, and the rows


class Footprint(NamedTuple):
    """How much room one problem takes, in numbers."""

    entries: int  # of its data
    working: float  # of its largest working array
    least_block: int = 1  # a narrower block would not vectorise, so problems then go singly


@dataclass(frozen=True)
class RowView:
    """An array whose rows are fetched only when indexed, so it may be larger than the memory."""

    fetch: Callable[[Any], np.ndarray]  # given a slice, or row numbers
    shape: tuple[int, ...]
    dtype: np.dtype  # to which the rows are converted as they are sent

    @classmethod
    def of(cls, values: np.ndarray, batch: tuple[int, ...]) -> "RowView":
        """View an array's leading axes as one."""
        shape = math.prod(batch), *values.shape[len(batch) :]
        flat = values.reshape(shape) if len(batch) < 2 or values.flags.c_contiguous else None

        def fetch(rows: Any) -> np.ndarray:
            if flat is None:  # reshaping would have copied the whole array
                index = np.arange(*rows.indices(shape[0])) if isinstance(rows, slice) else rows
                return values[np.unravel_index(index, batch)]
            part = flat[rows]
            if not isinstance(rows, slice) and len(rows):  # a copy, so its pages are done with
                release_pages(flat[rows[0] : rows[-1] + 1])
            return part

        return cls(fetch, shape, values.dtype)

    @classmethod
    def picked(cls, values: "np.ndarray | RowView", index: np.ndarray) -> "RowView":
        """View some rows, whose numbers rise."""
        return cls(lambda rows: values[index[rows]], (len(index), *values.shape[1:]), values.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.fetch(rows)


def chunk_and_block(count: int, footprint: Footprint) -> tuple[int, int]:
    """Choose the numbers of rows in a chunk and in a block, for a batch of `count` rows.

    On a CPU, a block's working arrays fit the cache, and rows that pad a chunk cost nothing. On an
    accelerator a block is the whole chunk, and a small job's is rounded up to a power of 2.
    """
    entries, working, least_block = footprint

    def rows(room: int, each: float, most: int) -> int:
        return min(1 << max(int(room / each), 1).bit_length() - 1, most)

    if not on_cpu():
        doublings = math.ceil(math.log2(max(count / len(devices()), 16)))
        needed = 2 ** (doublings + (doublings % 2 and doublings < 14))  # padding a few costs little
        return (size := rows(DEVICE_ENTRIES, max(entries, working), min(needed, 2**20))), size
    size = rows(2**19, entries, 2**13)
    block = rows(2**14, working, min(size, 2**7))
    if block < least_block:
        block = 1
    if 32 <= block < size:
        block += 4  # arrays a multiple of 4 kB apart would compete for the same cache lines
    return size - size % block, block


def in_one_chunk(
    function: OfRows, shared: PyTree, rows: PyTree, block: int, wanted: Any = None
) -> PyTree:
    """Do as `over_chunks` does, for traced rows. Only the first `wanted` need a result."""
    count = len(jax.tree.leaves(rows)[0])
    if count % block:
        rows = rows_of(rows, jnp.minimum(jnp.arange(count + -count % block), count - 1))
    found = function(Blocks(jnp.int32(count if wanted is None else wanted), block), shared, rows)
    return rows_of(found, slice(count))


@compiled
def _on_each_device(function: OfRows, blocks: Blocks, shared: PyTree, rows: PyTree) -> Any:
    return one_each(lambda blocks, rows: function(blocks, shared, rows), blocks, rows)


def over_chunks(
    function: OfRows,
    shared: PyTree,
    rows: PyTree,
    size: int,
    block: int,
    progress: Progress | None = None,
) -> PyTree:
    """Return `function(blocks, shared, rows)` for rows on the host, with a result for each row.

    Every chunk is filled up to `size`, a multiple of `block`, so the number of rows never changes
    the compiled program. Only a few chunks are in memory at a time, and they are made smaller if
    the compiler finds that they would not fit. While one is solved, the next is sent.
    """
    count, spread = len(jax.tree.leaves(rows)[0]), len(devices())
    size, block, calls = _within_memory(function, shared, rows, size, block)
    share = min(size, max(-(-count // workers()), block))
    results: list[PyTree] = []
    lock, done = threading.Lock(), 0

    def keep(index: slice, part: PyTree) -> None:
        nonlocal done
        with lock:
            done += int(index.stop - index.start)
            if progress:
                progress("Fitting", done, count)
            if not results:
                results.append(jax.tree.map(lambda x: _empty((count, *x.shape[1:]), x.dtype), part))
        for whole, own in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[index] = own

    def run(first: int) -> None:
        firsts = first + share * np.arange(spread)
        counts = np.clip(count - firsts, 0, share).astype(np.int32)

        def chunks(rows: np.ndarray | RowView) -> np.ndarray:
            padded = _empty_chunks(rows, size)
            for chunk, low, own in zip(padded, firsts.tolist(), counts.tolist(), strict=True):
                low = min(low, count - 1)
                chunk[:own], chunk[own:] = (part := rows[low : low + own]), rows[low : low + 1]
                release_pages(part)
            return padded

        sent = placed(jax.tree.map(chunks, rows))
        whole = jax.device_get(_on_each_device(function, Blocks(counts, block), shared, sent))
        for device, (low, own) in enumerate(zip(firsts, counts, strict=True)):
            if own:
                keep(slice(low, low + own), rows_of(whole, (device, slice(own))))

    in_parallel(run, range(0, count, share * spread), at_once=calls)
    return results[0]


def _within_memory(
    function: OfRows, shared: PyTree, rows: PyTree, size: int, block: int
) -> tuple[int, int, int]:
    """Reduce the chunk, the block and the calls at once until the compiled program fits."""
    room, calls = device_memory(), calls_at_once()
    while True:
        needed = _memory_needed(function, shared, rows, size, block)
        if calls * needed <= room or (size == 1 and needed <= room):
            return size, block, int(min(calls, room / needed))
        if size == 1:
            raise InputError(
                f"One problem alone needs {needed / 1e9:,.1f} GB of memory, and "
                f"{room / 1e9:,.1f} GB is free. Give it fewer channels, bins or variables."
            )
        factor = 2 ** math.ceil(math.log2(calls * needed / max(room, 1)))
        block = max(block // factor, 1)
        size = max(size // factor // block, 1) * block


def _memory_needed(function: OfRows, shared: PyTree, rows: PyTree, size: int, block: int) -> int:
    """Ask the compiler how many bytes a chunk needs. A pass that is repeated asks only once."""
    arrays, outline = Outline.of(shared)
    leaves, structure = jax.tree.flatten(rows)
    types = *map(np.shape, arrays), *((x.shape[1:], x.dtype) for x in leaves)
    if (key := (function, outline, structure, types, size, block)) not in (known := memo()):
        blocks = Blocks(np.zeros(len(devices()), np.int32), block)
        chunks = placed(jax.tree.map(lambda x: _empty_chunks(x, size), rows))
        known[key] = max(memory_of(_on_each_device, function, blocks, shared, chunks), 1)
    return known[key]


def _empty_chunks(rows: np.ndarray | RowView, size: int) -> np.ndarray:
    """Allocate a chunk for each device."""
    return _empty((len(devices()), size, *rows.shape[1:]), rows.dtype)


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocate an array aligned to 64 bytes, so that JAX on a CPU takes it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    skip = -room.ctypes.data % 64
    return room[skip : skip + size].view(dtype).reshape(shape)


def release_pages(rows: Any) -> None:
    """Release the pages of a mapped file that have been read, or they would fill the memory."""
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
