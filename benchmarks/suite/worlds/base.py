"""What the scoring loop and PPO need of a problem: some live episodes that advance side by side."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """What one stage brought in each world."""

    scores: np.ndarray  # [worlds]: the stage's part of the figure that the row reports, a cost or a return
    rewards: np.ndarray  # [worlds, agents], or [worlds, 1] where the team has one: what PPO maximises
    terminated: np.ndarray  # [worlds]
    truncated: np.ndarray  # [worlds]


class Inputs(NamedTuple):
    """What PPO sees. Each number of an action counts as an agent."""

    features: np.ndarray  # [worlds, agents, features], or [worlds, agents, controls, features] for listed options
    allowed: np.ndarray | None  # [worlds, agents, controls], or None for real controls from -1 to 1


@dataclass(frozen=True)
class Encoding:
    """How PPO meets one world. The arrays are those of `Inputs`, without the first axis."""

    inputs: Callable[[Any], Inputs]
    action: Callable[[np.ndarray, Any], Any]
    """From the controls [agents] and the observation to what the problem's `step` takes."""


class Worlds(ABC):
    """An action here is whatever `step` takes for all the worlds together."""

    discount: float = 1.0
    counted_stages: range | None = None
    """For a long-run average: the stages, after a warm-up, whose mean is the score."""
    scored_at_once: int | None = None
    """By default, all episodes are scored side by side."""
    trained_at_once: int = 256
    """The number of worlds that PPO plays."""

    @abstractmethod
    def problem(self) -> Any:
        """What `approx_mapi.train` is given."""

    @abstractmethod
    def reset(self, seeds: Sequence[int]) -> None:
        """Start one world for each seed."""

    @abstractmethod
    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        """Start new episodes in the worlds that have `ended`."""

    @abstractmethod
    def step(self, actions: Any) -> Outcome:
        """What it reports of a world whose episode ended at an earlier stage means nothing."""

    @abstractmethod
    def start_actions(self) -> Any:
        """Those of the policy that training starts from: the heuristic, or else random ones."""

    @abstractmethod
    def policy_actions(self, policy: Any) -> Any:
        """Those of a policy that the library trained."""

    @abstractmethod
    def inputs(self) -> Inputs: ...

    @abstractmethod
    def actions_for(self, controls: np.ndarray) -> Any:
        """The actions that PPO's controls [worlds, agents] stand for."""

    def rule_actions(self) -> Any:
        """Those of the reference rule, for the rows whose reference is played."""
        raise ValueError(f"{type(self).__name__} has no reference rule")

    def environment(self) -> Any:
        """What `policy.reset` is given at the start of an episode."""
        return None


def stage_limit(discount: float, horizon: int | None, counted_stages: range | None) -> float:
    """Where episodes are cut: a discounted one ends when later stages weigh less than a thousandth."""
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
