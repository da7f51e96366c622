"""Measure the length of a problem's episodes, or the mixing time of a problem whose episodes never end."""

import math

from torch import Tensor

from approx_mapi.contract.adapter import stepper_of, traits_of
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State
from approx_mapi.errors import MapiError
from approx_mapi.runtime import noise
from approx_mapi.simulation import collector
from approx_mapi.simulation.episodes import fading_stage, start_states
from approx_mapi.simulation.long_run import LONGEST, WARM_UP_SHARE, LongRun

LONGEST_PILOT = 10_000
_PILOT_EPISODES = {"torch": 64, "np": 64, "python": 8}
_PILOT_SECONDS = 20


def pilot_run(
    problem: Problem, policy: Policy | None = None, longest: int = LONGEST // 4, seconds: float = _PILOT_SECONDS
) -> LongRun:
    """Play a few episodes of a non-terminating problem until their cost settles. The seed is fixed."""
    stepper, count = stepper_of(problem), _PILOT_EPISODES[traits_of(problem).library]

    def draw() -> tuple[State, Tensor]:
        return start_states(stepper.problem, count), noise.new_keys(count, problem.device)

    with noise.seeded("pilot"):
        return collector.endless_episodes(stepper, policy or problem.base_policy, draw, longest, seconds)


def settling_stages(problem: Problem, policy: Policy | None = None) -> int:
    """Estimate how many stages a non-terminating problem takes to forget its start state."""
    return int(WARM_UP_SHARE * pilot_run(problem, policy).stages)


def episode_cap(problem: Problem, policy: Policy | None = None) -> int:
    return cap_and_length(problem, policy)[0]


def cap_and_length(problem: Problem, policy: Policy | None = None) -> tuple[int, float]:
    """Return the stage at which to truncate episodes, and the base episodes' mean length (infinite if not measured).

    The cap is the horizon or time limit, the stage at which the discount weight becomes negligible, or ten times the
    longest base episode. For a long-run average, it is long enough for the problem to settle during the warm-up.
    """
    if problem.horizon is not None:
        return int(problem.horizon), math.inf
    if traits_of(problem).keeps_time:  # an environment's episodes are played to their own end
        return int(min(traits_of(problem).time_limit or LONGEST_PILOT, fading_stage(problem))), math.inf
    if problem.average:
        return pilot_run(problem, policy).stages, math.inf
    if problem.discount == 1 and not can_end(problem):
        raise MapiError(
            "episodes never end: give the problem a terminal method, a horizon, or a discount below 1, "
            "or set average = True for the long-run cost of a stage"
        )
    if fading_stage(problem) <= LONGEST_PILOT:
        return int(fading_stage(problem)), math.inf
    with noise.seeded("pilot"):
        pilot = collector.episodes(stepper_of(problem), policy or problem.base_policy, 32, LONGEST_PILOT)
    if pilot.truncated.all() and problem.discount == 1:
        raise MapiError(
            f"episodes never end: none of the base policy's did within {LONGEST_PILOT:,} stages; "
            "give the problem terminal states that it reaches, a horizon, or a discount below 1"
        )
    if pilot.truncated.all():
        return int(fading_stage(problem)), math.inf
    return max(100, 10 * int(pilot.stages[~pilot.truncated].max())), float(pilot.stages.mean())
