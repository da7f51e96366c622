"""Small environments whose best returns are known."""

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Echo(gymnasium.Env):
    """The action should repeat the observation, a sample of `space`. Each of 4 stages pays 1 minus the mean error.

    The environment holds a Python generator, so it cannot be copied.
    """

    def __init__(self, space):
        self.observation_space = self.action_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.stages, self.shown = (stage for stage in range(1, 5)), self.observation_space.sample()
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        wanted, given = (spaces.flatten(self.action_space, value).astype(float) for value in (self.shown, action))
        self.shown = self.observation_space.sample()
        return self.shown, 1 - np.abs(wanted - given).mean(), next(self.stages) == 4, False, {}


class Corridor(gymnasium.Env):
    """Action 0 stops and pays 1; the others advance. Cell 4 pays 10. Action 2 pays 3, but is allowed only in cell 0."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {"action_mask": np.int8([1, 1, 1])}

    def step(self, action):
        assert action < 2 or self.place == 0
        self.place += int(action > 0)
        reward = [1.0, 0.0, 3.0][action] + 10 * (self.place == 4)
        return self.place, reward, action == 0 or self.place == 4, False, {"action_mask": np.int8([1, 1, 0])}


class Choir(ParallelEnv):
    """For 3 stages, each agent should repeat its note, and earns 1 minus its error. The guest leaves after 1 stage."""

    metadata, possible_agents = {}, ["alto", "bass", "guest"]

    def __init__(self, space):
        self.space = space

    def observation_space(self, agent):
        return self.space

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents, self.stage = list(self.possible_agents), 0
        self.space.seed(seed)
        return self._shown(), {name: {} for name in self.agents}

    def _shown(self):
        self.notes = {name: self.space.sample() for name in self.agents}
        return self.notes

    def step(self, actions):
        assert list(actions) == self.agents
        self.stage += 1
        rewards = {name: 1 - float(np.abs(actions[name] - self.notes[name]).mean()) for name in self.agents}
        ended = {name: self.stage == 3 or name == "guest" for name in self.agents}
        self.agents = [name for name in self.agents if not ended[name]]
        return self._shown(), rewards, ended, dict.fromkeys(ended, False), {name: {} for name in ended}


def own_returns(env, act, episodes=100):
    """Return each episode's return under `act`, measured in the environment's own reset/step loop."""
    totals = np.zeros(episodes)
    for episode in range(episodes):
        (observation, info), is_over = env.reset(seed=episode), False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(act(observation, info))
            if isinstance(reward, dict):
                totals[episode], is_over = (
                    totals[episode] + sum(reward.values()) / len(env.possible_agents),
                    not env.agents,
                )
            else:
                totals[episode], is_over = totals[episode] + np.sum(reward), terminated or truncated
    return totals
