"""What the benchmarks share: timing with compilation apart, memory, and the report."""

import argparse
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    warm: float  # the median of the later runs
    result: Any

    def __str__(self) -> str:
        return f"{self.warm:.3g} s (the first call, which compiles: {self.first:.3g} s)"


def once(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def timed(job: Callable[[], Any], repeats: int = 5) -> Timing:
    """`job` must wait for its result."""
    first, result = once(job)
    return Timing(first, statistics.median(once(job)[0] for _ in range(repeats)), result)


def command(words: list[Any], **settings: str) -> tuple[float, float, str]:
    """Its seconds, its peak memory and its output."""
    start, line = time.perf_counter(), [sys.executable, *map(str, words)]
    with subprocess.Popen(
        line, env=os.environ | settings, stdout=subprocess.PIPE, text=True
    ) as run:
        printed = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(line)} failed.")
    scale = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, usage.ru_maxrss * scale / 1e9, printed


def peak_gigabytes() -> float:
    scale = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale / 1e9


def parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=description)


def describe_machine(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    print(f"{(names or [platform.processor()])[0]}, {os.cpu_count()} cores; {versions}")
