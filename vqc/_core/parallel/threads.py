"""The host's cores, and running jobs on them at once."""

import contextvars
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

from vqc._core.parallel.devices import as_on_an_accelerator, devices, on_cpu
from vqc._core.parallel.memory import free_bytes
from vqc._core.records import PyTree

_USABLE = 0.8  # of the memory
_ACCELERATOR_CALLS = 2  # at once: enough to hide the host's part, without filling the memory


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """Return how many shares of a batch can run at once."""
    return max(cores(), len(devices())) if on_cpu() else len(devices())


def calls_at_once() -> int:
    return cores() if on_cpu() else _ACCELERATOR_CALLS


def device_memory() -> float:
    """Return the bytes on each device that all the calls running at once may take together."""
    if (state := devices()[0].memory_stats()) and "bytes_limit" in state:
        return _USABLE * (state["bytes_limit"] - state.get("bytes_in_use", 0))
    return _USABLE * free_bytes() / len(devices())


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. On small matrices its others only spin, and take the cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # which loads the LAPACK that JAX calls
    return ThreadpoolController()


def in_parallel(
    function: Callable[[Any], PyTree], jobs: Iterable[Any], at_once: int = 0
) -> list[PyTree]:
    """Run compiled jobs side by side, and bring their results to the host.

    XLA keeps a loop of small operations on one core, so only separate calls use the others.
    """
    run = _with_these_settings(lambda job: jax.tree.map(np.asarray, function(job)))
    pool = ThreadPoolExecutor(at_once or calls_at_once())
    try:
        with one_blas_thread():
            return list(pool.map(run, jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def meanwhile(job: Callable[[], Any]) -> Future[Any]:
    """Start a job in another thread. Compiling leaves Python free for other work."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(_with_these_settings(job))
    finally:
        pool.shutdown(wait=False)


def _with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function run in any thread with this one's context and settings of JAX."""
    settings: Any = jax.config
    x64, device = jnp.result_type(float) == np.float64, settings.jax_default_device
    products = settings.jax_default_matmul_precision
    accelerator, context = as_on_an_accelerator.value, contextvars.copy_context()

    def run(*args: Any) -> Any:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.default_matmul_precision(products),
            as_on_an_accelerator(accelerator),
        ):
            return context.copy().run(function, *args)

    return run
