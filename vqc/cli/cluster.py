"""Joining the processes of one job: where they meet, and which GPUs each takes."""

import contextlib
import ipaddress
import math
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path

from vqc.cli import signals
from vqc.errors import ComputationError, InputError

_JOINING_SECONDS, _SILENT_SECONDS = 300, 30
_PORTS = range(61440, 65536)  # above those that Linux hands out
_LAUNCHER = "OMPI_MCA_orte_hnp_uri"  # its address, which Open MPI 5 no longer gives
_TLS = "JAX_MTLS_CERT_FILE", "JAX_MTLS_KEY_FILE", "JAX_MTLS_CA_FILE"
_USUAL_SHARE = 0.75  # of a GPU's memory, which JAX takes for one process
_BINDINGS = "SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_TRES_PER_TASK"


def join(told: tuple[str, int, int] | None, trusted: bool = False) -> None:
    """Meet the job's other processes.

    `told` is the coordinator's address, the number of processes and this one's. Without it, they
    come from SLURM or MPI. `trusted` is the user's word that the network needs no TLS.
    """
    import jax

    from vqc._core.parallel.processes import from_all

    address, count, rank = told or _launched()
    # Left alone, JAX would listen on every interface.
    listening = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or address
    if not (_has_mutual_tls() or trusted or (_is_loopback(address) and _is_loopback(listening))):
        exposed = listening if _is_loopback(address) else address
        raise InputError(
            f"Anyone who can reach {exposed} could join this job. For mutual TLS, set "
            f"{', '.join(_TLS)}. Or, if you trust everyone on the network, say --trust-network."
        )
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
            coordinator_bind_address=listening,
            initialization_timeout=_JOINING_SECONDS,
            heartbeat_timeout_seconds=_SILENT_SECONDS,
        )
    except (RuntimeError, ValueError) as error:
        raise ComputationError(f"The processes could not meet: {error}") from None
    signals.reclaim()
    # The connections are made now, while no process has had time to fall behind.
    with _stdout_as_stderr():
        from_all(None)


def _has_mutual_tls() -> bool:
    """Whether JAX will use the certificates that the environment names. It reads them itself."""
    import jax

    if not (given := _set(_TLS)):
        return False
    if lacking := [name for name in _TLS if name not in given]:
        raise InputError(f"Mutual TLS needs {' and '.join(lacking)} too.")
    if any(name.lower() not in jax.config.values for name in _TLS):
        raise InputError(
            f"JAX {jax.__version__} has no mutual TLS. Upgrade it, or unset {', '.join(_TLS)}."
        )
    for name in (name for name in _TLS if not os.access(os.environ[name], os.R_OK)):
        raise InputError(f"{name} is {os.environ[name]}, which cannot be read.")
    return True


def _is_loopback(address: str) -> bool:
    """By the address as it is written, since another machine may resolve a name otherwise."""
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _launched() -> tuple[str, int, int]:
    """Return the coordinator's address, the number of processes and this one's, from the job.

    JAX can find these too, but does not say what it found, so it would listen on every interface.
    """
    given = os.environ
    remedy = "Start vqc with srun or mpirun, or give --coordinator, --processes and --process-id."
    if "OMPI_COMM_WORLD_SIZE" in given:
        count, rank, first = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", _first_of_mpi
    elif "SLURM_STEP_NODELIST" in given:
        count, rank, first = "SLURM_NTASKS", "SLURM_PROCID", _first_of_slurm
    else:
        raise InputError(f"--distributed found no SLURM or MPI job. {remedy}")
    try:
        if not (address := given.get("JAX_COORDINATOR_ADDRESS")):
            host, job = first()
            host = "127.0.0.1" if _place_on_this_machine()[1] == int(given[count]) else host
            address = f"{host}:{given.get('JAX_COORDINATOR_PORT') or _PORTS[job % len(_PORTS)]}"
        return address, int(given[count]), int(given[rank])
    except (ImportError, KeyError, ValueError) as error:
        raise InputError(f"--distributed cannot read this job ({error}). {remedy}") from None


def _first_of_slurm() -> tuple[str, int]:
    """Return the job's first host, such as node03 of node[03-07,11],other; and the job's number."""
    hosts = re.sub(r"\[(\d+).*?\]", r"\1", os.environ["SLURM_STEP_NODELIST"])
    return hosts.split(",")[0], int(os.environ["SLURM_JOB_ID"])


def _first_of_mpi() -> tuple[str, int]:
    """Return the job's first host, and a number that tells the job from others."""
    launcher = os.environ.get(_LAUNCHER, "")
    if found := re.match(r"(\d+)\..*?tcp6?://(\[.+?(?=[],])|[^,:]+)", launcher):
        host = found[2] + "]" * found[2].startswith("[")
        return host, int(found[1]) // len(_PORTS)  # whose low bits are all zero
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast((socket.gethostname(), os.getpid()))


def _share_gpus() -> list[int] | None:
    """Return the numbers of this process's GPUs, among those that it sees, or None for all.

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
    """Return this process's number among the job's on this machine, and how many those are."""
    given = os.environ
    with contextlib.suppress(KeyError, ValueError):
        return int(given["OMPI_COMM_WORLD_LOCAL_RANK"]), int(given["OMPI_COMM_WORLD_LOCAL_SIZE"])
    with contextlib.suppress(IndexError, KeyError, ValueError):
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", given["SLURM_STEP_TASKS_PER_NODE"])  # 4(x2),3
        counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
        return int(given["SLURM_LOCALID"]), counts[int(given["SLURM_NODEID"])]
    return 0, 1


def _visible_gpus() -> int:
    """Count the GPUs without starting their driver, which must wait until the processes meet."""
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if (listed := os.environ.get(name)) is not None:
            return len([x for x in listed.split(",") if x.strip() not in ("", "-1", "NoDevFiles")])
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


@contextlib.contextmanager
def _stdout_as_stderr() -> Iterator[None]:
    """Redirect standard output, on which the library that connects the processes may write."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
