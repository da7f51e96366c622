"""Cooperative deadlines. Long loops call `tick`, and the code that set the deadline catches `OutOfTime`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END = ContextVar("end", default=math.inf)
_BUDGET = ContextVar("budget", default=math.inf)


class OutOfTime(BaseException):
    """The deadline has passed. This is not an Exception, so that no handler blames it on the user's code."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Set a deadline `seconds` from now for the block. An earlier outer deadline still applies."""
    token = _END.set(min(_END.get(), time.perf_counter() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def suspended() -> Iterator[None]:
    """Lift the deadline for a block that must not be left half done."""
    token = _END.set(math.inf)
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def budgeted(seconds: float) -> Iterator[None]:
    """Make `budget()` return `seconds` inside the block. This sets no deadline."""
    token = _BUDGET.set(seconds)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def budget() -> float:
    """Return the time budget of the whole run in seconds, or infinity outside a run."""
    return _BUDGET.get()


def remaining() -> float:
    """Return the seconds left until the deadline, or infinity if there is none."""
    return _END.get() - time.perf_counter()


def tick() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if remaining() < 0:
        raise OutOfTime
