"""`--timings`: where a command's wall time goes.

A thread looks at the other threads every few milliseconds, so the work needs no marks. JAX
announces when it traces or compiles, and the modules on a thread's stack tell the rest.
Threads that are busy at once share the interval, and the parts add up to the whole.
"""

import contextlib
import functools
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from types import FrameType
from typing import Annotated, Any

from vqc.cli.options import Command, flag, option_group

_INTERVAL = 0.004  # seconds
_SHOWN = "imports", "reading", "planning", "tracing", "compiling", "solving", "writing", "drawing"
_JAX_EVENTS = {
    "/jax/core/compile/jaxpr_trace_duration": "tracing",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "tracing",
    "/jax/core/compile/backend_compile_duration": "compiling",
}
# Outside those, the first part that has a module anywhere on the stack takes the time.
_MODULES = {
    "drawing": ("vqc.plots",),
    "reading": ("vqc.io.table", "vqc.io.grids"),
    "writing": ("vqc.io.writers", "vqc.io.outputs"),
    "planning": ("vqc.spatial",),
    "solving": ("vqc.",),
}
_IDLE = "threading", "vqc.cli.signals"
_in_jax: dict[int, list[str]] = defaultdict(list)  # each thread's parts, the innermost last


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
def following_jax() -> Iterator[None]:
    """Note meanwhile which threads are tracing or compiling."""
    from jax import monitoring

    def begin(event: str, *_: Any, **__: Any) -> None:
        if event in _JAX_EVENTS:
            _in_jax[threading.get_ident()].append(_JAX_EVENTS[event])

    def end(event: str, *_: Any, **__: Any) -> None:
        if event in _JAX_EVENTS:
            del _in_jax[threading.get_ident()][-1:]

    monitoring.register_scalar_listener(begin)
    monitoring.register_event_duration_secs_listener(end)
    try:
        yield
    finally:
        monitoring.unregister_scalar_listener(begin)
        monitoring.unregister_event_duration_listener(end)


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
            busy = Counter(filter(None, map(_part, frames, frames.values())))
            busy = busy or Counter(["solving"])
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


def _part(thread: int, frame: FrameType | None) -> str | None:
    """Return what a thread is doing, or None if it only waits."""
    modules = []
    while frame is not None:
        modules.append(str(frame.f_globals.get("__name__")))
        frame = frame.f_back
    if modules[0] in _IDLE:
        return None
    if any(name.startswith("importlib._bootstrap") for name in modules):
        return "imports"
    if innermost := _in_jax[thread][-1:]:
        return innermost[0]
    known = (p for p, own in _MODULES.items() if any(name.startswith(own) for name in modules))
    return next(known, None)
