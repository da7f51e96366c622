"""Traffic lights on a grid. Each observes its own and its downstream queues. The rush direction is hidden.

approx-mapi train --problem.name=examples/lights.py:problem --minutes=3 --out runs/lights
python examples/lights.py  # scores the two rules, and draws them into lights.gif
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv
from PIL import Image

import approx_mapi

MOVES = [(1, 0), (-1, 0), (0, 1), (0, -1)]  # south, north, east, west; phase 0 serves the first two
ROOM = 20  # the capacity of a link, in cars
FLOW = 4  # the cars that pass a green light in one step
TURNING = 0.2  # the fraction of cars that turn
STEPS = 100
SEEN, PHASES = spaces.Box(0, np.inf, (15,), np.float32), spaces.Discrete(2)


class Lights(ParallelEnv):
    """Each light's reward is minus the number of cars waiting at it."""

    metadata: ClassVar[dict[str, Any]] = {"name": "lights", "render_modes": ["rgb_array"]}
    render_mode = "rgb_array"

    def __init__(self, size: int = 4) -> None:
        self.size, outside = size, size**2

        def neighbour(light: int, down: int, right: int) -> int:
            row, column = light // size + down, light % size + right
            return row * size + column if 0 <= row < size and 0 <= column < size else outside

        self.possible_agents = [f"light_{light}" for light in range(size**2)]
        self.rng = np.random.default_rng()
        self.next = np.array([[neighbour(light, *move) for move in MOVES] for light in range(size**2)])
        self.is_entry = self.next[:, [1, 0, 3, 2]] == outside

    def observation_space(self, agent: str) -> spaces.Space:
        return SEEN

    def action_space(self, agent: str) -> spaces.Space:
        return PHASES

    def ahead(self) -> np.ndarray:
        """Return the downstream queues [lights, directions] that each light feeds."""
        return np.vstack([self.queues, np.zeros(4, int)])[self.next, range(4)]

    def observations(self) -> dict[str, np.ndarray]:
        cycle = np.full(len(self.age), self.time % 8)
        rows = np.c_[self.queues, self.ahead(), self.is_entry, self.phase, self.age, cycle]
        return dict(zip(self.possible_agents, rows.astype(np.float32), strict=True))

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], ...]:
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.time, self.agents = 0, list(self.possible_agents)
        lights = len(self.agents)
        self.queues = self.rng.integers(0, 4, (lights, 4))
        self.phase, self.age = np.zeros(lights, int), np.zeros(lights, int)
        self.rush = self.rng.integers(4)
        return self.observations(), {agent: {} for agent in self.agents}

    def passed_on(self, leaving: np.ndarray) -> np.ndarray:
        """Return the cars [lights, directions] that reach each light, given those `leaving` its neighbours."""
        lights = len(leaving)
        draws, cars = self.rng.random((lights, 4, FLOW)), np.arange(FLOW) < leaving[..., None]
        left, right = (cars & (draws < TURNING / 2)).sum(2), (cars & (draws > 1 - TURNING / 2)).sum(2)
        heading = leaving - left - right + left[:, [3, 2, 0, 1]] + right[:, [2, 3, 1, 0]]
        coming = np.zeros((lights + 1, 4), int)
        np.add.at(coming, (self.next, np.arange(4)), heading)
        return coming[:lights]

    def entering(self) -> np.ndarray:
        """Sample the cars [lights, directions] that arrive from outside the grid."""
        if self.rng.random() < 0.02:
            self.rush = self.rng.integers(4)
        rates = 0.9 * np.where(np.arange(4) == self.rush, 2.0, 0.8)
        return (self.rng.random((len(self.queues), 4, 8)) < rates[:, None] / 8).sum(2) * self.is_entry

    def step(self, actions: dict[str, int]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        wanted = np.array([actions[agent] for agent in agents])
        switches = wanted != self.phase
        self.phase, self.age, self.time = wanted, np.where(switches, 0, self.age + 1), self.time + 1
        green = (np.arange(4) // 2 == wanted[:, None]) & ~switches[:, None]  # a switch loses a step
        leaving = np.minimum(np.minimum(self.queues, FLOW), (ROOM - self.ahead()).clip(min=0)) * green
        self.queues = self.queues - leaving + self.passed_on(leaving) + self.entering()

        is_over = self.time >= STEPS
        self.agents = [] if is_over else agents
        rewards = dict(zip(agents, -self.queues.sum(1).astype(float), strict=True))
        infos = {agent: {} for agent in agents}
        return self.observations(), rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, is_over), infos

    def render(self) -> np.ndarray:
        """Return an image [height, width, 3]. Each queue is a green or red bar in front of its light."""
        side = 4 * ROOM  # the side of one light's tile; a car takes two pixels
        middle, size = side // 2, self.size
        tiles = np.full((len(self.queues), side, side, 3), 255, np.uint8)
        tiles[:, middle - 5 : middle + 5] = tiles[:, :, middle - 5 : middle + 5] = 225
        for tile, queues, phase in zip(tiles, self.queues, self.phase, strict=True):
            for direction, turns in enumerate((0, 2, -1, 1)):  # in each rotated view, the cars come from the top
                lane = np.rot90(tile, turns)[middle - 6 :: -1, middle - 5 : middle]
                lane[: 1 + 2 * queues[direction]] = (40, 160, 70) if direction // 2 == phase else (210, 50, 40)
        return np.vstack([np.hstack(row) for row in tiles.reshape(size, size, side, side, 3)])


def fixed_time(seen: np.ndarray) -> int:
    """Switch the phase every four steps. `seen[14]` is the position in the eight-step cycle."""
    return int(seen[14] >= 4)


def max_pressure(seen: np.ndarray) -> int:
    """Apply a max-pressure rule tuned on this grid. It has hysteresis, and keeps a green that serves enough cars."""
    pressure, phase = (seen[:4] - 0.25 * seen[4:8]).reshape(2, 2).sum(1), int(seen[12])
    served = np.minimum(np.minimum(seen[:4], FLOW), (ROOM - seen[4:8]).clip(min=0)).reshape(2, 2).sum(1)
    return 1 - phase if served[phase] < 3 and pressure[1 - phase] > pressure[phase] + 2 else phase


def problem(size: int = 4) -> approx_mapi.Environment:
    return approx_mapi.Environment(lambda: Lights(size), base_policy=fixed_time)


def film(rule: Callable[[np.ndarray], int]) -> list[np.ndarray]:
    """Return the frames of one episode under `rule`."""
    env, frames = Lights(), []
    observations, _ = env.reset(seed=0)
    while env.agents:
        observations, *_ = env.step({agent: rule(seen) for agent, seen in observations.items()})
        frames.append(np.pad(env.render(), [(0, 0), (10, 10), (0, 0)], constant_values=255))
    return frames


if __name__ == "__main__":
    rules = {"fixed times": fixed_time, "max pressure": max_pressure}
    for name, result in approx_mapi.evaluate(problem(), rules, episodes=100).items():
        print(f"{name}: {result['reward']:.0f} ± {result['ci95']:.0f}")
    first, *others = (Image.fromarray(np.hstack(pair)) for pair in zip(*map(film, rules.values()), strict=True))
    first.save("lights.gif", save_all=True, append_images=others, duration=200, loop=0)
