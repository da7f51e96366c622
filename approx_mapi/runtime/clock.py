"""Deadlines that long work gives way to. Loops call `tick`; whoever set the deadline catches `OutOfTime`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END = ContextVar("end", default=math.inf)
_BUDGET = ContextVar("budget", default=math.inf)


class OutOfTime(BaseException):
    """Not an Exception, so that nothing mistakes it for a fault of the user's code."""


@contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """Allow the work inside `seconds`, or what an outer deadline leaves."""
    token = _END.set(min(_END.get(), time.perf_counter() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def suspended() -> Iterator[None]:
    """For work that must not be left half done."""
    token = _END.set(math.inf)
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def budgeted(seconds: float) -> Iterator[None]:
    """Tell the work inside how long the whole run may take. Nothing is cut off by that."""
    token = _BUDGET.set(seconds)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def budget() -> float:
    """The seconds of the whole run; infinite outside one."""
    return _BUDGET.get()


def remaining() -> float:
    """Seconds to the deadline; infinite without one."""
    return _END.get() - time.perf_counter()


def tick() -> None:
    if remaining() < 0:
        raise OutOfTime
