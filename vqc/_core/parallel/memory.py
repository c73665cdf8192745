"""How much memory there is, so that work can be sized to it, or refused before it begins."""

import contextlib
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path

from vqc.errors import InputError


def free_bytes() -> float:
    """Return the bytes that this process may yet take, by the machine, its job and `ulimit`."""
    machine, own = _kilobytes("/proc/meminfo"), _kilobytes("/proc/self/status")
    limits = [machine.get("MemAvailable", math.inf) + machine.get("SwapFree", 0)]
    with contextlib.suppress(AttributeError, ValueError):  # all there is, where that is not known
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 2)
    with contextlib.suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - own.get(used, 0))
    return max(min(*limits, _allowance() - own.get("RssAnon", 0)), 0)


def require_memory(needs: Mapping[str, float], work: str) -> None:
    """Refuse work that cannot fit. `needs` maps each setting's name to the bytes that it takes."""
    if (needed := sum(needs.values())) > (free := free_bytes()):
        raise InputError(
            f"{work} needs at least {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"free. Reduce {max(needs, key=needs.__getitem__)}."
        )


def is_out_of_memory(error: BaseException) -> bool:
    words = "RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc"
    from_xla = isinstance(error, RuntimeError | ValueError) and any(x in str(error) for x in words)
    return isinstance(error, MemoryError) or from_xla


def _kilobytes(path: str) -> dict[str, int]:
    """Return the sizes in one of Linux's reports, in bytes."""
    return {name: 1024 * int(n) for name, n in re.findall(r"(\w+):\s+(\d+) kB", _text(Path(path)))}


def _allowance() -> float:
    """Return the least limit of this process's control groups, which SLURM and Docker set."""
    limits, root = [math.inf], Path("/sys/fs/cgroup")
    for kind, name in re.findall(r"(?m)^\d+:(memory|):/(.*)$", _text(Path("/proc/self/cgroup"))):
        for group in (Path(name), *Path(name).parents):
            text = _text(root / kind / group / ("memory.limit_in_bytes" if kind else "memory.max"))
            limits += [int(text)] if text.strip().isdigit() else []
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
