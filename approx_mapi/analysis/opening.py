"""The one way in for a problem that a command or a run is about to spend time on."""

from typing import TYPE_CHECKING

from approx_mapi.analysis.conformance import check
from approx_mapi.config.settings import Settings
from approx_mapi.core.problem import Problem
from approx_mapi.storage import catalog

if TYPE_CHECKING:
    from approx_mapi.adapters.simulator import Simulator


def open_problem(settings: Settings, given: "Problem | Simulator | None" = None) -> tuple[Problem, Settings]:
    """What `catalog.build` gives, after a full check if the problem is the user's own."""
    problem, settings = catalog.build(settings, given)
    if not catalog.is_built_in(settings.problem):
        check(problem)
    return problem, settings
