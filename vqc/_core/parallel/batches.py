"""Running one function over many independent rows, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc._core.padding import bucket
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.threads import in_parallel
from vqc._core.records import PyTree

DEVICE_ENTRIES = 2**25  # of a working array, of which a batch needs several


def map_in_batches(
    function: Callable[[Any], Any], rows: Any, batch: int, wanted: Any = None
) -> Any:
    """`lax.map` in vectorised batches; the last is filled up, so the body compiles once.

    A batch with no row that is `wanted` costs nothing, and gives zeros.
    """
    count = len(jax.tree.leaves(rows)[0])
    batch = min(batch, count)
    index = jnp.minimum(jnp.arange(-(-count // batch) * batch), count - 1).reshape(-1, batch)

    def whole(i: Any) -> Any:
        return jax.vmap(function)(jax.tree.map(lambda x: x[i], rows))

    def if_wanted(i: Any) -> Any:
        # Traced once; and with no checkpoint, a gradient would pass its arrays between branches.
        once = jax.jit(jax.checkpoint(whole))
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), once.eval_shape(i))
        return jax.lax.cond(wanted[i].any(), once, lambda _: blank, i)

    found = jax.lax.map(jax.checkpoint(whole if wanted is None else if_wanted), index)
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], found)


def each_of(function: Callable[[Any], Any], rows: Any) -> Any:
    """One row at a time on a CPU, whose cache each then fits; and elsewhere all at once."""
    return jax.lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def chunk_size(count: int, on_a_cpu: int, most: int) -> int:
    """For so many rows. An accelerator takes them all at once, or the `most` that fit it."""
    return on_a_cpu if on_cpu() else min(bucket(count), most)


def in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`function` of host arrays, in parallel chunks of one size, so that it compiles once."""
    count = len(jax.tree.leaves(rows)[0])

    def run(start: int) -> PyTree:
        index = np.minimum(np.arange(start, start + size), count - 1)
        return function(jax.tree.map(lambda x: x[index], rows))

    results = in_parallel(run, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
