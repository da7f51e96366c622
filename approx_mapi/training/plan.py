"""The basis of every run's sizes: the time budget, the episode length, and the cost of scoring."""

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
"""A run without a budget in minutes is sized as if it had this many seconds."""
LEAST_STATES, LEAST_BATCH = 16, 32
"""The minimum states per process in a round, and in a gradient step of the value network."""
_LARGEST_BATCH = 100_000
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 8, 20
_SCORING_SHARE = 0.05
_MOST_SCORED = 1024
_NEARLY_FREE = 0.2
"""Scoring may always use as many episodes as add this fraction to the fixed cost of its stages."""
EXPLORATION, TEMPERATURE = 0.2, 0.15
WEIGHT_DECAY = 0.3
"""Muon's steps do not shrink with the gradient, so without weight decay a network fits the noise of scarce data.

With plenty of data, decay only makes the fit worse.
"""
_FEWEST_LONG_RUNS = 128
"""A stage of this many episodes costs hardly more than a stage of one."""
_WARM_UP_FRACTION = 0.1
"""The fraction of the rounds for warm-up. Full steps on untrained Q-factors would undo what a heuristic knows."""
_LONG_MEMORY = 36
"""The mixing time, in stages, from which a problem has a far horizon."""


class Lengths(NamedTuple):
    """Episode lengths, in stages."""

    usual: float
    cap: int
    memory: float = 0
    """A non-terminating problem's mixing time, capped by the discount's effective horizon; 0 where it is not needed."""
    is_survival: bool = False
    """Whether ending only forfeits future rewards, so that better policies have far longer episodes."""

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
        """Return the planned settings by their dotted names."""

    @property
    @abstractmethod
    def states_seen(self) -> float:
        """The number of states that one process would learn from in the time budget."""

    @property
    def scored_stages(self) -> int:
        """The length of a scoring episode. In a non-terminating problem, the value network bootstraps the rest."""
        return min(self.cap, SHORTEST) if self.memory else self.cap

    def scoring(self, each_stage: float) -> tuple[int, int]:
        """Return how many iterations to score, and on how many episodes. Longer episodes mean fewer iterations."""
        longest, seconds = min(scored_stages(self.problem, self.cap), self.scored_stages), _SCORING_SHARE * self.seconds
        overhead = min(4 * self.stages, longest) * self.timings.stage
        episode = min(self.stages, longest) * each_stage / self.processes
        iterations = within(seconds / (overhead + 16 * episode), _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        least = min(max(int(2 * seconds / iterations / episode), 2), 16)
        least = max(least, min(int(_NEARLY_FREE * overhead / episode), _MOST_SCORED))
        least = _FEWEST_LONG_RUNS if self.memory > SHORTEST and not self.timings.is_slow else least
        return iterations, within((seconds / iterations - overhead) / episode, least, _MOST_SCORED)

    def warm_up(self, timed_rounds: float, rounds: int) -> int:
        """Return the number of warm-up rounds, if the time allows `timed_rounds` and an iteration has `rounds`."""
        settings = self.settings
        planned = min(timed_rounds if settings.minutes else math.inf, rounds * (settings.iterations or math.inf))
        return round(_WARM_UP_FRACTION * planned) if self.recipe.warms_up else 0

    def batch(self, size: float, least: int, most: int) -> int:
        """Return a batch size near `size`. The limits `least` and `most` apply per process."""
        return min(within(size, least * self.processes, most * self.processes), _LARGEST_BATCH)

    def final_episodes(self) -> int:
        episode = self.stages * (2 * self.timings.step + 1.3 * self.timings.policy)
        if self.problem.average and not self.timings.is_slow:
            episode = self.stages * (8 * self.timings.step + 0.6 * self.timings.policy)
            return within(0.8 * FINAL_SHARE * self.seconds / episode, _FEWEST_LONG_RUNS, 10_000)
        return within(0.8 * FINAL_SHARE * self.seconds / episode, 2, 10_000)


def within(size: float, least: int, most: int) -> int:
    """Round `size` to two significant digits, and clamp it between `least` and `most`."""
    return min(max(int(float(f"{size:.2g}")), least), most)
