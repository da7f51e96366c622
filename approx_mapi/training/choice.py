"""Choose between simulated and learned Q-factors, and record the reason."""

from typing import Literal, NamedTuple

from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import for_branching, without_copies
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.errors import MapiError
from approx_mapi.training.plan import Plan

Source = Literal["simulated", "learned"]
_FEW_EPISODES, _FEW_STATES = 200, 40_000
_LIST_LEEWAY = 5
"""If controls pick from a list, branching needs this many times more data: values must distinguish whole lists."""
_MANY_REAL_CONTROLS = 8
_STAGES_PER_SWEEP = 10
"""The number of played stages per agent that teach as much as a sweep at one state."""


class Choice(NamedTuple):
    problem: Problem
    """The problem in the form that the source needs."""
    source: Source
    reason: str
    is_open: bool = False
    """Whether either source would work, so that the timings may still change the choice."""

    def __str__(self) -> str:
        how = "simulated by branching" if self.source == "simulated" else "learned from played episodes"
        return f"Q-factors are {how}: {self.reason}"


def choose(problem: Problem, settings: Settings, is_resumed: bool) -> Choice:
    wanted = settings.improvement.q_factors
    if wanted == "simulated" or (wanted == "auto" and is_resumed):  # only old, simulated runs saved `auto`
        return Choice(for_branching(problem), "simulated", "the settings say so")
    # Nothing is timed under a budget of iterations alone, so that such a run is reproducible.
    played, obstacle = without_copies(problem, is_timed=settings.minutes is not None)
    if wanted == "learned":
        _require_played_settings(settings)
        return Choice(played, "learned", "the settings say so")
    if needs := _for_branching_only(settings):
        return Choice(for_branching(problem), "simulated", f"{needs} needs that")
    if obstacle:
        return Choice(played, "learned", obstacle)
    improvement = settings.improvement
    is_open = not (improvement.samples or settings.evaluation.far)
    return Choice(problem, "simulated", "states are cheap to copy", is_open)


def is_starved(choice: Choice, branching: Plan) -> bool:
    """Return whether branching would see too little data in the time for its value network to guide the sweep."""
    if not (choice.is_open and can_end(branching.problem)) or branching.policy.shared_cost:
        return False
    return _has_many_real_controls(branching) or branching.states_seen < _leeway(branching) * min(
        _FEW_EPISODES * branching.stages, _FEW_STATES
    )


def _has_many_real_controls(plan: Plan) -> bool:
    """Return whether a slow simulator has too many continuous controls for branching.

    A sweep relies on the value network's gradient along each control, which takes many states to fit.
    """
    return plan.timings.is_slow and len(plan.problem.control_ranges or ()) > _MANY_REAL_CONTROLS


def _leeway(plan: Plan) -> float:
    schema = plan.policy.features.schema
    return _LIST_LEEWAY if schema and schema.for_played_episodes().is_brief else 1


def by_what_they_buy(choice: Choice, branching: Plan, playing: Plan) -> Choice:
    """Switch to learned Q-factors if playing would teach more in the time than branching."""
    if _has_many_real_controls(branching):
        reason = "the simulator is slow, and one played stage tries all continuous controls"
        return Choice(choice.problem, "learned", reason)
    episodes, played = branching.states_seen / branching.stages, playing.states_seen / playing.stages
    if played / playing.problem.team_size > _STAGES_PER_SWEEP * episodes / _leeway(branching):
        reason = f"the time allows about {played:,.0f} played episodes, but sweeps over only {episodes:,.0f}"
        return Choice(choice.problem, "learned", reason)
    return choice


def _for_branching_only(settings: Settings) -> str | None:
    """Return the name of a given setting that applies only to simulated Q-factors, if there is one."""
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
