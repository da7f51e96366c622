"""Gymnasium's and PettingZoo's environments as simulators, held against the environments themselves."""

from typing import ClassVar

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from mpe2 import simple_spread_v4
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test
from pettingzoo.utils.conversions import parallel_to_aec

import approx_mapi
from approx_mapi import Batched, MapiError, Rollout
from approx_mapi.adapters import workers
from approx_mapi.core.intake import batch_of_one
from approx_mapi.gymnasium import GymSimulator
from approx_mapi.pettingzoo import EnvSimulator, ProblemEnv
from approx_mapi.problems import Spiders
from examples.workshop import Workshop


def base_result(simulator, episodes):
    problem = Batched(simulator)
    return approx_mapi.evaluate(problem, {"base": problem.base_policy}, episodes)["base"]


def test_a_time_limit_is_no_end_unless_nothing_is_discounted():
    def make():
        return gymnasium.make("MountainCar-v0", max_episode_steps=3)

    assert base_result(GymSimulator(make, 0.5, workers=1), 2)["reward"] == pytest.approx(-2, abs=1e-3)
    assert base_result(GymSimulator(make, 1, workers=1), 2)["reward"] == -3


def test_a_live_taxi_gives_its_place_and_its_mask_and_stays_as_it_is():
    problem, env = Batched(GymSimulator("Taxi-v4", workers=1)), gymnasium.make("Taxi-v4")
    observation, info = env.reset(seed=1)
    for _ in range(5):
        state = batch_of_one(problem, env)
        assert [int(it) for it in problem._leaves(state).values()] == list(env.unwrapped.decode(observation))
        assert problem.allowed(state)[0, 0].tolist() == info["action_mask"].astype(bool).tolist()
        controls = problem.base_policy(state)
        _, expected = problem.step(state, controls, torch.rand(1, 2))
        assert env.unwrapped.s == observation
        observation, reward, _, _, info = env.step(int(controls))
        assert reward == expected
    with pytest.raises(MapiError, match="call its reset"):
        batch_of_one(problem, gymnasium.make("Taxi-v4"))


class Dice(gymnasium.Env):
    """Two dice pay what they show, for three rolls. The last face of the second is never allowed."""

    action_space, observation_space = spaces.MultiDiscrete([2, 3], start=[1, 1]), spaces.Box(0, 9, (1,))

    def reset(self, seed=None, options=None):
        self.rolls, self.rng = 0, np.random.default_rng(seed)
        return np.zeros(1, "f"), {"action_mask": np.array([1, 1, 1, 1, 0])}

    def step(self, action):
        self.rolls += 1
        seen, info = np.array([self.rolls / 3], "f"), {"action_mask": np.array([1, 1, 1, 1, 0])}
        return seen, action.sum() + self.rng.normal(), False, self.rolls == 3, info


def test_each_part_of_an_action_is_an_agent_and_an_own_limit_is_the_horizon():
    problem, env = Batched(GymSimulator(Dice, 1, workers=1)), Dice()
    returned = env.reset(seed=0)
    assert problem.horizon == 3 and Rollout(problem, truncate=0)(batch_of_one(problem, (env, *returned))).tolist() == [
        [1, 1]
    ]
    result = base_result(problem.simulator, 300)
    assert result["reward"] == pytest.approx(9, abs=0.5) and result["ci95"] > 0.2
    with pytest.raises(MapiError, match=r"pass \(env, observation, info\)"):
        batch_of_one(problem, env)


def test_an_environment_whose_copies_share_their_state_is_refused():
    class Shared(Dice):
        clock: ClassVar = [0]

        def step(self, action):
            self.clock[0] += 1
            return *super().step(action)[:1], self.clock[0], False, False, {}

    with pytest.raises(MapiError, match="does not continue like its original"):
        GymSimulator(Shared)


def test_copies_of_simple_spread_play_the_real_episode_here_and_in_workers(monkeypatch):
    monkeypatch.setattr(workers, "_TRIP_SECONDS", -1.0)
    problem, env = Batched(EnvSimulator(simple_spread_v4.parallel_env, workers=2)), simple_spread_v4.parallel_env()
    env.reset(seed=5)
    state = problem.state_from(values=[env] * 4)
    for stage in range(25):
        assert batch_of_one(problem, env).stage == stage and not state.done.any()
        controls = torch.randint(5, (4, 3))
        state, costs = problem.step(state, controls, torch.rand(4, 2))
        rewards = env.step(dict(zip(env.agents, controls[3].tolist(), strict=True)))[1]
        assert float(costs[3]) == pytest.approx(-np.mean(list(rewards.values())))
    assert problem.horizon == 25 and state.done.all()


class Coins(ParallelEnv):
    """Five tosses, of which each head costs 1. The second agent has one action."""

    metadata, render_mode, possible_agents, generator = {"name": "coins"}, None, ("a", "b"), "np_random"

    def action_space(self, agent):
        return spaces.Discrete(2)

    def observation_space(self, agent):
        return spaces.Box(0, 5, (1,))

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None, options=None):
        setattr(self, self.generator, np.random.default_rng(seed))
        self.tosses, self.agents, self.infos = 0, ["a", "b"], {"a": {}, "b": {"action_mask": np.array([0, 1])}}
        return self.each(np.zeros(1, "f")), self.infos

    def step(self, actions):
        assert actions["b"] == 1
        self.tosses += 1
        self.agents = [] if self.tosses == 5 else self.agents
        reward = -float(getattr(self, self.generator).random() < 0.5)
        return *map(self.each, (np.array([self.tosses], "f"), reward, False, self.tosses == 5)), self.infos


class OwnGenerator(Coins):
    generator = "rng"


SNAPSHOTS = (lambda env: [env.tosses], lambda env, saved: setattr(env, "tosses", int(saved[0])))


@pytest.mark.parametrize("arguments", [(OwnGenerator,), (Coins, *SNAPSHOTS)], ids=["copied", "restored"])
def test_a_random_environment_with_a_mask_costs_what_it_should(arguments):
    simulator, env = EnvSimulator(*arguments, workers=1), arguments[0]()
    result = base_result(simulator, 200)
    assert result["cost"] == pytest.approx(2.5, abs=0.3) and result["ci95"] > 0.1
    problem, returned = Batched(simulator), env.reset(seed=0)
    for state in (
        batch_of_one(problem, (env, *returned)),
        problem.state_from(values=[simulator.state_of(env, *returned)]),
    ):
        assert problem.allowed(state).tolist() == [[[True, True], [False, True]]]
    with pytest.raises(MapiError, match="marked deterministic"):
        base_result(EnvSimulator(*arguments, deterministic=True, workers=1), 10)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: EnvSimulator(OwnGenerator, *SNAPSHOTS), "reseed"),
        (lambda: EnvSimulator(Coins()), "must be a function"),
        (lambda: EnvSimulator(lambda: parallel_to_aec(Coins())), "AECEnv"),
        (lambda: EnvSimulator(Dice), "GymSimulator"),
        (lambda: GymSimulator(Coins), "EnvSimulator"),
        (lambda: GymSimulator(Dice()), "must be a function"),
        (lambda: GymSimulator(lambda: gymnasium.make_vec("CartPole-v1")), "one gymnasium.Env"),
    ],
)
def test_the_wrong_kind_of_environment_is_named(make, named):
    with pytest.raises(MapiError, match=named):
        make()


def test_a_problem_as_an_environment_has_a_state_space_and_a_picture():
    env = ProblemEnv(Spiders(), render_mode="rgb_array")
    env.reset(seed=0)
    assert env.state_space.contains(env.state())
    assert env.render().shape == (400, 400, 3) and len(np.unique(env.render())) > 2


def test_a_simulator_of_rewards_as_an_environment_pays_them():
    parallel_api_test(ProblemEnv(Workshop()), num_cycles=10)
    env = ProblemEnv(GymSimulator("CartPole-v1", 0.9, workers=1))
    env.reset(seed=0)
    assert env.step({"agent_0": 1})[1] == {"agent_0": 1}
