"""Worlds for environments that hold a batch of episodes: a Gymnasium `VectorEnv`, and VMAS."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import approx_mapi
from benchmarks.suite.worlds.base import Inputs, Outcome, Worlds, all_allowed


class BatchWorlds(Worlds):
    """Worlds held by one batched environment. `make_env` takes the number of worlds as an optional argument."""

    def __init__(self, make_env: Callable[..., Any]) -> None:
        self.make_env = make_env

    def problem(self) -> approx_mapi.Environment:
        return approx_mapi.Environment(self.make_env)

    def environment(self) -> Any:
        return self.env


class VectorWorlds(BatchWorlds):
    """A `VectorEnv` with a flat observation and one discrete action."""

    scored_at_once = trained_at_once = 64

    def reset(self, seeds: Sequence[int]) -> None:
        self.env = self.make_env(len(seeds))
        self.env.action_space.seed(seeds[0])
        self.observations, self.infos = self.env.reset(seed=seeds[0])

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        """Do nothing: the environment autoresets in its next step, which ignores the action and gives no reward."""

    def step(self, actions: np.ndarray) -> Outcome:
        self.observations, rewards, terminated, truncated, self.infos = self.env.step(actions)
        return Outcome(rewards, rewards[:, None], terminated, truncated)

    def start_actions(self) -> np.ndarray:
        return self.env.action_space.sample()

    def policy_actions(self, policy: Any) -> np.ndarray:
        return policy.action(self.observations, self.infos)

    def inputs(self) -> Inputs:
        return all_allowed(self.observations[:, None], self.env.single_action_space.n)

    def actions_for(self, controls: np.ndarray) -> np.ndarray:
        return controls[:, 0]


class VmasWorlds(BatchWorlds):
    """Homogeneous VMAS agents with forces from -1 to 1. The team's reward is the mean of their rewards."""

    scored_at_once = 256

    def __init__(self, make_env: Callable[..., Any], heuristic: Any) -> None:
        super().__init__(make_env)
        self.heuristic = heuristic

    def reset(self, seeds: Sequence[int]) -> None:
        self.env = self.make_env(len(seeds))
        self.observations = self.env.reset(seed=seeds[0])

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        *others, last = np.flatnonzero(ended).tolist()
        for world in others:
            self.env.reset_at(world, return_observations=False)
        self.observations = self.env.reset_at(last)

    def step(self, actions: list[Tensor]) -> Outcome:
        self.observations, rewards, ended, _ = self.env.step(actions)
        team = torch.stack(rewards).mean(0).numpy()
        truncated = (self.env.steps >= self.env.max_steps).numpy()
        return Outcome(team, team[:, None], ended.numpy() & ~truncated, truncated)

    def start_actions(self) -> list[Tensor]:
        return self.env.get_random_actions()

    def rule_actions(self) -> list[Tensor]:
        return [self.heuristic.compute_action(observation, u_range=1.0) for observation in self.observations]

    def policy_actions(self, policy: Any) -> list[Tensor]:
        return policy.action(self.observations)

    def inputs(self) -> Inputs:
        forces = self.env.agents[0].action_size
        return Inputs(torch.stack(self.observations, 1).repeat_interleave(forces, 1).numpy(), None)

    def actions_for(self, controls: np.ndarray) -> list[Tensor]:
        return list(torch.from_numpy(controls).chunk(len(self.env.agents), 1))
