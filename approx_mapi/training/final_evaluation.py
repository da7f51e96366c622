"""Whether the best iterate beats the base policy on fresh episodes."""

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
from approx_mapi.simulation.long_run import LONGEST
from approx_mapi.training import advice
from approx_mapi.training.progress import Progress
from approx_mapi.training.timings import Timings

_MOST_AT_ONCE = 2**16
_OVERTIME = 5.0
"""Seconds that a wave may run late before it is lost."""
_STEEP_RISE, _FURTHER_RISES = 0.15, 3
"""A cost that has risen by a smaller share is levelling off, and will rise at most so many times as much again."""
_SCORED_WEIGHT = 0.5
"""Of a scoring episode beside a fresh one. The best iterate was chosen on those, so they flatter it."""


class Summary(TypedDict, total=False):
    """What a run found. It is empty on every rank but 0."""

    iterations: int
    seconds: float
    best_iteration: int
    """0 if the best policy is the base policy."""
    beats_base: bool
    episodes: int
    policies: dict[str, Result]
    rejected: NotRequired[Result]
    """The best iterate, where the base policy has taken its place."""
    advice: NotRequired[str]
    q_factors: str
    """The source that was used: `simulated` or `learned`."""
    seconds_in: dict[str, float]
    """Each use of the time."""
    processes: int
    device: str


@dataclass
class _Waves:
    """Plays the same episodes under each policy. If the user's `statistics` fail, it goes on without them."""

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
    if not (math.isinf(seconds) or traits_of(problem).keeps_time):  # an environment's episodes are never cut
        each_stage = 4 * timings.step + 3 * timings.policy + timings.evaluated_stage
        stages = min(cap, max(2, int((seconds + _OVERTIME / 2) / each_stage)))
    if problem.average:
        played = _settled(problem, settings, policies, seconds)
    else:
        in_waves = _played_in_one_wave if stepper_of(problem).starts_over else _played
        seconds_each = stages * (2 * timings.step + 1.5 * timings.policy)
        played = in_waves(_Waves(problem, settings, policies, stages, statistics), seconds, seconds_each)
    summary = Summary(iterations=progress.iteration, seconds=progress.seconds, best_iteration=0, beats_base=False)
    has_heuristic, scored_lead = has_own_base_policy(problem), _scored_lead(problem, progress)
    # What an episode has cost by the stage at which time ran out says nothing about its whole cost.
    are_cut = stages < cap and problem.discount == 1 and any(part.outcome.truncated.all() for part in played["base"])
    if not played["base"] or are_cut:
        summary["best_iteration"] = progress.best_iteration if scored_lead > 0 or not has_heuristic else 0
        return summary | Summary(
            episodes=0, policies={}, advice=advice.out_of_time("any fresh episode", progress, timings)
        )
    results = results_of(problem, played, settings.optimum)
    base, network = (concatenate([it.outcome for it in parts]) for parts in played.values())
    if stages < cap and not (can_end(problem) or problem.average):
        results["base"]["truncated"] = results["network"]["truncated"] = len(base.costs)
    excess = (
        network.costs
        - base.costs
        + truncation_penalty(problem, base.costs) * (network.truncated.int() - base.truncated.int())
    )
    # A cost that has not settled may end anywhere, unless it is the base policy's, and on its way up.
    base_run, network_run = played["base"][0], played["network"][0]
    is_known = network_run.settled is not False and (base_run.settled is not False or base_run.rise > 0)
    summary |= Summary(
        episodes=len(excess), policies=results, beats_base=is_known and float(excess.mean()) + interval(excess) < 0
    )
    is_ahead = _is_ahead(excess, scored_lead, len(progress.least_costs)) and not may_overtake(network_run, base_run)
    if is_ahead or not has_heuristic:  # nobody wants random controls in place of a network
        summary["best_iteration"] = progress.best_iteration
    else:
        if progress.iteration:
            summary["rejected"] = results["network"]
        summary["policies"] = results_of(problem, dict.fromkeys(played, played["base"]), settings.optimum)
    if not summary["beats_base"]:
        summary["advice"] = advice.without_gain(best, progress, timings, results)
        summary["advice"] += advice.too_few_episodes(len(excess), results)
    return summary


def _scored_lead(problem: Problem, progress: Progress) -> float:
    """How much less than the base policy the best iterate cost in the scoring episodes; 0 unless those were whole."""
    if not progress.iteration or problem.average or (base := Score(*progress.base)).truncated:
        return 0.0
    return base.cost - progress.best_score


def _is_ahead(excess: Tensor, scored_lead: float, scored: int) -> bool:
    """The fresh episodes' `excess` [episodes] decides if it is clear, and else the scoring episodes count too."""
    mean = float(excess.mean())
    if abs(mean) >= interval(excess):
        return mean < 0
    return len(excess) * mean < _SCORED_WEIGHT * scored * scored_lead


def may_overtake(network: Played, base: Played) -> bool:
    """Whether a long-run cost that is still rising could end above the base policy's."""
    own, others = network.outcome, base.outcome
    if not network.rise or (base.rise > network.rise and own.stages.min() >= others.stages.min()):
        return False
    cost, lead = float(own.costs.mean()), float((others.costs - own.costs).mean())
    return network.rise > min(_STEEP_RISE * abs(cost), lead / _FURTHER_RISES)


def _settled(
    problem: Problem, settings: Settings, policies: dict[str, Policy], seconds: float
) -> dict[str, list[Played]]:
    """One wave of episodes for a long-run average, of which the network's are the slower."""
    wave = slice(0, min(settings.scoring.final_episodes or 2, episodes_at_once(problem)))
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        started = time.perf_counter()
        base = play(problem, policies["base"], wave, settings.seed, LONGEST, seconds=0.4 * seconds)
        left = seconds + _OVERTIME / 2 - (time.perf_counter() - started)
        return {
            "base": [base],
            "network": [play(problem, policies["network"], wave, settings.seed, LONGEST, seconds=left)],
        }
    return {name: [] for name in policies}


def _played(waves: _Waves, seconds: float, seconds_each: float) -> dict[str, list[Played]]:
    """Episodes come in waves that fit the time left, going first by `seconds_each` and then by the last wave."""
    played: dict[str, list[Played]] = {name: [] for name in waves.policies}
    episodes, first, share, stepper = waves.settings.scoring.final_episodes or 2, 0, 0.5, stepper_of(waves.problem)
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        while first < episodes:
            fitting = max(share * (clock.remaining() - _OVERTIME) / seconds_each, 2 - first)
            if stepper.is_one_batch and math.isfinite(fitting):  # a part of it would cost as much as the whole
                fitting = max(fitting // stepper.at_once * stepper.at_once, stepper.at_once - first)
            if fitting < min(first / 4, episodes - first):
                break
            wave = slice(first, first + int(min(max(fitting, 1), episodes - first, _MOST_AT_ONCE)))
            for name, part in (latest := waves(wave)).items():
                played[name].append(part)
            seconds_each = sum(part.seconds for part in latest.values()) / (wave.stop - first)
            first, share = wave.stop, 0.8
    return played


def _played_in_one_wave(waves: _Waves, seconds: float, seconds_each: float) -> dict[str, list[Played]]:
    """A further wave would repeat the episodes of the first, so a small one only finds how large the other may be."""
    played: dict[str, list[Played]] = {name: [] for name in waves.policies}
    episodes, count = waves.settings.scoring.final_episodes or 2, 0
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        for share in (0.1, 0.8):
            fitting = int(min(max(share * (clock.remaining() - _OVERTIME) / seconds_each, 2), episodes))
            if fitting > count:
                played, count = {name: [part] for name, part in waves(slice(0, fitting)).items()}, fitting
                seconds_each = sum(parts[0].seconds for parts in played.values()) / count
    return played
