"""One-line remarks on how an input was read. They go to stderr, and a command that is refused drops them."""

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
    """Keep notices back until `release`, or until the work inside has succeeded."""
    token = _WAITING.set([])
    try:
        yield
        release()
    finally:
        _WAITING.reset(token)


def release() -> None:
    """Show what was held. Call this once the input is accepted and long work begins."""
    waiting = _WAITING.get() or []
    while waiting:
        print(waiting.pop(0), file=sys.stderr)
