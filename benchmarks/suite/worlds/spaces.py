"""PPO's encodings of the environments whose spaces say all that it needs."""

from typing import Any

import numpy as np
from gymnasium import spaces

from benchmarks.suite.worlds.base import Encoding, Inputs, all_allowed


def only_control(controls: np.ndarray, observation: Any) -> int:
    return int(controls[0])


def _allowed(counts: Any) -> np.ndarray:
    return np.arange(max(counts)) < np.array(counts)[:, None]


def of_gymnasium(env: Any) -> Encoding:
    """Each number of the action sees the whole observation. In a `Tuple` of agents, each sees its own."""
    seen, taken = env.observation_space, env.action_space

    def for_each(observation: Any, agents: int) -> np.ndarray:
        return np.tile(spaces.flatten(seen, observation), (agents, 1))

    if isinstance(taken, spaces.Discrete):
        return Encoding(lambda observation: all_allowed(for_each(observation, 1), taken.n), only_control)
    if isinstance(taken, spaces.Box):
        return Encoding(
            lambda observation: Inputs(for_each(observation, taken.low.size), None),
            lambda controls, _: (taken.low + (taken.high - taken.low) * (controls + 1) / 2).astype(taken.dtype),
        )
    if isinstance(taken, spaces.Tuple):
        own = _allowed([space.n for space in taken])
        return Encoding(lambda observation: Inputs(np.stack(observation), own), lambda controls, _: tuple(controls))
    allowed = _allowed([2] * taken.n if isinstance(taken, spaces.MultiBinary) else taken.nvec)
    return Encoding(
        lambda observation: Inputs(for_each(observation, len(allowed)), allowed),
        lambda controls, _: controls.astype(taken.dtype),
    )


def of_parallel(env: Any) -> Encoding:
    """Each agent sees its own observation, padded to the longest, and has one discrete action."""
    agents = env.possible_agents
    longest = max(spaces.flatdim(env.observation_space(agent)) for agent in agents)
    allowed = _allowed([env.action_space(agent).n for agent in agents])

    def inputs(observations: dict[str, np.ndarray]) -> Inputs:
        features = np.zeros((len(agents), longest), np.float32)
        for row, agent in zip(features, agents, strict=True):
            row[: observations[agent].size] = observations[agent].ravel()
        return Inputs(features, allowed)

    return Encoding(inputs, lambda controls, _: dict(zip(agents, controls.tolist(), strict=True)))
