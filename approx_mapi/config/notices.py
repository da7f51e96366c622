"""One-line notices about how an input was read. They go to stderr; a command that fails drops any still held back."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WAITING: ContextVar[list[str] | None] = ContextVar("waiting", default=None)


def notify(text: str) -> None:
    if (waiting := _WAITING.get()) is None:
        print(text, file=sys.stderr)
    elif text not in waiting:
        waiting.append(text)


@contextmanager
def held() -> Iterator[None]:
    """Hold notices back until `release` is called or the block succeeds."""
    token = _WAITING.set([])
    try:
        yield
        release()
    finally:
        _WAITING.reset(token)


def release() -> None:
    """Print the held notices. Call this once the input is accepted and long work begins."""
    waiting = _WAITING.get() or []
    while waiting:
        print(waiting.pop(0), file=sys.stderr)
