"""The interface of a source of Q-factors, which evaluates the policy and supplies the Q-factors for the sweep."""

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
"""Untrained networks get this many times the usual amount of fitting."""
_MIN_AVERAGE_CAP = 4000
"""The lower bound on `Source.short_cap` for a long-run average."""


class Round(NamedTuple):
    iteration: int
    place: int
    """The round's index within its iteration."""
    earlier: int
    """The number of earlier rounds in the whole run."""
    annealing: float
    """The learning-rate factor, which falls from 1 to 0 as the budget runs out. It anneals other quantities too."""


class SweepInput(NamedTuple):
    """The states at which to improve the policy, and the estimator of their Q-factors."""

    estimator: Estimator
    states: State
    controls: Tensor  # [states, agents]: the current policy's controls
    inputs: PolicyInput


class Source(ABC, Generic[Samples]):
    """A method of policy evaluation. `problem` is the training problem, and `Samples` pass from round to round."""

    problem: Problem
    fitter: Fitter

    def __init__(self, policy: NetworkPolicy, ranks: Ranks, cap: int, log: Log, pilot: LongRun | None) -> None:
        self.policy, self.ranks, self.cap, self.log, self.pilot = policy, ranks, cap, log, pilot
        self.settings, self.sizes, original = policy.settings, Sizes.of(policy.settings), policy.problem
        is_open_ended = (
            original.horizon is None
            and traits_of(original).time_limit is None
            and original.discount == 1
            and not original.average
        )
        self.short_cap = cap // 3 if is_open_ended else cap
        """The episode cap in training. A policy that loops forever shows that well before the evaluation's `cap`."""
        wanted = scored_stages(original, self.short_cap)
        self.scored_stages = min(wanted, self.settings.scoring.stages or cap)
        self.cuts_scoring_short = can_end(original) and self.scored_stages < wanted
        if original.average:  # restarts should be rare: they are needed only when a policy's states diverge
            self.short_cap = max(2 * cap, _MIN_AVERAGE_CAP)

    @property
    def stores_samples(self) -> bool:
        """Whether checkpoints include the sampled states. A GPU samples them faster than a disk can write them."""
        return self.problem.device.type == "cpu" and reader_of(self.problem).is_restorable

    @property
    def quitting_chance(self) -> float:
        """The probability of abandoning an episode at each stage.

        This keeps loops and heavily discounted stages from filling the batch. If episodes can end, the training
        discount is ignored here, so that their late stages are still sampled.
        """
        original, traits = self.policy.problem, traits_of(self.policy.problem)
        if original.horizon is not None or traits.time_limit:
            return 0.0
        if traits.keeps_time:  # an environment ends its own episodes, so abandon only those that never end
            return 1 / self.cap
        discount = original.discount if can_end(original) else self.problem.discount
        return max(2 / self.short_cap, (1 - discount) / SAMPLED_HORIZONS)

    @abstractmethod
    def start(self, policy: Policy, probed: State | None) -> Samples:
        """Evaluate the first `policy`. If `probed` states are given, calibrate the new networks on them first."""

    @abstractmethod
    def to_improve(self, policy: Policy, at: Samples) -> SweepInput: ...

    @abstractmethod
    def evaluate(self, at: Samples, now: Round, rate: float) -> Samples:
        """Sample episodes of the policy network, and fit its cost-to-go at the learning rate `rate`."""

    @abstractmethod
    def score_episodes(self, policy: Policy, episodes: int, at: Samples) -> ScoredEpisodes:
        """Run this rank's scoring episodes."""

    @abstractmethod
    def state_dict(self, at: Samples) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: Mapping[str, Any], number: int, round_: int) -> Samples: ...

    def rescales(self, now: Round) -> bool:
        """Return whether the networks' normalisation is updated from the sampled states in this round."""
        return False

    def chosen(self, count: int) -> Tensor:
        """Return the indices of the states to improve at, drawn at random from `count` sampled states."""
        return torch.randperm(count, device=self.ranks.device)[: self.ranks.share(self.sizes.improved)]

    def calibrate(self, states: State, costs: Tensor) -> None:
        """Set the networks' input and output normalisation from the data, and broadcast rank 0's networks."""
        policy, count = self.policy, min(max(256, 2**16 // self.problem.team_size), max(1024, self.sizes.sampled // 4))
        states = take(states, torch.randperm(len(states[0]), device=self.ranks.device)[:count])
        policy.policy_network.calibrate(policy.policy_inputs(states))
        policy.value_network.calibrate(policy.value_inputs(states), costs)
        policy.load_weights(self.ranks.broadcast(policy.weights()))
