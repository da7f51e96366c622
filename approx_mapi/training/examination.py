"""Play episodes before training, from which `diagnose` determines what kind of problem the run has."""

import math
from contextlib import suppress
from statistics import fmean
from typing import NamedTuple

from approx_mapi.contract.adapter import stepper_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import can_end, ended
from approx_mapi.contract.states import batch_size
from approx_mapi.features.probing import Probe, probe
from approx_mapi.runtime import clock
from approx_mapi.simulation import collector
from approx_mapi.simulation.episodes import start_states
from approx_mapi.simulation.lengths import cap_and_length, pilot_run
from approx_mapi.simulation.long_run import LONGEST, SHORTEST, LongRun
from approx_mapi.training.budget import Budget
from approx_mapi.training.plan import Lengths

_SHORT_SIGHTED_DISCOUNT = 0.99
"""Up to this discount, the default traces look far enough ahead."""
_LENGTH_TO_MEMORY = 8
"""Episodes settle after about this many correlation times."""
_DIVERGING_STAGES = 2000
"""The most that is taken as the settling time if the base policy's cost diverges."""
_PROBE_SHARE, _PILOT_SHARE, _LATEST_PILOT_SHARE, _LENGTHS_SHARE = 0.02, 0.04, 0.1, 0.04
"""Fractions of the run's time. They are small, so that a slow simulator still has time to train."""
_FURTHER_EPISODES = 3
_SURVIVAL_FRACTION = 0.9
"""If more than this fraction of the stages is rewarded, survival pays, and a good policy's episodes reach the cap."""
_SURVIVAL_GROWTH = 16
"""In a survival task, episodes are expected to grow to this multiple of the first policy's length."""
_EARLY_FRACTION = 0.8
"""Episodes end early if before this fraction of the latest sampled stage. Later ends are put down to a time limit."""
_LONG_EPISODE, _FOLLOWED_EPISODES = 120, 16
"""The probe would see only the beginning of episodes this long, so it also starts from later states."""


class Examination(NamedTuple):
    sample: Probe
    lengths: Lengths
    pilot: LongRun | None


def examined(problem: Problem, budget: Budget) -> Examination:
    pilot, cap, mean = _pilot(problem, budget), 0, math.inf
    starts = pilot.states if pilot and not pilot.diverges else None
    if not problem.average:
        with suppress(clock.OutOfTime), clock.deadline(budget.share(_LENGTHS_SHARE)):
            cap, mean = cap_and_length(problem)
            length = problem.horizon or mean
            if starts is None and _LONG_EPISODE <= length < math.inf and traits_of(problem).can_branch:
                starts = collector.states_along(stepper_of(problem), problem.base_policy, _FOLLOWED_EPISODES, length)
    sample = probe(problem, budget.share(_PROBE_SHARE), starts=starts)
    settling = pilot.stages * (1 if pilot.settled else 2) if pilot else SHORTEST
    if problem.average:
        return Examination(sample, Lengths(settling, settling, settling / _LENGTH_TO_MEMORY), pilot)
    memory = min(settling / _LENGTH_TO_MEMORY, 1 / (1 - problem.discount)) if pilot else 0
    usual, cap = _usual_length_and_cap(problem, sample, cap, mean, budget)
    if is_survival := _is_survival(problem, sample):
        usual = min(_SURVIVAL_GROWTH * usual, cap)
    return Examination(sample, Lengths(usual, cap, memory, is_survival), pilot)


def _is_survival(problem: Problem, sample: Probe) -> bool:
    """Return whether this is a branchable environment with no positive costs and early ends that earn no bonus."""
    traits, costs = traits_of(problem), sample.costs
    if not (traits.keeps_time and traits.can_branch) or (costs > 0).any() or not costs.any():
        return False
    ends, stages = ended(problem, sample.following), sample.following.stage
    if not ends.any() or ends.all():
        return False
    return bool(costs[ends].mean() >= costs[~ends].mean() and stages[ends].median() < _EARLY_FRACTION * stages.max())


def _pilot(problem: Problem, budget: Budget) -> LongRun | None:
    """Play base episodes until they have forgotten their start, if the objective may look that far ahead."""
    if can_end(problem) or not (problem.average or problem.discount > _SHORT_SIGHTED_DISCOUNT):
        return None
    longest = LONGEST // 4 if problem.average else int(_LENGTH_TO_MEMORY / (1 - problem.discount))
    with suppress(clock.OutOfTime), clock.deadline(budget.share(_LATEST_PILOT_SHARE)):
        pilot = pilot_run(problem, longest=longest, seconds=budget.share(_PILOT_SHARE))
        if pilot.diverges:  # a better policy would never reach the states of these episodes
            starts = start_states(problem, batch_size(pilot.states))
            return pilot._replace(states=starts, stages=min(pilot.stages, _DIVERGING_STAGES))
        return pilot
    return None


def _usual_length_and_cap(problem: Problem, sample: Probe, cap: int, mean: float, budget: Budget) -> tuple[float, int]:
    """Return the usual episode length and the cap.

    `cap` is 0 if there was no time to play whole episodes. It is then estimated from the sampled stages.
    """
    endings, traits = int(ended(problem, sample.following).sum()), traits_of(problem)
    sampled = len(sample.costs) / (endings + 1)
    usual = mean if _LONG_EPISODE <= mean < math.inf or not endings else len(sample.costs) / endings
    if (sample.costs < 0).float().mean() > _SURVIVAL_FRACTION:
        usual = math.inf
    if traits.keeps_time and traits.time_limit is None:
        usual = min(usual, 4 * sampled)  # a fallback, in case the measurement below times out
        if lengths := _measured_lengths(problem, cap, budget.share(_LENGTHS_SHARE)):
            usual = fmean(lengths)
    cap = cap or max(100, int(20 * sampled))
    return min(usual, cap), cap


def _measured_lengths(problem: Problem, cap: int, seconds: float) -> list[int]:
    """Return the length of one base episode, and of a few more if those also fit in `seconds`."""
    lengths, stepper = list[int](), stepper_of(problem)
    with suppress(clock.OutOfTime), clock.deadline(seconds):
        lengths += collector.episodes(stepper, problem.base_policy, 1, cap).stages.tolist()
        if clock.remaining() > _FURTHER_EPISODES * (seconds - clock.remaining()) or math.isinf(seconds):
            lengths += collector.episodes(stepper, problem.base_policy, _FURTHER_EPISODES, cap).stages.tolist()
    return lengths
