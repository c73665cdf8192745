"""The precision that the workflows compute in, and the device that they compute on."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

from vqc.errors import InputError, PrecisionWarning

BITS = contextvars.ContextVar("bits", default=64)
# Values that one step works on at once. A CPU has done fewer by the time a GPU has started a few
# kernels and been waited for.
WIDE = 100_000
NEIGHBOURS = 50  # about how many values a step of an analysis has for each report or point


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """A context in which the workflows compute in 32 bits, or in 64, which is their default.

    The core is not affected: it follows JAX's own setting.

    >>> import vqc
    >>> with vqc.workflows.precision(32):
    ...     print(vqc.workflows.info()["precision"])
    float32
    """
    if bits not in (32, 64):
        raise InputError(f"precision must be 32 or 64, not {bits!r}.")
    token = BITS.set(bits)
    try:
        yield
    finally:
        BITS.reset(token)


@contextlib.contextmanager
def computing(width: int = WIDE) -> Iterator[str]:
    """Set JAX up for a job, and give the name of its device: "cpu" or "gpu".

    Args:
        width: How many values a step works on at once. Narrow work runs on the CPU, unless the user
            has chosen a device.
    """
    import jax  # here, so that reading a table needs none

    from vqc._core.arrays import full_precision
    from vqc._core.parallel.devices import platform

    settings: Any = jax.config
    device, allowed = settings.jax_default_device, settings.jax_platforms or "cpu"
    if device is None and width < WIDE and platform() != "cpu" and "cpu" in allowed:
        device = "cpu"
    with (
        jax.default_device(device),
        jax.enable_x64(BITS.get() == 64),
        jax.default_matmul_precision(full_precision()),
        warnings.catch_warnings(action="ignore", category=PrecisionWarning),
    ):
        yield platform()
