"""Individual rewards that mislead: on each of ten days, 12 commuters choose between a congestible road and a train."""

from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

COMMUTERS, DAYS = 12, 10
FARE, CHOICE = spaces.Box(0.5, 1.5, (1,), np.float32), spaces.Discrete(2)


class Commuters(ParallelEnv):
    """Each commuter observes its own train fare for today. Action 1 drives, at a cost of the fraction who drive."""

    metadata: ClassVar[dict[str, Any]] = {"name": "commuters"}

    def __init__(self) -> None:
        self.possible_agents = [f"commuter_{number}" for number in range(COMMUTERS)]
        self.rng = np.random.default_rng()

    def observation_space(self, agent: str) -> spaces.Space:
        return FARE

    def action_space(self, agent: str) -> spaces.Space:
        return CHOICE

    def new_fares(self) -> dict[str, np.ndarray]:
        self.fares = self.rng.uniform(0.5, 1.5, (COMMUTERS, 1)).astype(np.float32)
        return dict(zip(self.possible_agents, self.fares, strict=True))

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], ...]:
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.day, self.agents = 0, list(self.possible_agents)
        return self.new_fares(), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, int]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        drives = np.array([actions[agent] for agent in agents])
        rewards = dict(zip(agents, -np.where(drives, drives.mean(), self.fares[:, 0]), strict=True))
        self.day += 1
        is_over = self.day == DAYS
        self.agents = [] if is_over else agents
        infos = {agent: {} for agent in agents}
        return self.new_fares(), rewards, dict.fromkeys(agents, is_over), dict.fromkeys(agents, False), infos


def best_threshold(fare: np.ndarray) -> int:
    """Drive if the fare is above 1, which is the optimal threshold.

    With threshold t and p = 3/2 - t, the mean cost is p (11 p + 1) / 12 + (t^2 - 1/4) / 2, which is least at t = 1.
    """
    return int(fare[0] > 1)
