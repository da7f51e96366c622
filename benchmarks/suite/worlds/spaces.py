"""PPO encodings that are derived from an environment's observation and action spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from benchmarks.suite.worlds.base import Encoding, Inputs, all_allowed


def only_control(controls: np.ndarray, observation: Any) -> int:
    return int(controls[0])


def _allowed(counts: Any) -> np.ndarray:
    return np.arange(max(counts)) < np.array(counts)[:, None]


def of_gymnasium(env: Any) -> Encoding:
    """Give each action component the whole observation, or with a `Tuple` of agents give each agent its own."""
    observation_space, actions = env.observation_space, env.action_space

    def for_each(observation: Any, agents: int) -> np.ndarray:
        return np.tile(spaces.flatten(observation_space, observation), (agents, 1))

    if isinstance(actions, spaces.Discrete):
        return Encoding(lambda observation: all_allowed(for_each(observation, 1), actions.n), only_control)
    if isinstance(actions, spaces.Box):
        return Encoding(
            lambda observation: Inputs(for_each(observation, actions.low.size), None),
            lambda controls, _: (actions.low + (actions.high - actions.low) * (controls + 1) / 2).astype(actions.dtype),
        )
    if isinstance(actions, spaces.Tuple):
        mask = _allowed([space.n for space in actions])
        return Encoding(lambda observation: Inputs(np.stack(observation), mask), lambda controls, _: tuple(controls))
    allowed = _allowed([2] * actions.n if isinstance(actions, spaces.MultiBinary) else actions.nvec)
    return Encoding(
        lambda observation: Inputs(for_each(observation, len(allowed)), allowed),
        lambda controls, _: controls.astype(actions.dtype),
    )


def of_parallel(env: Any) -> Encoding:
    """Give each agent its own observation, padded to the longest, and one discrete action."""
    agents = env.possible_agents
    longest = max(spaces.flatdim(env.observation_space(agent)) for agent in agents)
    allowed = _allowed([env.action_space(agent).n for agent in agents])

    def inputs(observations: dict[str, np.ndarray]) -> Inputs:
        features = np.zeros((len(agents), longest), np.float32)
        for row, agent in zip(features, agents, strict=True):
            row[: observations[agent].size] = observations[agent].ravel()
        return Inputs(features, allowed)

    return Encoding(inputs, lambda controls, _: dict(zip(agents, controls.tolist(), strict=True)))
