"""Any problem as a PettingZoo `ParallelEnv`."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv

from approx_mapi.core import noise
from approx_mapi.core.problem import Problem
from approx_mapi.core.simulation import advance, ended, episode_cap, start_states
from approx_mapi.errors import MapiError


class ProblemEnv(ParallelEnv):
    """Each agent sees the flattened state, its own index and its mask, and is rewarded with minus the cost.

    A control that is not allowed counts as the agent's first allowed one. `current` holds the
    problem's state, as a batch of one, for `policy.act`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.render_mode = problem.to("cpu"), None
        self.metadata = {"name": type(problem).__name__, "render_modes": []}
        self.possible_agents = [f"agent_{index}" for index in range(problem.team_size)]
        self.agents: list[str] = []
        self._cap, self._rng = episode_cap(self.problem), np.random.default_rng()
        self._counts = dict(zip(self.possible_agents, problem.control_counts, strict=True))
        size = sum(field.numel() for field in problem.example()) + problem.team_size
        self.action_spaces = {agent: spaces.Discrete(count) for agent, count in self._counts.items()}
        self.observation_spaces = {
            agent: spaces.Dict(observation=spaces.Box(-np.inf, np.inf, (size,)), action_mask=spaces.MultiBinary(count))
            for agent, count in self._counts.items()
        }

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        with noise.seeded(int(self._rng.integers(2**62))):
            self.current = start_states(self.problem, 1)
        self.agents, self._stage = list(self.possible_agents), 0
        return self._observe(), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, int]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise MapiError("the episode is over: call reset")
        for agent, count in self._counts.items():
            if not 0 <= actions.get(agent, -1) < count:
                raise MapiError(f"{agent} needs an action from 0 to {count - 1}, got {actions.get(agent)}")
        controls, allowed = (
            torch.tensor([[int(actions[agent]) for agent in self.agents]]),
            self.problem.allowed(self.current),
        )
        controls = controls.where(allowed.gather(2, controls[..., None])[..., 0], allowed.int().argmax(2))
        draws = torch.from_numpy(self._rng.random((1, self.problem.noise_size), dtype=np.float32))
        self.current, cost = advance(self.problem, self.current, controls, draws)
        self._stage += 1
        terminated = bool(ended(self.problem, self.current))
        truncated = not terminated and self._stage >= self._cap
        rewards, terminations, truncations = (
            dict.fromkeys(self.agents, x) for x in (-float(cost), terminated, truncated)
        )
        if terminated or truncated:
            self.agents = []
        return self._observe(), rewards, terminations, truncations, {agent: {} for agent in rewards}

    def state(self) -> np.ndarray:
        return Problem.features(self.problem, self.current)[0].numpy()

    def _observe(self) -> dict[str, dict[str, np.ndarray]]:
        state, masks = self.state(), self.problem.allowed(self.current)[0].numpy().astype(np.int8)
        identities = np.eye(len(masks), dtype=np.float32)
        return {
            agent: {"observation": np.concatenate([state, identity]), "action_mask": mask[:count]}
            for (agent, count), identity, mask in zip(self._counts.items(), identities, masks, strict=True)
        }
