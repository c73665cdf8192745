"""Progress on standard error: a bar at a terminal, and plain lines in a log."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from vqc._core.progress import Progress

FIRST_LINE, _LONGEST_SILENCE = 10.0, 60.0  # seconds


def shown(stage: str) -> contextlib.AbstractContextManager[Progress]:
    return _bar(stage) if sys.stderr.isatty() else _lines(stage)


@contextlib.contextmanager
def _bar(stage: str) -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(stage, total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total or None
        )


@contextlib.contextmanager
def _lines(stage: str) -> Iterator[Progress]:
    """Print lines from a thread, so that they come during a compiled call. A short run has none."""
    began, finished, latest = time.monotonic(), threading.Event(), stage

    def report(stage: str, done: int, total: int) -> None:
        nonlocal latest
        latest = f"{stage}: {100 * done // total}%" if total else stage

    def speak() -> None:
        silence = FIRST_LINE
        while not finished.wait(silence):
            with contextlib.suppress(OSError):  # a closed log is no reason to stop
                print(f"{latest} ({time.monotonic() - began:.0f} s)", file=sys.stderr, flush=True)
            silence = min(1.5 * silence, _LONGEST_SILENCE)

    (speaker := threading.Thread(target=speak, daemon=True)).start()
    try:
        yield report
    finally:
        finished.set()
        speaker.join()
