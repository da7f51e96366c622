"""Whether a run's Q-factors are simulated or learned, and why."""

from typing import Literal, NamedTuple

from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import for_branching, without_copies
from approx_mapi.contract.problem import Problem
from approx_mapi.errors import MapiError

Source = Literal["simulated", "learned"]


class Choice(NamedTuple):
    problem: Problem
    """In the form that the source needs."""
    source: Source
    reason: str

    def __str__(self) -> str:
        how = "simulated by branching" if self.source == "simulated" else "learned from played episodes"
        return f"Q-factors are {how}: {self.reason}"


def choose(problem: Problem, settings: Settings, is_resumed: bool) -> Choice:
    wanted = settings.improvement.q_factors
    if wanted == "simulated" or (wanted == "auto" and is_resumed):  # a run that left it open knew no other way
        return Choice(for_branching(problem), "simulated", "the settings say so")
    # Nothing is timed under a budget of iterations alone, so that such a run repeats.
    played, obstacle = without_copies(problem, is_timed=settings.minutes is not None)
    if wanted == "learned":
        _require_played_settings(settings)
        return Choice(played, "learned", "the settings say so")
    if needs := _for_branching_only(settings):
        return Choice(for_branching(problem), "simulated", f"{needs} needs that")
    if obstacle:
        return Choice(played, "learned", obstacle)
    return Choice(problem, "simulated", "states are cheap to copy")


def _for_branching_only(settings: Settings) -> str | None:
    """A setting that has no meaning for played episodes."""
    improvement = settings.improvement
    given = {
        "improvement.estimator": improvement.estimator != "one-step",
        "improvement.independent": bool(improvement.independent),
        "evaluation.kind": settings.evaluation.kind != "optimistic",
    }
    return next((name for name, is_given in given.items() if is_given), None)


def _require_played_settings(settings: Settings) -> None:
    if name := _for_branching_only(settings):
        raise MapiError(f"{name}: this is for simulated Q-factors, and improvement.q_factors is 'learned'")
