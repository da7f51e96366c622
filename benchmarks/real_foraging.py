"""Run a foraging policy in the `lbforaging` package itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lbforaging.foraging.environment import ForagingEnv

from approx_mapi.contract.problem import Policy
from approx_mapi.problems import Foraging


def started(problem: Foraging, seed: int) -> ForagingEnv:
    size = (problem.height, problem.width)
    env = ForagingEnv(
        problem.agents, 1, problem.max_level, 1, None, size, problem.foods, max(size), problem.horizon, False
    )
    env.reset(seed=seed)
    return env


def state_of(problem: Foraging, envs: Sequence[ForagingEnv]) -> Any:
    foods, levels = np.zeros((len(envs), problem.foods, 2), int), np.zeros((len(envs), problem.foods), int)
    for row, env in enumerate(envs):
        cells = np.argwhere(env.field)
        foods[row, : len(cells)], levels[row, : len(cells)] = cells, env.field[env.field > 0]
    return problem.state_from(
        agents=[[player.position for player in env.players] for env in envs],
        agent_levels=[[player.level for player in env.players] for env in envs],
        foods=foods,
        food_levels=levels,
        total_food=[env._food_spawned for env in envs],
        stage=[env.current_step for env in envs],
    )


def returns(problem: Foraging, policy: Policy, episodes: int) -> torch.Tensor:
    """Return the team's returns [episodes] under `policy`."""
    envs, totals = [started(problem, 10_000 + seed) for seed in range(episodes)], torch.zeros(episodes)
    while running := [index for index, env in enumerate(envs) if not env.game_over]:
        controls = policy(state_of(problem, [envs[index] for index in running]))
        for index, joint in zip(running, controls.tolist(), strict=True):
            totals[index] += sum(envs[index].step(joint)[1])
    return totals
