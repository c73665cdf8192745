"""The options that choose the device, the precision and the other processes."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

from vqc.cli.cache import persistent_cache
from vqc.cli.cluster import join
from vqc.cli.options import Command, flag, option, option_group
from vqc.cli.timings import following_jax
from vqc.errors import InputError


def _hardware(
    device: Annotated[
        str | None,
        option("cpu|gpu", "Where to compute. By default, a GPU takes only work that is wide."),
    ] = None,
    precision: Annotated[int, option("32|64", "Compute in float32 or float64.")] = 64,
) -> tuple[str | None, int]:
    if device and device.lower() not in ("cpu", "gpu"):
        raise InputError(f"--device must be cpu or gpu, not {device!r}.")
    return device and device.lower(), precision


def _cluster(
    distributed: Annotated[
        bool, flag("--distributed", "Share the work among the processes of a SLURM or MPI job.")
    ] = False,
    coordinator: Annotated[
        str | None,
        option("HOST:PORT", "Share the work without SLURM or MPI: the address of process 0."),
    ] = None,
    processes: Annotated[
        int | None, option("N", "With --coordinator: the number of processes.")
    ] = None,
    process_id: Annotated[
        int | None, option("I", "With --coordinator: this process's number, from 0.")
    ] = None,
    trust_network: Annotated[
        bool, flag("--trust-network", "Let processes on several machines meet without mutual TLS.")
    ] = False,
) -> Callable[[], None] | None:
    """Return the function that joins the other processes, if there are any."""
    if (coordinator, processes, process_id) == (None, None, None):
        return functools.partial(join, None, trust_network) if distributed else None
    if coordinator is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}.")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
    return functools.partial(join, (coordinator, processes, process_id), trust_network)


def computes(command: Command) -> Command:
    """Start JAX as the options say, and then run the command."""

    @functools.wraps(command)
    def run(hardware: tuple[str | None, int], cluster: Any = None, **options: Any) -> None:
        from vqc.workflows.arithmetic import precision

        with precision(hardware[1]), persistent_cache(), following_jax():
            _start_jax(hardware[0], cluster)
            command(**options)

    return option_group("hardware", _hardware)(run)


distributes: Callable[[Command], Command] = option_group("cluster", _cluster)


def is_leader() -> bool:
    """Return whether this is the first process, which alone writes files and messages."""
    import jax

    return jax.process_index() == 0


def is_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _start_jax(device: str | None, cluster: Callable[[], None] | None) -> None:
    import jax

    # Or JAX would take three quarters of a GPU's memory at once, though the card may be shared.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if cluster is not None:
        cluster()
    if device == "gpu":
        with contextlib.suppress(RuntimeError):
            if jax.default_backend() == "gpu":
                return jax.config.update("jax_default_device", "gpu")
        raise InputError(
            "--device gpu was asked for, but JAX sees no GPU. Install the `cuda12` or `cuda13` "
            "extra and check the driver and JAX_PLATFORMS, or use --device cpu."
        )
