"""Stopping at once on Ctrl-C, SIGTERM or a closed terminal, with no partial file.

Python runs its handlers only between compiled calls, which may take minutes. So a thread listens.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from typing import NoReturn

_caught: list[signal.Signals] = []


def listen() -> None:
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    stops = (s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP"))
    _caught.extend(s for s in stops if signal.getsignal(s) != signal.SIG_IGN)  # as under nohup
    reclaim()

    def wait() -> None:
        while (number := reader.recv(1)[0]) not in _caught:
            pass
        # A progress bar hides the cursor.
        with contextlib.suppress(OSError):  # Ctrl-C may have ended the reader of a pipe too
            os.write(2, b"\x1b[?25h\nStopped.\n" if os.isatty(2) else b"Stopped.\n")
        leave(128 + number)

    threading.Thread(target=wait, daemon=True).start()


def reclaim() -> None:
    """Take the signals back from any library that has set handlers of its own."""
    for number in _caught:
        signal.signal(number, lambda *_: None)


def leave(status: int) -> NoReturn:
    """Delete unfinished outputs and exit, without waiting for threads or other processes."""
    if abandon := getattr(sys.modules.get("vqc.io.outputs"), "abandon_drafts", None):
        abandon()
    os._exit(status)
