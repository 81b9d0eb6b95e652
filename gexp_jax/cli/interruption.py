"""Stopping promptly at Ctrl-C.

Python sees the signal only between compiled calls, and at its exit it waits for those that are still running.
So a thread watches for the signal, and ends the process if the command does not stop by itself.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator

_GRACE = 1.0  # seconds for the command to stop by itself
_EXIT_CODE = 130  # what shells expect after Ctrl-C

advice = ""
"""What to say after "Interrupted.", for a command that can resume."""


def _wait_for_ctrl_c(signals: socket.socket) -> bool:
    """False if the command ends first. Python writes the number of each signal to the socket."""
    while True:
        received = signals.recv(1)
        if not received:
            return False
        if received[0] == signal.SIGINT:
            return True


def _watch(signals: socket.socket) -> None:
    with contextlib.suppress(OSError):
        if not _wait_for_ctrl_c(signals):
            return
        print(f"\nInterrupted. {advice}".rstrip(), file=sys.stderr, flush=True)
        time.sleep(_GRACE)
        os._exit(_EXIT_CODE)  # every file is written atomically, so nothing is left half done


@contextlib.contextmanager
def prompt_interrupts() -> Iterator[None]:
    """Ends the process soon after Ctrl-C, whatever it is doing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno())
    watcher = threading.Thread(target=_watch, args=[reader], daemon=True)
    watcher.start()
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(_EXIT_CODE)
    finally:
        signal.set_wakeup_fd(before)
        writer.close()
        watcher.join(0.1)
        reader.close()
