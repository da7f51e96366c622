"""A source of Q-factors: how the learner evaluates its policy, and what its sweep then asks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, take
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.episodes import SAMPLED_HORIZONS
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.log import Log
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.scoring import ScoredEpisodes, scored_stages
from approx_mapi.learning.sizes import Sizes
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.simulation.long_run import LongRun

Samples = TypeVar("Samples")
FIRST_FITS = 3
"""Networks that start from nothing get this many times the usual fitting."""
_AVERAGE_CAP = 4000
"""A sampled episode of a long-run average is given up after half as many stages, on average, at the soonest."""


class Round(NamedTuple):
    iteration: int
    place: int
    """In its iteration."""
    earlier: int
    """The rounds of the whole run before it."""
    annealing: float
    """Falls from 1 to 0 as the time runs out."""


class SweepInput(NamedTuple):
    """The states at which to improve the policy."""

    estimator: Estimator
    states: State
    controls: Tensor  # [states, agents]: the policy's
    inputs: PolicyInput


class Source(ABC, Generic[Samples]):
    """`problem` is the one to train on. `Samples` are what one round hands to the next."""

    problem: Problem
    fitter: Fitter

    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, log: Log, pilot: LongRun | None) -> None:
        self.policy, self.ranks, self.cap, self.log, self.pilot = policy, ranks, cap, log, pilot
        self.settings, self.sizes, own = policy.settings, Sizes.of(policy.settings), policy.problem
        is_open_ended = (
            own.horizon is None and traits_of(own).time_limit is None and own.discount == 1 and not own.average
        )
        self.short_cap = cap // 3 if is_open_ended else cap
        """An iterate that walks in circles shows it well before the evaluation's cap."""
        wanted = scored_stages(own, self.short_cap)
        self.scored_stages = min(wanted, self.settings.scoring.stages or cap)
        self.cuts_scoring_short = can_end(own) and self.scored_stages < wanted
        if own.average:  # only a policy that has run away should meet the start again
            self.short_cap = max(2 * cap, _AVERAGE_CAP)

    @property
    def stores_samples(self) -> bool:
        """Whether a checkpoint holds the sampled states. A GPU samples gigabytes of them faster than a disk writes."""
        return self.problem.device.type == "cpu" and reader_of(self.problem).is_restorable

    @property
    def quitting_chance(self) -> float:
        """The chance to give up an episode at each stage, so that neither circles nor faded stages fill the batch.

        A discount of the run's own must not keep it from the late stages of episodes that are known to end.
        """
        own, traits = self.policy.problem, traits_of(self.policy.problem)
        if own.horizon is not None or traits.time_limit:
            return 0.0
        if traits.keeps_time:  # its episodes are given up only if they never end
            return 1 / self.cap
        discount = own.discount if can_end(own) else self.problem.discount
        return max(2 / self.short_cap, (1 - discount) / SAMPLED_HORIZONS)

    @abstractmethod
    def start(self, policy: Policy, probed: State | None) -> Samples:
        """Evaluate the first `policy`. With `probed` states the networks are new, and take their scales from those."""

    @abstractmethod
    def to_improve(self, policy: Policy, at: Samples) -> SweepInput: ...

    @abstractmethod
    def evaluate(self, at: Samples, now: Round, rate: float) -> Samples:
        """Sample the network's episodes, and fit its costs."""

    @abstractmethod
    def score_episodes(self, policy: Policy, episodes: int, at: Samples) -> ScoredEpisodes:
        """This rank's scoring episodes."""

    @abstractmethod
    def state_dict(self, at: Samples) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Any], number: int, round_: int) -> Samples: ...

    def rescales(self, now: Round) -> bool:
        """Whether the networks' scales follow the sampled states in this round."""
        return False

    def chosen(self, count: int) -> Tensor:
        """Which of so many sampled states to improve at."""
        return torch.randperm(count, device=self.ranks.device)[: self.ranks.share(self.sizes.improved)]

    def calibrate(self, states: State, costs: Tensor) -> None:
        """Take the scales of features and costs from the data."""
        policy, few = self.policy, min(max(256, 2**16 // self.problem.team_size), max(1024, self.sizes.sampled // 4))
        states = take(states, torch.randperm(len(states[0]), device=self.ranks.device)[:few])
        policy.policy_network.calibrate(policy.policy_inputs(states))
        policy.value_network.calibrate(policy.value_inputs(states), costs)
        policy.load_weights(self.ranks.leaders(policy.weights()))
