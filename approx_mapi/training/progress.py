"""How far a run has come, and which of its iterates is the best. A checkpoint keeps this."""

import math
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch

from approx_mapi.learning.learner import Iteration
from approx_mapi.learning.scoring import Score
from approx_mapi.runtime.intervals import interval

_LENIENCY = 3
"""Intervals by which a later iterate of a long-run average may score worse, and still be the best."""


@dataclass
class Progress:
    iteration: int = 0
    seconds: float = 0.0
    base: tuple[Any, ...] = ()  # a Score, as plain data
    best_iteration: int = 0
    best_score: float = math.inf
    least_costs: list[float] = field(default_factory=list)
    """The scoring episodes of the iterate with the least score."""
    seconds_in: dict[str, float] = field(default_factory=dict)
    """By the use of the time."""
    played: dict[str, int] = field(default_factory=dict)
    """What a run with learned Q-factors has counted."""

    @property
    def least_score(self) -> float:
        """Of all iterates. The one that is kept may be a later one, whose score is nearly as good."""
        return min(self.best_score, fmean(self.least_costs or [math.inf]))

    def admit(self, iteration: Iteration, is_cut_short: bool = False) -> bool:
        """Whether `iteration` is the new best. Scores are noisy and later iterates know more, so they win ties.

        Scoring `is_cut_short` if it had no time for episodes of the usual length.
        """
        costs, least = iteration.costs, torch.tensor(self.least_costs, dtype=torch.float64, device="cpu")
        excess, doubt = iteration.score.cost - self.best_score, 0.0
        if len(least) == len(costs):
            excess, doubt = float((costs - least).mean()), min(interval(costs - least), iteration.score.ci95)
        if iteration.policy.problem.average:  # its episodes are not fixed, and lag behind the policy
            doubt = _LENIENCY * iteration.score.ci95
        if excess < 0:
            self.least_costs = costs.tolist()
        # The first stages of episodes say little of their whole cost, in which a good policy may invest.
        cut = iteration.score.truncated
        saw_beginnings = cut > 0 if is_cut_short else cut == Score(*self.base).truncated == len(costs)
        if is_best := excess <= doubt or saw_beginnings:
            self.best_iteration, self.best_score = iteration.number, iteration.score.cost
        return is_best
