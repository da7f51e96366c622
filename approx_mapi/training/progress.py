"""A run's progress and its best iterate, as stored in a checkpoint."""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch

from approx_mapi.learning.learner import Iteration
from approx_mapi.learning.scoring import Score
from approx_mapi.runtime.intervals import interval

_LENIENCY = 3
"""For a long-run average, a later iterate may score worse by this many interval half-widths and still be the best."""


@dataclass
class Progress:
    iteration: int = 0
    seconds: float = 0.0
    base: tuple[Any, ...] = ()  # a Score, as plain data
    best_iteration: int = 0
    best_score: float = math.inf
    least_costs: list[float] = field(default_factory=list)
    """The scoring episodes' costs under the iterate with the lowest score."""
    seconds_in: dict[str, float] = field(default_factory=dict)
    """The seconds spent on each activity."""
    played: dict[str, int] = field(default_factory=dict)
    """The counters of a run with learned Q-factors."""

    @property
    def least_score(self) -> float:
        """The lowest score of all iterates. The one that is kept may be a later one, whose score is nearly as good."""
        return min(self.best_score, fmean(self.least_costs or [math.inf]))

    def admit(self, iteration: Iteration, is_cut_short: bool = False) -> bool:
        """Record `iteration`, and return whether it is the new best. Scores are noisy, so later iterates win near-ties.

        `is_cut_short` says that scoring had no time for episodes of the usual length.
        """
        costs, least = iteration.costs, torch.tensor(self.least_costs, dtype=torch.float64, device="cpu")
        excess, margin = iteration.score.cost - self.best_score, 0.0
        if len(least) == len(costs):
            excess, margin = float((costs - least).mean()), min(interval(costs - least), iteration.score.ci95)
        if iteration.policy.problem.average:  # its scoring episodes are not fixed, and their starts lag the policy
            margin = _LENIENCY * iteration.score.ci95
        if excess < 0:
            self.least_costs = costs.tolist()
        # The first stages say little about an episode's total cost, since a good policy may pay early to gain later.
        cut = iteration.score.truncated
        saw_beginnings = cut > 0 if is_cut_short else cut == Score(*self.base).truncated == len(costs)
        if is_best := excess <= margin or saw_beginnings:
            self.best_iteration, self.best_score = iteration.number, iteration.score.cost
        return is_best
