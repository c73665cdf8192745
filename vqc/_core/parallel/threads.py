"""The host's cores, and running jobs on them at once."""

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

from vqc._core.parallel.devices import devices, on_cpu
from vqc._core.parallel.memory import free_bytes
from vqc._core.records import PyTree

_SPARING = 0.8  # the share of the memory that may be used
_ACCELERATOR_CALLS = 2  # at once: enough to hide the host's part, without filling the memory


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
