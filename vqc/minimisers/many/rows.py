"""A plain function of one row, run over many."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import is_traced
from vqc._core.compiling.jit import compiled
from vqc._core.padding import bucket
from vqc._core.parallel.batches import DEVICE_ENTRIES, map_in_batches
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.threads import workers
from vqc._core.records import PyTree, record, rows_of, static
from vqc.minimisers.many.blocks import InBlocks, blockwise
from vqc.minimisers.many.chunks import over_chunks
from vqc.minimisers.status import Status

_CACHED_ENTRIES = 2**15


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
    size = min(bucket(share) if share > 16 else share, max(most, 256))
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
