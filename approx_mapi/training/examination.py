"""The episodes that a run plays before it learns, from which `diagnose` tells what kind of problem it has."""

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

_SHORT_SIGHTED = 0.99
"""Up to this discount, the usual traces look far enough."""
_LENGTH_TO_MEMORY = 8
"""Episodes settle after about so many correlation times."""
_DIVERGING_STAGES = 2000
"""Stands in for their length where the base policy's never settle."""
_PROBE_SHARE, _PILOT_SHARE, _LATEST_PILOT_SHARE, _LENGTHS_SHARE = 0.02, 0.04, 0.1, 0.04
"""Of the time, so that a slow simulator still gets to train."""
_FURTHER_EPISODES = 3
_SURVIVAL = 0.9
"""Where a larger share of the stages pays, it pays to last, and a good policy's episodes run to the cap."""
_SURVIVAL_GROWTH = 16
"""How many times longer than the first policy's the episodes of a game of survival are expected to get."""
_EARLY = 0.8
"""Of the latest sampled stage. Ends that come no sooner are a time limit's."""
_LONG_EPISODE, _FOLLOWED_EPISODES = 120, 16
"""The probe would see only the beginning of an episode of so many stages, so it also starts further on."""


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
    """Whether stages never cost, and episodes end early with no prize. It matters to an environment that branches."""
    traits, costs = traits_of(problem), sample.costs
    if not (traits.keeps_time and traits.can_branch) or (costs > 0).any() or not costs.any():
        return False
    ends, stages = ended(problem, sample.following), sample.following.stage
    if not ends.any() or ends.all():
        return False
    return bool(costs[ends].mean() >= costs[~ends].mean() and stages[ends].median() < _EARLY * stages.max())


def _pilot(problem: Problem, budget: Budget) -> LongRun | None:
    """Base episodes until they have forgotten their start, if the objective may look that far ahead."""
    if can_end(problem) or not (problem.average or problem.discount > _SHORT_SIGHTED):
        return None
    longest = LONGEST // 4 if problem.average else int(_LENGTH_TO_MEMORY / (1 - problem.discount))
    with suppress(clock.OutOfTime), clock.deadline(budget.share(_LATEST_PILOT_SHARE)):
        pilot = pilot_run(problem, longest=longest, seconds=budget.share(_PILOT_SHARE))
        if pilot.diverges:  # a better policy would never come where these episodes are
            starts = start_states(problem, batch_size(pilot.states))
            return pilot._replace(states=starts, stages=min(pilot.stages, _DIVERGING_STAGES))
        return pilot
    return None


def _usual_length_and_cap(problem: Problem, sample: Probe, cap: int, mean: float, budget: Budget) -> tuple[float, int]:
    """`cap` is 0 where there was no time to watch whole episodes. The sampled stages then tell how long they are."""
    endings, traits = int(ended(problem, sample.following).sum()), traits_of(problem)
    sampled = len(sample.costs) / (endings + 1)
    usual = mean if _LONG_EPISODE <= mean < math.inf or not endings else len(sample.costs) / endings
    if (sample.costs < 0).float().mean() > _SURVIVAL:
        usual = math.inf
    if traits.keeps_time and traits.time_limit is None:
        usual = min(usual, 4 * sampled)  # in case that the time runs out
        if lengths := _measured_lengths(problem, cap, budget.share(_LENGTHS_SHARE)):
            usual = fmean(lengths)
    cap = cap or max(100, int(20 * sampled))
    return min(usual, cap), cap


def _measured_lengths(problem: Problem, cap: int, seconds: float) -> list[int]:
    """The stages of one base episode, and of a few more if those too can end within the `seconds`."""
    lengths, stepper = list[int](), stepper_of(problem)
    with suppress(clock.OutOfTime), clock.deadline(seconds):
        lengths += collector.episodes(stepper, problem.base_policy, 1, cap).stages.tolist()
        if clock.remaining() > _FURTHER_EPISODES * (seconds - clock.remaining()) or math.isinf(seconds):
            lengths += collector.episodes(stepper, problem.base_policy, _FURTHER_EPISODES, cap).stages.tolist()
    return lengths
