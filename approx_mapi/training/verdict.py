"""Which iterate is the best, and whether it beats the base policy on fresh episodes."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

import torch

from approx_mapi.analysis.evaluation import Played, Result, play, results_of, with_interval
from approx_mapi.core import clock
from approx_mapi.core.intervals import interval
from approx_mapi.core.problem import Policy
from approx_mapi.core.simulation import can_end
from approx_mapi.core.states import concatenate
from approx_mapi.learning.learner import Iteration
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.scoring import fine
from approx_mapi.training.pace import Pace

_MOST_AT_ONCE = 2**16
_OVERTIME = 5.0
"""Seconds that a wave may run late before it is lost."""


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


@dataclass
class Progress:
    iteration: int = 0
    seconds: float = 0.0
    base: tuple[Any, ...] = ()  # a Score, as plain data
    best_iteration: int = 0
    best_score: float = math.inf
    least_costs: list[float] = field(default_factory=list)
    """The scoring episodes of the iterate with the least score."""

    def admit(self, iteration: Iteration) -> bool:
        """Whether `iteration` is the new best. Scores are noisy and later iterates know more, so they win ties."""
        costs, least = iteration.costs, torch.tensor(self.least_costs, dtype=torch.float64, device="cpu")
        excess, doubt = iteration.score.cost - self.best_score, 0.0
        if len(least) == len(costs):
            excess, doubt = float((costs - least).mean()), min(interval(costs - least), iteration.score.ci95)
        if excess < 0:
            self.least_costs = costs.tolist()
        if is_best := excess <= doubt:
            self.best_iteration, self.best_score = iteration.number, iteration.score.cost
        return is_best


def judge(best: NetworkPolicy, progress: Progress, cap: int, pace: Pace, seconds: float) -> Summary:
    """Compare `best` with the base policy on episodes that had no part in choosing it, in about `seconds`."""
    problem, settings = best.problem, best.settings
    policies: dict[str, Policy] = {
        "base": problem.base_policy,
        "network": best if progress.iteration else problem.base_policy,
    }
    stages = (
        cap
        if math.isinf(seconds)
        else min(cap, max(2, int((seconds + _OVERTIME / 2) / (4 * pace.step + 3 * pace.policy + 2 * pace.stage))))
    )
    played = _played(best, policies, stages, seconds, stages * (2 * pace.step + 1.5 * pace.policy))
    summary = Summary(iterations=progress.iteration, seconds=progress.seconds, best_iteration=0, beats_base=False)
    if not played["base"]:
        return summary | Summary(episodes=0, policies={}, advice="No episode ended in the time. Give it more minutes.")
    results = results_of(problem, played, settings.optimum)
    base, network = (concatenate([it.outcome for it in parts]) for parts in played.values())
    if stages < cap and not can_end(problem):
        results["base"]["truncated"] = results["network"]["truncated"] = len(base.costs)
    excess = network.costs - base.costs + fine(problem, base.costs) * (network.truncated.int() - base.truncated.int())
    summary |= Summary(episodes=len(excess), policies=results, beats_base=float(excess.mean()) + interval(excess) < 0)
    if float(excess.mean()) < 0:
        summary["best_iteration"] = progress.best_iteration
    else:
        if progress.iteration:
            summary["rejected"] = results["network"]
        summary["policies"] = results_of(problem, dict.fromkeys(played, played["base"]), settings.optimum)
    if not summary["beats_base"]:
        summary["advice"] = _advice(best, progress, results)
    return summary


def _played(
    best: NetworkPolicy, policies: dict[str, Policy], stages: int, seconds: float, seconds_each: float
) -> dict[str, list[Played]]:
    """Episodes come in waves that fit the time left, going first by `seconds_each` and then by the last wave."""
    played: dict[str, list[Played]] = {name: [] for name in policies}
    episodes, first, share = best.settings.scoring.final_episodes or 2, 0, 0.5
    with suppress(clock.OutOfTime), clock.deadline(seconds + _OVERTIME):
        while first < episodes:
            fitting = max(share * (clock.remaining() - _OVERTIME) / seconds_each, 2 - first)
            if fitting < min(first / 4, episodes - first):
                break
            wave = slice(first, first + int(min(max(fitting, 1), episodes - first, _MOST_AT_ONCE)))
            latest = [play(best.problem, policy, wave, best.settings.seed, stages) for policy in policies.values()]
            for parts, each in zip(played.values(), latest, strict=True):
                parts.append(each)
            seconds_each, first, share = sum(it.seconds for it in latest) / (wave.stop - first), wave.stop, 0.8
    return played


def _advice(best: NetworkPolicy, progress: Progress, results: dict[str, Result]) -> str:
    """What the run saw, and what to try."""
    base, network, reading = results["base"], results["network"], best.features.reading
    if progress.iteration == 0:
        return "The time ran out before the first iteration ended. Give it more minutes, or a faster simulator."
    difference = with_interval(network["difference"], network["difference_ci95"], "+")
    seen = (
        f"The best iterate, number {progress.best_iteration} of {progress.iteration}, changes the cost by {difference}."
    )
    rollout = "`evaluate --policy base rollout` shows whether there is anything to gain"
    if network["truncated"] > base["truncated"]:
        cure = f"{network['truncated']} of its episodes never ended: try evaluation.discount=0.95"
    elif network["difference_ci95"] == 0 == network["difference"]:
        cure = f"It takes the base policy's controls; {rollout}"
    elif progress.iteration < 6 or network["difference"] < 0:
        cure = "That is too little training, or too few episodes, to tell: give it more minutes"
    elif reading and reading.guesses:
        cure = f"{rollout}. If so, correct the `things` that `check` prints, or give it more minutes"
    else:
        cure = f"{rollout}. If so, see that the networks get all that matters, or give it more minutes"
    return f"{seen} {cure}."
