"""Grid games and survival games: each channel's centre of mass as a feature, and episode splitting."""

from functools import partial
from typing import NamedTuple

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from scipy.ndimage import center_of_mass

import approx_mapi
from approx_mapi import Environment, Problem
from approx_mapi.adapters.environments.grids import Centres
from approx_mapi.learning.parallel_episodes import ParallelEpisodes, walk
from tests.support import PLAYED, TINIEST

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")


class Sides(gymnasium.Env):
    """Guess whether the first of two marks lies to the left of the second. The marks appear only in `rows`."""

    action_space, observation_space = spaces.Discrete(2), spaces.Box(0, 1, (6, 12, 2), bool)

    def __init__(self, rows=(0, 1, 2)):
        self.rows = rows

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.columns, grid = self.np_random.choice(12, 2, replace=False), np.zeros((6, 12, 2), bool)
        grid[self.np_random.choice(self.rows, 2), self.columns, [0, 1]] = True
        return grid, {}

    def step(self, action):
        return np.zeros((6, 12, 2), bool), float(action == (self.columns[0] < self.columns[1])), True, False, {}


class Tightrope(gymnasium.Env):
    """Episodes end with probability `falls` per stage, or at stage 6. The last stage pays `prize`, the rest `wage`."""

    action_space, observation_space = spaces.Discrete(2), spaces.Discrete(2)

    def __init__(self, wage=1.0, prize=0.0, falls=0.3):
        self.wage, self.prize, self.falls = wage, prize, falls

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = 0
        return 0, {}

    def step(self, action):
        self.stage += 1
        is_over = bool(self.np_random.random() < self.falls) or self.stage == 6
        return self.stage % 2, self.prize if is_over else self.wage, is_over, False, {}


def test_the_centres_of_a_grid_are_scipys():
    grid = torch.randint(3, (5, 7, 3)).float()
    grid[..., 2] = 0
    rows = torch.cat([torch.rand(4), grid.flatten()])[None, None]
    centres, offsets, signs = Centres(4, 5, 7, 3)(rows).view(2, 3, 3).unbind(1)
    expected = torch.tensor([center_of_mass(grid[..., channel].numpy()) for channel in (0, 1)]).T.float()
    torch.testing.assert_close(centres[:, :2], expected - torch.tensor([[2], [3]]))
    torch.testing.assert_close(offsets[:, 0], expected[:, 0] - expected[:, 1])
    assert not (centres[:, 2].any() or offsets[:, 1:].any() or signs[:, 1:].any())


@pytest.mark.slow
def test_a_policy_and_its_export_know_objects_in_cells_where_training_never_met_them(tmp_path):
    approx_mapi.train(problem := Environment(Sides), tmp_path, **PLAYED)
    policy, env = approx_mapi.load(tmp_path / "best.ckpt", problem=problem), Sides(rows=(3,))
    (name,) = approx_mapi.export(policy, tmp_path / "policy.onnx")
    session, rewards = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), []
    for seed in range(100):
        grid, _ = env.reset(seed=seed)
        action = policy.action(grid)
        assert session.run(None, {name: grid[None]})[0][0] == action
        rewards.append(env.step(action)[1])
    assert np.mean(rewards) > 0.9


class Age(NamedTuple):
    stages: torch.Tensor
    has_fallen: torch.Tensor


class Ageing(Problem):
    control_counts, noise_size = (2,), 1

    def initial(self, batch):
        return Age(torch.zeros(batch), torch.zeros(batch, dtype=torch.bool))

    def step(self, state, controls, noise):
        return Age(state.stages + 1, state.has_fallen | (noise[:, 0] < 0.25)), -(~state.has_fallen).float()

    def terminal(self, state):
        return state.has_fallen


@pytest.mark.parametrize("splitting", [0, 0.8])
def test_episodes_that_split_reach_later_stages(splitting):
    """After each stage, an episode is at a start state with probability `fresh`, so ages are geometric."""
    problem = Ageing()
    parallel = ParallelEpisodes(problem.initial(4000), 8000)
    for _ in range(10):
        _, parallel = walk(problem, problem.base_policy, parallel, 0.0, 0.0, splitting=splitting)
    fresh = 0.25 * (1 - splitting + splitting * 0.25)
    assert float(parallel.states.stages.mean()) == pytest.approx((1 - fresh) / fresh, rel=0.15)


@pytest.mark.parametrize(
    ("rules", "splits"),
    [
        ({}, True),
        pytest.param({"prize": 5.0}, False, marks=pytest.mark.slow),
        pytest.param({"wage": -1.0}, False, marks=pytest.mark.slow),
        pytest.param({"falls": 0.0}, False, marks=pytest.mark.slow),
    ],
    ids=["survival", "a prize at the end", "stages cost", "only a time limit"],
)
def test_episodes_split_only_where_an_end_loses_the_rewards_to_come(rules, splits, tmp_path):
    problem = Environment(partial(Tightrope, **rules))
    approx_mapi.train(problem, tmp_path, **TINIEST | {"improvement.q_factors": "simulated"})
    assert bool(approx_mapi.load(tmp_path / "last.ckpt", problem=problem).settings.evaluation.splitting) == splits
