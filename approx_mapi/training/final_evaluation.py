"""The final evaluation, which tests on fresh episodes whether the best iterate beats the base policy."""

import math
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import NotRequired, TypedDict

from torch import Tensor

from approx_mapi.analysis.evaluation import Played, Result, episodes_at_once, play, results_of
from approx_mapi.analysis.statistics import Statistics, StatisticsError
from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import stepper_of, traits_of
from approx_mapi.contract.problem import Policy, Problem, has_own_base_policy
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import concatenate
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.scoring import Score, truncation_penalty
from approx_mapi.runtime import clock
from approx_mapi.runtime.intervals import interval
from approx_mapi.simulation.long_run import LONGEST, SHORTEST
from approx_mapi.training import advice
from approx_mapi.training.progress import Progress
from approx_mapi.training.timings import Timings

_MOST_AT_ONCE = 2**16
_OVERTIME = 5.0
"""The seconds by which a wave of episodes may overrun before it is discarded."""
_TIMED_EPISODES = 64
"""A Python simulator first times this many long runs, if at least twice as many are planned."""
_FIRST_LENGTH_SHARE = 0.3
"""The fraction of the time for the network's long runs to reach their least length. The rest lets them double."""
_STEEP_RISE, _FURTHER_RISES = 0.15, 3
"""A cost that rose by less than this fraction is levelling off. Its further rise is at most this multiple of that."""
_SCORED_WEIGHT = 0.5
"""The weight of a scoring episode relative to a fresh one. Scores chose the best iterate, so they are biased."""


class Summary(TypedDict, total=False):
    """The results of a run. It is empty on every rank but 0."""

    iterations: int
    seconds: float
    best_iteration: int
    """0 if the best policy is the base policy."""
    beats_base: bool
    episodes: int
    policies: dict[str, Result]
    rejected: NotRequired[Result]
    """The best iterate's result, if the base policy has replaced it."""
    advice: NotRequired[str]
    q_factors: str
    """The source that was used: `simulated` or `learned`."""
    seconds_in: dict[str, float]
    """The seconds spent on each activity."""
    processes: int
    device: str


@dataclass
class _Waves:
    """Plays the same episodes under each policy. If the user's `statistics` fail, play continues without them."""

    problem: Problem
    settings: Settings
    policies: dict[str, Policy]
    stages: int
    statistics: Statistics | None

    def __call__(self, wave: slice) -> dict[str, Played]:
        try:
            return {
                name: play(self.problem, policy, wave, self.settings.seed, self.stages, statistics=self.statistics)
                for name, policy in self.policies.items()
            }
        except StatisticsError as error:
            warnings.warn(f"{error}. The last comparison goes on without them", stacklevel=1)
            self.statistics = None
            return self(wave)


def compare_with_base(
    best: NetworkPolicy,
    progress: Progress,
    cap: int,
    timings: Timings,
    seconds: float,
    statistics: Statistics | None = None,
) -> Summary:
    """Compare `best` with the base policy on episodes that had no part in choosing it, in about `seconds`."""
    problem, settings = best.problem, best.settings
    policies: dict[str, Policy] = {
        "base": problem.base_policy,
        "network": best if progress.iteration else problem.base_policy,
    }
    stages = cap
    if not (math.isinf(seconds) or traits_of(problem).keeps_time):  # an environment's episodes are played in full
        each_stage = 4 * timings.step + 3 * timings.policy + timings.evaluated_stage
        stages = min(cap, max(2, int((seconds + _OVERTIME / 2) / each_stage)))
    if problem.average:
        played = _play_until_settled(problem, settings, policies, seconds)
    else:
        in_waves = _play_in_one_wave if stepper_of(problem).starts_over else _play_in_waves
        seconds_each = stages * (2 * timings.step + 1.5 * timings.policy)
        played = in_waves(_Waves(problem, settings, policies, stages, statistics), seconds, seconds_each)
    summary = Summary(iterations=progress.iteration, seconds=progress.seconds, best_iteration=0, beats_base=False)
    has_heuristic, scored_lead = has_own_base_policy(problem), _scored_lead(progress)
    # The cost of an episode that was truncated for lack of time says nothing about its total cost.
    are_cut = stages < cap and problem.discount == 1 and any(part.outcome.truncated.all() for part in played["base"])
    if not played["base"] or are_cut:
        summary["best_iteration"] = progress.best_iteration if scored_lead > 0 or not has_heuristic else 0
        return summary | Summary(
            episodes=0, policies={}, advice=advice.out_of_time("any fresh episode", progress, timings)
        )
    results = results_of(problem, played, settings.optimum)
    base, network = (concatenate([part.outcome for part in parts]) for parts in played.values())
    if stages < cap and not (can_end(problem) or problem.average):
        results["base"]["truncated"] = results["network"]["truncated"] = len(base.costs)
    excess = (
        network.costs
        - base.costs
        + truncation_penalty(problem, base.costs) * (network.truncated.int() - base.truncated.int())
    )
    # An unsettled cost could end anywhere. But if the base policy's is still rising, the comparison is conservative.
    base_run, network_run = played["base"][0], played["network"][0]
    is_known = network_run.settled is not False and (base_run.settled is not False or base_run.rise > 0)
    summary |= Summary(
        episodes=len(excess), policies=results, beats_base=is_known and float(excess.mean()) + interval(excess) < 0
    )
    # An average's scoring episodes are short, so they count only where there are no fresh ones.
    pooled_lead = 0.0 if problem.average else scored_lead
    is_ahead = _is_ahead(excess, pooled_lead, len(progress.least_costs)) and not may_overtake(network_run, base_run)
    if is_ahead or not has_heuristic:  # a random base policy never replaces the network
        summary["best_iteration"] = progress.best_iteration
    else:
        if progress.iteration:
            summary["rejected"] = results["network"]
        summary["policies"] = results_of(problem, dict.fromkeys(played, played["base"]), settings.optimum)
    if not summary["beats_base"]:
        summary["advice"] = advice.without_gain(best, progress, timings, results)
        summary["advice"] += advice.too_few_episodes(len(excess), results)
    return summary


def _scored_lead(progress: Progress) -> float:
    """Return the best iterate's lead over the base policy in the scoring episodes; 0 unless those were complete."""
    if not progress.iteration or (base := Score(*progress.base)).truncated:
        return 0.0
    return base.cost - progress.best_score


def _is_ahead(excess: Tensor, scored_lead: float, scored: int) -> bool:
    """Decide by the fresh episodes' `excess` cost [episodes] if significant, or else pool it with the scored lead."""
    mean = float(excess.mean())
    if abs(mean) >= interval(excess):
        return mean < 0
    return len(excess) * mean < _SCORED_WEIGHT * scored * scored_lead


def may_overtake(network: Played, base: Played) -> bool:
    """Return whether the network's long-run cost is still rising and could end above the base policy's."""
    own, others = network.outcome, base.outcome
    if not network.rise or (base.rise > network.rise and own.stages.min() >= others.stages.min()):
        return False
    cost, lead = float(own.costs.mean()), float((others.costs - own.costs).mean())
    return network.rise > min(_STEEP_RISE * abs(cost), lead / _FURTHER_RISES)


def _play_until_settled(
    problem: Problem, settings: Settings, policies: dict[str, Policy], seconds: float
) -> dict[str, list[Played]]:
    """Play one wave for a long-run average. The network's episodes are slower, so they get more of the time."""
    wave = slice(0, min(settings.scoring.final_episodes or 2, episodes_at_once(problem)))
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        started = time.perf_counter()
        # In Python the time grows with the episodes, and a wave that cannot finish its first length gives no result.
        if traits_of(problem).library == "python" and math.isfinite(seconds) and wave.stop >= 2 * _TIMED_EPISODES:
            timed = play(problem, policies["network"], slice(0, _TIMED_EPISODES), settings.seed, SHORTEST)
            affordable = _FIRST_LENGTH_SHARE * seconds * _TIMED_EPISODES / timed.seconds
            wave = slice(0, int(min(max(affordable, _TIMED_EPISODES), wave.stop)))
        base = play(problem, policies["base"], wave, settings.seed, LONGEST, seconds=0.4 * seconds)
        left = seconds + _OVERTIME / 2 - (time.perf_counter() - started)
        return {
            "base": [base],
            "network": [play(problem, policies["network"], wave, settings.seed, LONGEST, seconds=left)],
        }
    return {name: [] for name in policies}


def _play_in_waves(waves: _Waves, seconds: float, seconds_each: float) -> dict[str, list[Played]]:
    """Play waves of episodes that fit the time left, sized first by `seconds_each` and then by the last wave's time."""
    played: dict[str, list[Played]] = {name: [] for name in waves.policies}
    episodes, first, fraction, stepper = waves.settings.scoring.final_episodes or 2, 0, 0.5, stepper_of(waves.problem)
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        while first < episodes:
            affordable = max(fraction * (clock.remaining() - _OVERTIME) / seconds_each, 2 - first)
            if stepper.is_one_batch and math.isfinite(affordable):  # a partial batch costs as much as a full one
                affordable = max(affordable // stepper.at_once * stepper.at_once, stepper.at_once - first)
            if affordable < min(first / 4, episodes - first):
                break
            wave = slice(first, first + int(min(max(affordable, 1), episodes - first, _MOST_AT_ONCE)))
            for name, part in (latest := waves(wave)).items():
                played[name].append(part)
            seconds_each = sum(part.seconds for part in latest.values()) / (wave.stop - first)
            first, fraction = wave.stop, 0.8
    return played


def _play_in_one_wave(waves: _Waves, seconds: float, seconds_each: float) -> dict[str, list[Played]]:
    """Play a small wave for timing, then replace it with a large one. This stepper repeats episodes in each wave."""
    played: dict[str, list[Played]] = {name: [] for name in waves.policies}
    episodes, count = waves.settings.scoring.final_episodes or 2, 0
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        for fraction in (0.1, 0.8):
            affordable = int(min(max(fraction * (clock.remaining() - _OVERTIME) / seconds_each, 2), episodes))
            if affordable > count:
                played, count = {name: [part] for name, part in waves(slice(0, affordable)).items()}, affordable
                seconds_each = sum(parts[0].seconds for parts in played.values()) / count
    return played
