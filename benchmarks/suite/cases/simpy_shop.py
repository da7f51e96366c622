"""A SimPy model behind a Gymnasium interface. Its processes are generators, so it cannot be copied."""

from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import simpy
from gymnasium import spaces

PRICES, RATES = (2.0, 5.0, 9.0), (3.0, 1.5, 0.8)


class Shop(gymnasium.Env):
    """Three benches serve orders of three kinds. Each hour, the action chooses which kinds of order to accept."""

    action_space = spaces.MultiBinary(3)
    observation_space = spaces.Box(0, np.inf, (3,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.clock = simpy.Environment()
        self.benches = simpy.Resource(self.clock, capacity=3)
        self.taken, self.earned = (0, 0, 0), 0.0
        for kind, rate in enumerate(RATES):
            self.clock.process(self.arrivals(kind, rate))
        return self.observation(), {}

    def arrivals(self, kind: int, rate: float) -> Iterator[simpy.Event]:
        while True:
            yield self.clock.timeout(self.np_random.exponential(1 / rate))
            if self.taken[kind]:
                self.clock.process(self.order(kind))

    def order(self, kind: int) -> Iterator[simpy.Event]:
        with self.benches.request() as turn:
            yield turn
            yield self.clock.timeout(self.np_random.exponential(1.0))
            self.earned += PRICES[kind]

    def observation(self) -> np.ndarray:
        return np.float32([self.benches.count, len(self.benches.queue), self.clock.now])

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self.taken, self.earned = tuple(action), 0.0
        self.clock.run(until=self.clock.now + 1)
        return self.observation(), self.earned - 1.5 * len(self.benches.queue), self.clock.now >= 24, False, {}
