"""Running one function over many independent rows, in bounded memory."""

import functools
import importlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from vqc._pytree import PyTree


def map_in_batches(function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
    """`lax.map` in vectorised batches; the last is filled up, so the body compiles once."""
    count = len(jax.tree.leaves(rows)[0])
    batch = min(batch, count)
    index = jnp.minimum(jnp.arange(-(-count // batch) * batch), count - 1).reshape(-1, batch)
    body = jax.checkpoint(lambda i: jax.vmap(function)(jax.tree.map(lambda x: x[i], rows)))
    return jax.tree.map(
        lambda x: x.reshape(index.size, *x.shape[2:])[:count], jax.lax.map(body, index)
    )


def round_size(count: int) -> int:
    """At most an eighth larger, and shared by similar counts, so that they share a compilation."""
    step = max(16, 2 ** (count.bit_length() - 4))
    return -(-count // step) * step


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """On small matrices BLAS's own threads only spin, and take the cores from the real work."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # which loads the LAPACK that JAX calls
    return ThreadpoolController()


def in_parallel(function: Callable[[Any], PyTree], jobs: Iterable[Any]) -> list[PyTree]:
    """Run compiled jobs side by side, and bring their results to the host.

    XLA keeps a loop of small operations on one core, so only separate calls use the others.
    """
    x64 = jnp.result_type(float) == np.float64

    def run(job: Any) -> PyTree:
        with jax.enable_x64(x64):  # the setting is local to a thread
            return jax.tree.map(np.asarray, function(job))

    pool = ThreadPoolExecutor(cores())
    try:
        with one_blas_thread():
            return list(pool.map(run, jobs))
    finally:
        pool.shutdown(cancel_futures=True)


def in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`function` of host arrays, in parallel chunks of one size, so that it compiles once."""
    count = len(jax.tree.leaves(rows)[0])

    def run(start: int) -> PyTree:
        index = np.minimum(np.arange(start, start + size), count - 1)
        return function(jax.tree.map(lambda x: x[index], rows))

    results = in_parallel(run, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
