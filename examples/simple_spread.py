"""mpe2's simple_spread with custom `save` and `restore` functions, a heuristic and custom features."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from mpe2 import simple_spread_v4

import approx_mapi
from approx_mapi.pettingzoo import EnvSimulator

AGENTS, STAGES = 3, 25
VELOCITY, POSITION, LANDMARKS = slice(0, 2), slice(2, 4), slice(4, 4 + 2 * AGENTS)


def save(env: Any) -> np.ndarray:
    world = env.unwrapped.world
    places = [entity.state.p_pos for entity in world.entities]
    return np.concatenate([*places, *(agent.state.p_vel for agent in world.agents), [env.unwrapped.steps]])


def restore(env: Any, snapshot: np.ndarray) -> None:
    world, vectors = env.unwrapped.world, iter(snapshot[:-1].reshape(-1, 2))
    for entity in world.entities:
        entity.state.p_pos = next(vectors)
    for agent in world.agents:
        agent.state.p_vel = next(vectors)
    env.unwrapped.steps = int(snapshot[-1])


def nearest_landmark(observations: np.ndarray) -> np.ndarray:
    """Push toward the nearest landmark, along the axis on which it is farthest."""
    offsets = observations[:, LANDMARKS].reshape(AGENTS, AGENTS, 2)
    x, y = offsets[np.arange(AGENTS), (offsets**2).sum(2).argmin(1)].T
    return np.where(abs(x) > abs(y), 1 + (x > 0), 3 + (y > 0))


def features(observations: np.ndarray) -> np.ndarray:
    """Return each agent's features, nearest first: landmark and teammate offsets, velocities, landmark distances."""
    agent, position, velocity = (np.arange(AGENTS)[:, None], observations[:, POSITION], observations[:, VELOCITY])
    offsets, apart = observations[:, LANDMARKS].reshape(AGENTS, AGENTS, 2), position - position[:, None]
    distance = np.linalg.norm(offsets, axis=2)
    marks, team = distance.argsort(1), (apart**2).sum(2).argsort(1)
    parts = [
        offsets[agent, marks],
        apart[agent, team[:, 1:]],
        velocity[team],
        distance[team[:, :, None], marks[:, None]],
    ]
    return np.concatenate([part.reshape(AGENTS, -1) for part in parts], 1)


def simulator() -> EnvSimulator:
    return EnvSimulator(
        lambda: simple_spread_v4.parallel_env(N=AGENTS, max_cycles=STAGES),
        save,
        restore,
        base_policy=nearest_landmark,
        features=features,
        horizon=STAGES,
        deterministic=True,
    )


def play(problem: approx_mapi.Batched, policy: Callable[[Any], torch.Tensor], episodes: int) -> torch.Tensor:
    """Return the costs [episodes] of `policy` in separate environments, whose state is never restored."""
    adapter: Any = problem.simulator
    envs = [simple_spread_v4.parallel_env(N=AGENTS, max_cycles=STAGES) for _ in range(episodes)]
    observations = [env.reset(seed=10_000 + index)[0] for index, env in enumerate(envs)]
    costs = torch.zeros(episodes)
    for stage in range(STAGES):
        values = [adapter.state_of(env, seen) for env, seen in zip(envs, observations, strict=True)]
        controls = policy(problem.state_from(values=values, stage=[stage] * episodes))
        for index, env in enumerate(envs):
            observations[index], rewards, *_ = env.step(dict(zip(env.agents, controls[index].tolist(), strict=True)))
            costs[index] -= sum(rewards.values()) / AGENTS
    return costs
