"""The networks' training targets and the scores of iterates, against closed forms."""

from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv

import approx_mapi
from approx_mapi import Environment
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.scoring import ScoredEpisodes
from approx_mapi.problems import Spiders
from approx_mapi.rollout.q_factors import Estimator
from tests.support import PLAYED

LIMIT, DISCOUNT = 3, 0.7


class Wage(gymnasium.Env):
    """Each stage has a mean reward of 1, whatever the action, until a time limit truncates the episode."""

    observation_space, action_space = spaces.Discrete(2), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = 0
        return 0, {}

    def step(self, action):
        self.stage += 1
        return 0, self.np_random.uniform(0.9, 1.1), False, self.stage == LIMIT, {}


class TeamWage(ParallelEnv):
    metadata, possible_agents = {}, ["only"]

    def observation_space(self, agent):
        return Wage.observation_space

    action_space = observation_space

    def reset(self, seed=None, options=None):
        self.agents, self.wage = ["only"], Wage()
        return tuple({"only": value} for value in self.wage.reset(seed=seed))

    def step(self, actions):
        result = self.wage.step(actions["only"])
        self.agents = [] if result[3] else self.agents
        return tuple({"only": value} for value in result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
@pytest.mark.parametrize(("make_env", "source"), [(Wage, "learned"), (TeamWage, "learned"), (Wage, "simulated")])
def test_the_cost_to_go_goes_on_past_a_time_limit(make_env, source, tmp_path):
    problem, sizes = Environment(make_env, discount=DISCOUNT), {"evaluation.states": 1024, "improvement.states": 256}
    approx_mapi.train(problem, tmp_path, **PLAYED | sizes | {"improvement.q_factors": source, "iterations": 2})
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)
    assert float(policy.cost_to_go(policy.problem.initial(1))) == pytest.approx(-1 / (1 - DISCOUNT), rel=0.15)


class Nothing(NamedTuple):
    nothing: torch.Tensor


class Wager(approx_mapi.Problem):
    """The first agent calls a coin. The second may raise: it earns 0.8, but a wrong call then costs 3 instead of 1.

    Raising therefore costs 0.2 on average.
    """

    control_counts, noise_size, discount = (2, 2), 1, 0.5

    def initial(self, batch):
        return Nothing(torch.zeros(batch))

    def step(self, state, controls, noise):
        call, raises = controls.T
        return state, (call != (noise[:, 0] < 0.5)) * (1.0 + 2 * raises) - 0.8 * raises


def test_an_agent_is_not_trained_for_a_predecessor_who_foresees_the_noise(monkeypatch):
    """If the agents shared three samples, the call would be right on two, and raising would seem to gain 0.13."""
    monkeypatch.setattr("approx_mapi.learning.improvement._WORTH_JOINING", torch.inf)
    problem = Wager()
    estimator, controls = Estimator(problem, problem.base_policy, 0, None, 3), torch.zeros(4000, 2, dtype=torch.long)
    dataset = improve(estimator, problem.initial(4000), controls).dataset
    assert float(dataset.q_factors[:, 1].diff().mean()) == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(("discount", "cost"), [(1, (2 + 3 + 9) / 2), (0.9, (2 + 3) / 2)])
def test_without_a_discount_a_cut_episode_also_pays_the_base_policys_worst(discount, cost):
    base = ScoredEpisodes(torch.tensor([4.0, 9.0]), torch.tensor([False, False]))
    circling = ScoredEpisodes(torch.tensor([2.0, 3.0]), torch.tensor([False, True]))
    assert circling.score(Spiders(discount=discount), base).cost == cost


def test_a_large_observation_keeps_its_small_changes():
    class Clock(Wage):
        observation_space = spaces.Box(0, np.inf, (1,), np.float64)

        def reset(self, **given):
            return np.array([1.7e9]), super().reset(**given)[1]

        def step(self, action):
            return np.array([1.7e9 + 1]), *super().step(action)[1:]

    state = (problem := Environment(Clock)).initial(1)
    before = problem.value_features(state).float()
    after = problem.value_features(problem.step(state, torch.zeros(1, 1).long(), torch.rand(1, 2))[0]).float()
    assert (after - before).abs().max() == 1
