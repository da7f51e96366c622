"""The boundary between the engine and the ways in.

The engine knows a model, which is a `Problem`, and three things beside it: the `Stepper` that plays its episodes, the
`Reader` of its states, and its `Traits`. A problem written in torch has the plain ones. An `Adapter` brings its own.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.stepper import Stepper


class Traits(NamedTuple):
    library: str = "torch"
    """What the user's own methods work on: `torch`, `np`, `jax`, or `python` for one state at a time."""
    runs_on_gpu: bool = True
    workers: int | None = None
    """The processes that it asks for."""
    can_branch: bool = True
    """Whether a state may be stepped more than once."""
    keeps_time: bool = False
    """Whether it ends its episodes in its own time, as an environment does. Those are never cut."""
    time_limit: int | None = None
    """The stage at which it is known to truncate them."""
    is_cut_off: bool = False
    """Whether its horizon only cuts off a task that goes on."""
    has_resources: bool = False
    """Whether its worlds may hold programs or licences, which a process must be given the time to close."""


class Adapter(Problem):
    """The `Problem` that is made of something else. Its members are private, since users hold these objects too."""

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _reader(self) -> Reader:
        return Reader(self)

    def _stepper(self) -> Stepper:
        return Stepper(self)

    def _users(self) -> Any:
        """The object that the user wrote."""
        return self

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        """A policy that is written as the user's own methods are, as one on this problem's batches."""
        return policy

    def _running(self, leads: bool) -> AbstractContextManager[None]:
        return nullcontext()

    def _for_branching(self) -> Problem:
        return self

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        return self, None

    def _compare_with_plain_loop(self, seconds: float) -> None:
        """Where the engine carries the user's states, hold its episodes against a plain loop for about `seconds`."""


def traits_of(problem: Problem) -> Traits:
    return problem._traits if isinstance(problem, Adapter) else Traits()


def reader_of(problem: Problem) -> Reader:
    return problem._reader() if isinstance(problem, Adapter) else Reader(problem)


def stepper_of(problem: Problem) -> Stepper:
    return problem._stepper() if isinstance(problem, Adapter) else Stepper(problem)


def running(problem: Problem, leads: bool) -> AbstractContextManager[None]:
    """For a whole run, after which the worlds are closed. The process that `leads` examines them first."""
    return problem._running(leads) if isinstance(problem, Adapter) else nullcontext()


def for_branching(problem: Problem) -> Problem:
    """`problem` with states that may be stepped many times, or a MapiError that says why there are none."""
    return problem._for_branching() if isinstance(problem, Adapter) else problem


def without_copies(problem: Problem, is_timed: bool) -> tuple[Problem, str | None]:
    """`problem` in the form for learned Q-factors, and what speaks against branching, if anything does."""
    return problem._without_copies(is_timed) if isinstance(problem, Adapter) else (problem, None)
