"""Two partially observable environments, in which a policy needs memory to act well."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces


class Pumps(gymnasium.Env):
    """Three pumps with hidden wear, each with a noisy sensor. A worn pump costs 1 a day, and a replacement costs 5."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (3,), np.float32), spaces.MultiBinary(3)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.worn, self.day = np.zeros(3, bool), 0
        return self.readings(), {}

    def readings(self) -> np.ndarray:
        return np.float32(self.worn + self.np_random.normal(0, 1, 3))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        cost = self.worn.sum() + 5 * np.sum(action)
        self.worn = (self.worn & (np.asarray(action) == 0)) | (self.np_random.random(3) < 0.03)
        self.day += 1
        return self.readings(), -float(cost), False, self.day >= 200, {}


class Tank(gymnasium.Env):
    """Hold a level at 0 against an unknown, constant inflow."""

    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Box(-2, 2, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.level, self.inflow = self.np_random.uniform(-1, 1, 2)
        self.stage = 0
        return np.float32([self.level]), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self.level += self.inflow + float(np.clip(action[0], -2, 2))
        self.stage += 1
        return np.float32([self.level]), -abs(self.level), False, self.stage >= 40, {}
