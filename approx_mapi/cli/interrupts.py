"""Exit promptly on Ctrl-C. Python handles signals only between native calls, and a solver's call can take minutes."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_GRACE_SECONDS = 1.0
INTERRUPTED = 128 + signal.SIGINT


@contextmanager
def ending_at_once() -> Iterator[None]:
    """Exit the process if the block is still running shortly after Ctrl-C. Use only where there is nothing to save."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (listener, alarm), finished = socket.socketpair(), threading.Event()

    def watch() -> None:
        while signals := listener.recv(64):
            if signal.SIGINT in signals and not finished.wait(_GRACE_SECONDS):
                print("\nInterrupted.", file=sys.stderr, flush=True)
                os._exit(INTERRUPTED)

    watcher = threading.Thread(target=watch, name=__name__, daemon=True)
    with listener, alarm:
        alarm.setblocking(False)
        before = signal.set_wakeup_fd(alarm.fileno())
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            signal.set_wakeup_fd(before)
            alarm.shutdown(socket.SHUT_WR)
            watcher.join()
