"""Make Ctrl-C and SIGTERM stop a run between iterations, and unwind cleanly outside the training loop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_ACKNOWLEDGEMENT = b"\nStopping after this iteration. Ctrl-C again stops at once, and loses only this iteration.\n"


class Terminated(KeyboardInterrupt):
    """Raised on SIGTERM when there is no iteration to finish first."""


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise `Terminated`, unless the user has a handler. If nothing catches it, end the process."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(number: int, frame: object) -> None:
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def deferred_signals(listens: bool = True) -> Iterator[list[int]]:
    """Defer Ctrl-C and SIGTERM, and yield the list that collects them. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        with suppress(OSError):
            os.write(2, _ACKNOWLEDGEMENT)  # the signal may have interrupted `print`, which is not reentrant

    listens &= threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if listens else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
