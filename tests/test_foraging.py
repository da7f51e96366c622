import numpy as np
import pytest
import torch
from lbforaging.foraging.environment import Action
from scipy.stats import ks_2samp

import approx_mapi
from approx_mapi.contract.stages import ended
from approx_mapi.contract.states import take
from approx_mapi.problems import Foraging
from benchmarks.real_foraging import returns, started, state_of


def fields(problem, state):
    grid = torch.zeros(len(state.stage), problem.height * problem.width, dtype=torch.int32)
    return grid.scatter_add(1, (state.foods[..., 0] * problem.width + state.foods[..., 1]).long(), state.food_levels)


@pytest.mark.parametrize(
    ("problem", "episodes"),
    [
        (Foraging(), 200),
        pytest.param(Foraging(5, 5, agents=5, foods=3, horizon=8), 1000, marks=pytest.mark.slow),
        (Foraging(7, 7, 2, 4, 3, 12), 1000),
    ],
)
def test_agrees_with_lbforaging_step_for_step(problem, episodes):
    envs = [started(problem, seed) for seed in range(episodes)]
    envs = [env for env in envs if env.field.any()]
    state, taken = state_of(problem, envs), 0
    while envs:
        valid = [[[action in env._valid_actions[p] for action in Action] for p in env.players] for env in envs]
        assert problem.allowed(state).tolist() == valid
        controls = problem.base_policy(state)
        controls = controls.where(torch.rand(controls.shape) < 0.4, torch.randint(6, controls.shape))
        state, cost = problem.step(state, controls, torch.zeros(len(envs), 0))
        rewards, done = zip(
            *(env.step(joint)[1:3] for env, joint in zip(envs, controls.tolist(), strict=True)), strict=True
        )
        real = state_of(problem, envs)
        assert torch.equal(state.agents, real.agents)
        assert torch.equal(fields(problem, state), fields(problem, real))
        assert np.allclose(-cost, np.sum(rewards, 1))
        assert ended(problem, state).tolist() == list(done)
        taken += int((cost < 0).sum())
        envs, state = [env for env in envs if not env.game_over], take(state, (~torch.tensor(done)).nonzero()[:, 0])
    assert taken > episodes / 4


@pytest.mark.slow
def test_starts_and_base_returns_are_distributed_as_in_lbforaging():
    problem = Foraging()
    ours, real = problem.initial(4000), state_of(problem, [started(problem, seed) for seed in range(1000)])
    for statistic in (
        lambda s: s.total_food,
        lambda s: s.agent_levels.sum(1),
        lambda s: (s.foods - 7).abs().sum((1, 2)),
        lambda s: (s.foods[:, :, None] - s.foods[:, None]).abs().sum(3).flatten(1).sort().values[:, 5],
    ):
        assert ks_2samp(statistic(ours), statistic(real)).pvalue > 0.001
    cost = approx_mapi.evaluate(problem, {"base": problem.base_policy}, 3000)["base"]["cost"]
    assert -cost == pytest.approx(float(returns(problem, problem.base_policy, 150).mean()), abs=0.06)
    assert -cost == pytest.approx(0.2, abs=0.05)
