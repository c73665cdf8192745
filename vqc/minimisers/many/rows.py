"""Running a plain function of one row over many rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.arrays import is_traced
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.padding import bucket
from vqc._core.parallel.batches import DEVICE_ENTRIES, map_in_batches
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.threads import workers
from vqc._core.records import PyTree, rows_of
from vqc.minimisers.many.blocks import Blocks
from vqc.minimisers.many.chunks import over_chunks
from vqc.minimisers.status import Status

_CACHED_ENTRIES = 2**15


def _each_row(blocks: Blocks, job: tuple[Callable[..., PyTree], PyTree], rows: PyTree) -> PyTree:
    function, shared = job

    def of_block(rows: PyTree) -> PyTree:
        if blocks.size == 1:  # alone, a problem takes only the branches it needs
            return rows_of(function(shared, rows_of(rows, 0)), None)
        return jax.vmap(lambda row: function(shared, row))(rows)

    return blocks.map(of_block, rows)


@entry_point
def over_rows(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    rows: PyTree,
    entries: int,
    hurried: PyTree = None,
) -> PyTree:
    """Return `function(shared, row)` for each row, whose working arrays have about `entries`.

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
        job = function, jax.tree.map(jax.device_get, shared)
        return over_chunks(_each_row, job, rows, size + -size % block, block)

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
