"""Running one function over many independent rows, in bounded memory."""

import functools
import importlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from vqc._devices import devices, on_cpu
from vqc._memory import free_bytes
from vqc._pytree import PyTree

DEVICE_ENTRIES = 2**25  # of a working array, of which a batch needs several
_SPARING = 0.8
_QUICK_ROWS = 2**15
_ACCELERATOR_CALLS = 2  # at once: enough to hide the host's part, without filling the memory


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
    return on_a_cpu if on_cpu() else min(round_size(count), most)


def round_size(count: int) -> int:
    """A size that similar counts share, and so a compilation.

    It is 16, 24, 32, 48 and so on. Where the work outweighs compiling, it is at most 1/8 more.
    """
    step = 2 ** max((count - 1).bit_length() - (2 if count <= _QUICK_ROWS else 4), 3)
    return max(-(-count // step) * step, 16)


def roomy_size(count: int, weight: int) -> int:
    """Rounded up the more, the less there is to lose. Each item holds `weight` values.

    It is 32, 128, 512 and so on while that is little; then a power of 2; then at most 1/8 more.
    """
    doublings = (max(count, 1) - 1).bit_length()
    for size, most in ((2 ** (max(doublings, 5) | 1), 2**18), (2**doublings, 2**22)):
        if size * weight <= most:
            return size
    step = 2 ** max(doublings - 4, 0)
    return -(-count // step) * step


def with_repeats(count: int, size: int | None = None) -> np.ndarray:
    """Indices of all the rows, then of rows from all over, up to this size or a round one."""
    extra = np.linspace(0, count - 1, (size or round_size(count)) - count).astype(int)
    return np.append(np.arange(count), extra)


def filled(values: Any, fill: float, size: int | None = None) -> np.ndarray:
    """With more rows, up to this size or a round one."""
    values = np.asarray(values)
    more = (size or round_size(len(values))) - len(values)
    return np.concatenate([values, np.full((more, *values.shape[1:]), fill, values.dtype)])


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """How many shares of a batch can run at once."""
    return max(cores(), len(devices())) if on_cpu() else len(devices())


def calls_at_once() -> int:
    return cores() if on_cpu() else _ACCELERATOR_CALLS


def device_memory() -> float:
    """The bytes that those calls may take together, on each device."""
    if (state := devices()[0].memory_stats()) and "bytes_limit" in state:
        return _SPARING * (state["bytes_limit"] - state.get("bytes_in_use", 0))
    return _SPARING * free_bytes() / len(devices())


def one_blas_thread() -> AbstractContextManager[Any]:
    """On small matrices BLAS's own threads only spin, and take the cores from the real work."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # which loads the LAPACK that JAX calls
    return ThreadpoolController()


def in_parallel(
    function: Callable[[Any], PyTree],
    jobs: Iterable[Any],
    idle: Callable[[], Any] = lambda: None,
    at_once: int = 0,
) -> list[PyTree]:
    """Run compiled jobs side by side, and bring their results to the host.

    XLA keeps a loop of small operations on one core, so only separate calls use the others.
    This thread calls `idle` before it waits.
    """
    run = _with_these_settings(lambda job: jax.tree.map(np.asarray, function(job)))
    pool = ThreadPoolExecutor(at_once or calls_at_once())
    try:
        with one_blas_thread():
            results = pool.map(run, jobs)
            idle()
            return list(results)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def meanwhile(job: Callable[[], Any]) -> Future[Any]:
    """Start it in another thread. Compiling leaves Python free for other work."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(_with_these_settings(job))
    finally:
        pool.shutdown(wait=False)


def _with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's are local to a thread."""
    settings: Any = jax.config
    x64, device = jnp.result_type(float) == np.float64, settings.jax_default_device
    products = settings.jax_default_matmul_precision

    def run(*args: Any) -> Any:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.default_matmul_precision(products),
        ):
            return function(*args)

    return run


def in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """`function` of host arrays, in parallel chunks of one size, so that it compiles once."""
    count = len(jax.tree.leaves(rows)[0])

    def run(start: int) -> PyTree:
        index = np.minimum(np.arange(start, start + size), count - 1)
        return function(jax.tree.map(lambda x: x[index], rows))

    results = in_parallel(run, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
