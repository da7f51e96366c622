"""Build and check a problem before a command or a run spends time on it."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING

from approx_mapi.analysis.conformance import examine
from approx_mapi.config.settings import Settings
from approx_mapi.contract.problem import Problem
from approx_mapi.runtime import clock
from approx_mapi.storage import catalog

if TYPE_CHECKING:
    from approx_mapi.contract.simulator import Simulator


def open_problem(settings: Settings, given: "Problem | Simulator | None" = None) -> tuple[Problem, Settings]:
    """Return the result of `catalog.build`, after checking the problem."""
    problem, settings = catalog.build(settings, given)
    check_own(problem, settings)
    return problem, settings


def check_own(problem: Problem, settings: Settings, seconds: float = math.inf) -> None:
    """Check a problem that is not built in, for at most `seconds`."""
    if not catalog.is_built_in(settings.problem):
        with suppress(clock.OutOfTime), clock.deadline(seconds):
            examine(problem)
