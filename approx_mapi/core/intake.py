"""Whatever a user passes as a problem, in the one form that the engine runs."""

from typing import Any

from approx_mapi.core.problem import Problem


def as_problem(given: Any) -> Problem:
    """`given` as a `Problem` on tensors. One that is so already comes back as it is."""
    return given._as_problem() if hasattr(given, "_as_problem") else given
