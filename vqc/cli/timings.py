"""`--timings`: where a command's wall time goes.

A thread looks at the other threads' stacks every few milliseconds, so the work needs no marks.
Threads that are busy at once share the interval, and the parts add up to the whole.
"""

import contextlib
import functools
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from types import FrameType
from typing import Annotated, Any

from vqc.cli.options import Command, flag, option_group

_INTERVAL = 0.004  # seconds
_SHOWN = "imports", "reading", "planning", "tracing", "compiling", "solving", "writing", "drawing"
# The first part that has a module anywhere on the stack takes the time.
_MODULES = {
    "imports": ("importlib._bootstrap",),
    "compiling": ("jax._src.compiler", "jax.experimental.serialize_executable", "vqc.cli.cache"),
    "tracing": ("jax._src.interpreters.partial_eval", "jax._src.interpreters.mlir"),
    "drawing": ("vqc.plots",),
    "reading": ("vqc.io.table", "vqc.io.grids"),
    "writing": ("vqc.io.writers", "vqc.io.outputs"),
    "planning": ("vqc.spatial",),
    "solving": ("vqc.",),
}
_IDLE = "threading", "vqc.cli.signals"


def timed(command: Command) -> Command:
    def wanted(
        timings: Annotated[bool, flag("--timings", "Say where the time went.")] = False,
    ) -> bool:
        return timings

    @functools.wraps(command)
    def run(timings: bool, **options: Any) -> None:
        with _reported() if timings else contextlib.nullcontext():
            command(**options)

    return option_group("timings", wanted)(run)


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    # Until now one thread has done nothing but import, so its processor time is the wait so far.
    seconds: dict[str, float] = dict.fromkeys(_SHOWN, 0.0) | {"imports": time.process_time()}
    finished = threading.Event()

    def sample() -> None:
        last, going = time.perf_counter(), True
        while going:
            going = not finished.wait(_INTERVAL)
            frames = sys._current_frames()
            del frames[threading.get_ident()]
            busy = Counter(filter(None, map(_part, frames.values()))) or Counter(["solving"])
            del frames  # which hold every local array
            interval, last = (now := time.perf_counter()) - last, now
            for part, threads in busy.items():
                seconds[part] += interval * threads / busy.total()

    (sampler := threading.Thread(target=sample, daemon=True)).start()
    try:
        yield
    finally:
        finished.set()
        sampler.join()
        for part, own in (seconds | {"total": sum(seconds.values())}).items():
            print(f"{part:<10}{own:7.2f} s", file=sys.stderr)


def _part(frame: FrameType | None) -> str | None:
    """What a thread is doing; None if it only waits."""
    modules = []
    while frame is not None:
        modules.append(str(frame.f_globals.get("__name__")))
        frame = frame.f_back
    if modules[0] in _IDLE:
        return None
    known = (p for p, own in _MODULES.items() if any(name.startswith(own) for name in modules))
    return next(known, None)
