"""The interface that scoring and PPO use: a batch of worlds, each running one episode of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """The result of one stage in each world."""

    scores: np.ndarray  # [worlds]: this stage's contribution to the reported cost or return
    rewards: np.ndarray  # [worlds, agents], or [worlds, 1] for a team reward: what PPO maximises
    terminated: np.ndarray  # [worlds]
    truncated: np.ndarray  # [worlds]


class Inputs(NamedTuple):
    """PPO's observations. Each component of an action counts as an agent."""

    features: np.ndarray  # [worlds, agents, features], or [worlds, agents, controls, features] for listed options
    allowed: np.ndarray | None  # [worlds, agents, controls], or None for continuous controls from -1 to 1


@dataclass(frozen=True)
class Encoding:
    """Converts one world's observations and actions for PPO. The arrays lack the first axis of `Inputs`."""

    inputs: Callable[[Any], Inputs]
    action: Callable[[np.ndarray, Any], Any]
    """Maps the controls [agents] and the observation to the action that the problem's `step` takes."""


class Worlds(ABC):
    """A batch of running episodes. `actions` is whatever `step` takes for all the worlds together."""

    discount: float = 1.0
    counted_stages: range | None = None
    """For a long-run average: the stages, after a warm-up, whose mean is the score."""
    scored_at_once: int | None = None
    """The number of episodes to score in parallel; by default all of them."""
    trained_at_once: int = 256
    """The number of worlds that PPO runs in parallel."""

    @abstractmethod
    def problem(self) -> Any:
        """Return the problem to pass to `approx_mapi.train`."""

    @abstractmethod
    def reset(self, seeds: Sequence[int]) -> None:
        """Start one world for each seed."""

    @abstractmethod
    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        """Start new episodes in the worlds that have `ended`."""

    @abstractmethod
    def step(self, actions: Any) -> Outcome:
        """Advance every world by one stage. The outcome is meaningless for a world whose episode has already ended."""

    @abstractmethod
    def start_actions(self) -> Any:
        """Return the actions of the policy that training starts from: the heuristic, or else a random policy."""

    @abstractmethod
    def policy_actions(self, policy: Any) -> Any:
        """Return the actions of a policy that the library trained."""

    @abstractmethod
    def inputs(self) -> Inputs: ...

    @abstractmethod
    def actions_for(self, controls: np.ndarray) -> Any:
        """Convert PPO's controls [worlds, agents] to actions."""

    def rule_actions(self) -> Any:
        """Return the actions of the reference rule, for problems whose reference score comes from running a rule."""
        raise ValueError(f"{type(self).__name__} has no reference rule")

    def environment(self) -> Any:
        """Return the argument for `policy.reset` at the start of an episode."""
        return None


def stage_limit(discount: float, horizon: int | None, counted_stages: range | None) -> float:
    """Return the stage at which episodes are cut. An endless discounted one is cut when its weight falls to 0.001."""
    if counted_stages:
        return counted_stages.stop
    if horizon is not None:
        return horizon
    return np.inf if discount == 1 else np.ceil(np.log(1e-3) / np.log(discount))


def all_allowed(features: np.ndarray, controls: int) -> Inputs:
    return Inputs(features, np.ones((*features.shape[:-1], controls), bool))


def stacked(each: Sequence[Inputs]) -> Inputs:
    features, allowed = zip(*each, strict=True)
    return Inputs(np.stack(features), None if allowed[0] is None else np.stack(allowed))
