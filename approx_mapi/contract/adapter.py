"""The boundary between the engine and the adapters for simulators and environments.

The engine sees a model, which is a `Problem`, together with the `Stepper` that plays its episodes, the `Reader` of its
states, and its `Traits`. A problem written in torch uses the defaults of these three. An `Adapter` supplies its own.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.reader import Reader
from approx_mapi.contract.stepper import Stepper


class Traits(NamedTuple):
    library: str = "torch"
    """What the user's methods work on: `torch`, `np`, `jax`, or `python` for one state at a time."""
    runs_on_gpu: bool = True
    workers: int | None = None
    """The number of worker processes that the problem asks for."""
    can_branch: bool = True
    """Whether a state may be stepped more than once."""
    keeps_time: bool = False
    """Whether the problem ends its own episodes, as an environment does. The engine never truncates those."""
    time_limit: int | None = None
    """The stage at which the problem truncates its episodes, if that is known."""
    is_cut_off: bool = False
    """Whether the horizon is only a time limit on a continuing task."""
    has_resources: bool = False
    """Whether the worlds may hold external programs or licences, which a process needs time to release."""


class Adapter(Problem):
    """A `Problem` that wraps another kind of object. Its hooks are private because users hold these objects too."""

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _reader(self) -> Reader:
        return Reader(self)

    def _stepper(self) -> Stepper:
        return Stepper(self)

    def _users(self) -> Any:
        """Return the object that the user wrote."""
        return self

    def _as_policy(self, policy: Callable[[Any], Any]) -> Policy:
        """Convert a policy that takes states in the user's own form to one that takes this problem's batches."""
        return policy

    def _running(self, leads: bool) -> AbstractContextManager[None]:
        return nullcontext()

    def _for_branching(self) -> Problem:
        return self

    def _without_copies(self, is_timed: bool) -> tuple[Problem, str | None]:
        return self, None

    def _compare_with_plain_loop(self, seconds: float) -> None:
        """If the engine copies the user's states, check its episodes against a plain loop for about `seconds`."""


def traits_of(problem: Problem) -> Traits:
    return problem._traits if isinstance(problem, Adapter) else Traits()


def reader_of(problem: Problem) -> Reader:
    return problem._reader() if isinstance(problem, Adapter) else Reader(problem)


def stepper_of(problem: Problem) -> Stepper:
    return problem._stepper() if isinstance(problem, Adapter) else Stepper(problem)


def running(problem: Problem, leads: bool) -> AbstractContextManager[None]:
    """Return a context for a whole run, which closes the worlds on exit. The process that `leads` first tests them."""
    return problem._running(leads) if isinstance(problem, Adapter) else nullcontext()


def for_branching(problem: Problem) -> Problem:
    """Return `problem` with states that can be stepped repeatedly, or raise a `MapiError` that says why not."""
    return problem._for_branching() if isinstance(problem, Adapter) else problem


def without_copies(problem: Problem, is_timed: bool) -> tuple[Problem, str | None]:
    """Return `problem` in the form used for learned Q-factors, and the reason against branching, if there is one."""
    return problem._without_copies(is_timed) if isinstance(problem, Adapter) else (problem, None)
