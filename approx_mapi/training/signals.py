"""Let Ctrl-C and SIGTERM end a run between iterations."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_ACKNOWLEDGEMENT = b"\nStopping after this iteration. Ctrl-C again stops at once, and loses only this iteration.\n"


@contextmanager
def deferred_signals(listens: bool = True) -> Iterator[list[int]]:
    """Yields the list of signals received so far. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        with suppress(OSError):
            os.write(2, _ACKNOWLEDGEMENT)  # `print` may be what the signal has interrupted

    listens &= threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if listens else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
