"""Worlds for a batched `Problem` that has no terminal states, no terminal cost and no action mask."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from approx_mapi import Problem
from benchmarks.suite.worlds.base import Inputs, Outcome, Worlds, all_allowed, stage_limit


class TensorWorlds(Worlds):
    """A batch of states of a `Problem`. PPO observes the whole state, flattened into one row."""

    def __init__(self, problem: Problem, counted_stages: range | None = None) -> None:
        self.model, self.discount, self.counted_stages = problem, problem.discount, counted_stages
        self.limit = stage_limit(problem.discount, problem.horizon, counted_stages)

    def problem(self) -> Problem:
        return self.model

    def reset(self, seeds: Sequence[int]) -> None:
        self.count, self.stage = len(seeds), 0
        self.generator = torch.Generator().manual_seed(seeds[0] + 1)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seeds[0])
            self.state = self.model.initial(self.count)

    def restart(self, ended: np.ndarray, rng: np.random.Generator) -> None:
        self.reset(rng.integers(2**31, size=self.count).tolist())  # all worlds end at the same stage

    def step(self, actions: Tensor) -> Outcome:
        noise = torch.rand(self.count, self.model.noise_size, generator=self.generator)
        self.state, costs = self.model.step(self.state, actions, noise)
        self.stage += 1
        costs = costs.double().numpy()
        terminated = np.full(self.count, self.stage == self.model.horizon)
        return Outcome(costs, -costs[:, None], terminated, ~terminated & (self.stage >= self.limit))

    def start_actions(self) -> Tensor:
        return self.model.base_policy(self.state)

    def policy_actions(self, policy: Any) -> Tensor:
        return policy.act(self.state)

    def inputs(self) -> Inputs:
        numbers = torch.cat([field.reshape(self.count, -1).float() for field in self.state], 1).numpy()
        counts = self.model.control_counts
        return all_allowed(np.repeat(numbers[:, None], len(counts), 1), max(counts))

    def actions_for(self, controls: np.ndarray) -> Tensor:
        return torch.from_numpy(controls)
