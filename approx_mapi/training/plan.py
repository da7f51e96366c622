"""What the sizes of every run go by: the time, the length of an episode, and what scoring may cost."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from approx_mapi.config.validation import MAX_STAGES
from approx_mapi.features.probing import Probe
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.scoring import scored_stages
from approx_mapi.simulation.long_run import SHORTEST
from approx_mapi.training.budget import FINAL_SHARE
from approx_mapi.training.recipe import Recipe
from approx_mapi.training.timings import Timings

NOMINAL_SECONDS = 120
"""Without a budget in minutes, the sizes are those of this one."""
LEAST_STATES, LEAST_BATCH = 16, 32
"""For each process: in a round, and in a gradient step of the value network."""
_LARGEST_BATCH = 100_000
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 8, 20
_SCORING_SHARE, _MOST_SCORED = 0.05, 1024
_NEARLY_FREE = 0.2
"""Scoring episodes may always add this share to what their stages cost however few they are."""
EXPLORATION, TEMPERATURE = 0.2, 0.15
WEIGHT_DECAY = 0.3
"""Muon's steps do not shrink with the gradient, so without it a network learns the noise of scarce data.

Where data are plenty it only blurs.
"""
_FEWEST_LONG_RUNS = 128
"""A stage of so many episodes costs hardly more than that of one."""
_WARM_UP = 0.1
"""Of the rounds. Steps on Q-factors that know nothing yet would throw away what a heuristic knows."""
_LONG_MEMORY = 36
"""Stages."""


class Lengths(NamedTuple):
    """Of episodes, in stages."""

    usual: float
    cap: int
    memory: float = 0
    """How long a problem without an end remembers a state, or its discount a stage, if that is long."""
    is_survival: bool = False
    """Whether an end only loses the rewards to come, so that better policies have far longer episodes."""

    @property
    def is_far(self) -> bool:
        return self.memory >= _LONG_MEMORY


class Plan(ABC):
    def __init__(
        self, policy: NetworkPolicy, recipe: Recipe, sample: Probe, lengths: Lengths, timings: Timings, processes: int
    ) -> None:
        self.policy, self.sample, self.timings, self.processes = policy, sample, timings, processes
        self.recipe, self.memory = recipe, lengths.memory
        self.stages, self.cap = lengths.usual, min(lengths.cap, MAX_STAGES)
        self.problem, self.settings = policy.problem, policy.settings
        self.seconds = 60 * self.settings.minutes if self.settings.minutes else NOMINAL_SECONDS

    @abstractmethod
    def sizes(self) -> dict[str, Any]:
        """Settings by their dotted names."""

    @property
    @abstractmethod
    def states_seen(self) -> float:
        """The states that one process would learn from in the time."""

    @property
    def scored_stages(self) -> int:
        """Without an end, the value network stands in for the stages after these."""
        return min(self.cap, SHORTEST) if self.memory else self.cap

    def scoring(self, each_stage: float) -> tuple[int, int]:
        """How many iterations to score, and on how many episodes. Long episodes make for few iterations."""
        longest, seconds = min(scored_stages(self.problem, self.cap), self.scored_stages), _SCORING_SHARE * self.seconds
        overhead = min(4 * self.stages, longest) * self.timings.stage
        episode = min(self.stages, longest) * each_stage / self.processes
        iterations = within(seconds / (overhead + 16 * episode), _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        least = min(max(int(2 * seconds / iterations / episode), 2), 16)
        least = max(least, min(int(_NEARLY_FREE * overhead / episode), _MOST_SCORED))
        least = _FEWEST_LONG_RUNS if self.memory > SHORTEST and not self.timings.is_slow else least
        return iterations, within((seconds / iterations - overhead) / episode, least, _MOST_SCORED)

    def warm_up(self, timed_rounds: float, rounds: int) -> int:
        """The rounds of warm-up, where the minutes allow `timed_rounds` in all, and an iteration has `rounds`."""
        settings = self.settings
        planned = min(timed_rounds if settings.minutes else math.inf, rounds * (settings.iterations or math.inf))
        return round(_WARM_UP * planned) if self.recipe.warms_up else 0

    def batch(self, size: float, least: int, most: int) -> int:
        """The states of a gradient step, with limits that hold for each process."""
        return min(within(size, least * self.processes, most * self.processes), _LARGEST_BATCH)

    def final_episodes(self) -> int:
        episode = self.stages * (2 * self.timings.step + 1.3 * self.timings.policy)
        if self.problem.average and not self.timings.is_slow:
            episode = self.stages * (8 * self.timings.step + 0.6 * self.timings.policy)
            return within(0.8 * FINAL_SHARE * self.seconds / episode, _FEWEST_LONG_RUNS, 10_000)
        return within(0.8 * FINAL_SHARE * self.seconds / episode, 2, 10_000)


def within(size: float, least: int, most: int) -> int:
    """`size` to two digits."""
    return min(max(int(float(f"{size:.2g}")), least), most)
