"""Ctrl-C, answered at once. Python itself answers only between calls, and one call of a solver can take minutes."""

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
    """End the process if the work inside has not given way soon after Ctrl-C. For work that has nothing to save."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (listener, alarm), over = socket.socketpair(), threading.Event()

    def watch() -> None:
        while numbers := listener.recv(64):
            if signal.SIGINT in numbers and not over.wait(_GRACE_SECONDS):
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
            over.set()
            signal.set_wakeup_fd(before)
            alarm.shutdown(socket.SHUT_WR)
            watcher.join()
