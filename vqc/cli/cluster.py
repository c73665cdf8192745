"""Joining the processes of one job: where they meet, and which GPUs each takes."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vqc.cli import signals
from vqc.errors import ComputationError, InputError

_JOINING_SECONDS, _SILENT_SECONDS = 300, 30
_USUAL_SHARE = 0.75  # of a GPU's memory, which JAX takes for one process
_BINDINGS = "SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_TRES_PER_TASK"


def join(told: tuple[str, int, int] | None) -> None:
    """`told` is the coordinator's address, the number of processes and this one's; or else they
    come from SLURM or MPI."""
    import jax

    from vqc._core.parallel.processes import from_all

    address, count, rank = told or _launched()
    own = _share_gpus()
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms:
        jax.config.update("jax_platforms", f"{platforms},cpu")  # which carries the messages
    try:
        jax.distributed.initialize(
            address,
            count,
            rank,
            local_device_ids=own,
            cluster_detection_method="deactivate",
            # Left alone, JAX would listen on every interface.
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or address,
            initialization_timeout=_JOINING_SECONDS,
            heartbeat_timeout_seconds=_SILENT_SECONDS,
        )
    except (RuntimeError, ValueError) as error:
        raise ComputationError(f"The processes could not meet: {error}") from None
    signals.reclaim()
    # The connections are made now, while no process has had time to fall behind.
    with _stdout_as_stderr():
        from_all(None)


def _launched() -> tuple[Any, ...]:
    """As JAX finds them. It would bind the address and choose a GPU too, if asked in public."""
    from jax._src.clusters import ClusterEnv

    remedy = "Start vqc with srun or mpirun, or give --coordinator, --processes and --process-id."
    address = os.environ.get("JAX_COORDINATOR_ADDRESS")
    try:
        found = ClusterEnv.auto_detect_unset_distributed_params(
            address, None, None, None, None, _JOINING_SECONDS
        )[:3]
    except (KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"--distributed cannot read this job ({error}). {remedy}") from None
    if None in found:
        raise InputError(f"--distributed found no SLURM or MPI job. {remedy}")
    return found


def _share_gpus() -> list[int] | None:
    """The numbers of this process's own, among those that it sees; None for all of them.

    JAX would take the one numbered as the process is on its machine. That leaves any others idle,
    and may be one that the process cannot see.
    """
    (rank, count), gpus = _place_on_this_machine(), _visible_gpus()
    bound = any(re.search("gpu", name + os.environ.get(name, ""), re.I) for name in _set(_BINDINGS))
    if not gpus or bound or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    if count > gpus and not _set(("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")):
        os.environ["XLA_CLIENT_MEM_FRACTION"] = f"{_USUAL_SHARE / math.ceil(count / gpus):.3f}"
    return list(range(rank % gpus, gpus, count))


def _set(names: tuple[str, ...]) -> list[str]:
    return [name for name in names if os.environ.get(name, "none") not in ("", "none")]


def _place_on_this_machine() -> tuple[int, int]:
    """This process's number among the job's on this machine, and how many those are."""
    given = os.environ
    with contextlib.suppress(KeyError, ValueError):
        return int(given["OMPI_COMM_WORLD_LOCAL_RANK"]), int(given["OMPI_COMM_WORLD_LOCAL_SIZE"])
    with contextlib.suppress(IndexError, KeyError, ValueError):
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", given["SLURM_STEP_TASKS_PER_NODE"])  # 4(x2),3
        counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
        return int(given["SLURM_LOCALID"]), counts[int(given["SLURM_NODEID"])]
    return 0, 1


def _visible_gpus() -> int:
    """Without starting their driver, which JAX must do only after the processes have met."""
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if (listed := os.environ.get(name)) is not None:
            return len([x for x in listed.split(",") if x.strip() not in ("", "-1", "NoDevFiles")])
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


@contextlib.contextmanager
def _stdout_as_stderr() -> Iterator[None]:
    """The library that connects them may announce it on standard output."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
