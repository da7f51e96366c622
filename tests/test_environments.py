"""Gymnasium and PettingZoo environments wrapped as simulators, checked against the original environments."""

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
from approx_mapi.adapters.simulators import dispatch
from approx_mapi.contract.adapter import reader_of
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
        state = reader_of(problem).batch_of_one(env)
        assert [int(leaf) for leaf in reader_of(problem).leaves(state).values()] == list(
            env.unwrapped.decode(observation)
        )
        assert problem.allowed(state)[0, 0].tolist() == info["action_mask"].astype(bool).tolist()
        controls = problem.base_policy(state)
        _, expected = problem.step(state, controls, torch.rand(1, 2))
        assert env.unwrapped.s == observation
        observation, reward, _, _, info = env.step(int(controls))
        assert reward == expected
    with pytest.raises(MapiError, match="call its reset"):
        reader_of(problem).batch_of_one(gymnasium.make("Taxi-v4"))


class Dice(gymnasium.Env):
    """For three stages, choose two dice's faces and earn their sum plus noise. The second die's last face is masked."""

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
    assert problem.horizon == 3 and Rollout(problem, truncate=0)(
        reader_of(problem).batch_of_one((env, *returned))
    ).tolist() == [[1, 1]]
    result = base_result(problem.simulator, 300)
    assert result["reward"] == pytest.approx(9, abs=0.5) and result["ci95"] > 0.2
    with pytest.raises(MapiError, match=r"pass \(env, observation, info\)"):
        reader_of(problem).batch_of_one(env)


def test_an_environment_whose_copies_share_their_state_is_refused():
    class Shared(Dice):
        clock: ClassVar = [0]

        def step(self, action):
            self.clock[0] += 1
            return *super().step(action)[:1], self.clock[0], False, False, {}

    with pytest.raises(MapiError, match="does not continue like its original"):
        GymSimulator(Shared)


def test_copies_of_simple_spread_play_the_real_episode_here_and_in_workers(monkeypatch):
    monkeypatch.setattr(dispatch, "_TRIP_SECONDS", -1.0)
    problem, env = Batched(EnvSimulator(simple_spread_v4.parallel_env, workers=2)), simple_spread_v4.parallel_env()
    env.reset(seed=5)
    state = problem.state_from(values=[env] * 4)
    for stage in range(25):
        assert reader_of(problem).batch_of_one(env).stage == stage and not state.done.any()
        controls = torch.randint(5, (4, 3))
        state, costs = problem.step(state, controls, torch.rand(4, 2))
        rewards = env.step(dict(zip(env.agents, controls[3].tolist(), strict=True)))[1]
        assert float(costs[3]) == pytest.approx(-np.mean(list(rewards.values())))
    assert problem.horizon == 25 and state.done.all()


class Coins(ParallelEnv):
    """Five coin tosses, in which each head costs 1. The second agent's action mask allows only action 1."""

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
        reader_of(problem).batch_of_one((env, *returned)),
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
    pictures = []
    for seed in (0, 1, 0):
        env.reset(seed=seed)
        pictures.append(env.render())
    assert (pictures[0].dtype, pictures[0].shape[2:]) == (np.uint8, (3,))
    assert np.array_equal(pictures[0], pictures[2]) and not np.array_equal(pictures[0], pictures[1])


def test_a_simulator_of_rewards_as_an_environment_pays_them():
    parallel_api_test(ProblemEnv(Workshop()), num_cycles=10)
    env = ProblemEnv(GymSimulator("CartPole-v1", 0.9, workers=1))
    env.reset(seed=0)
    assert env.step({"agent_0": 1})[1] == {"agent_0": 1}


class Offers(gymnasium.Env):
    """Take one of two random offers at each stage. The episode is truncated when `row` reaches `last`."""

    action_space, observation_space = spaces.Discrete(2), spaces.Box(0, 1, (2,), np.float32)

    def __init__(self, last=3, starts=1):
        self.last, self.starts, self.shown = last, starts, np.zeros(2, np.float32)

    def draw(self):
        assert self.row <= self.last, "stepped past its end"
        self.shown[:] = self.np_random.random(2)
        return self.shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row = int(self.np_random.integers(self.starts))
        return self.draw(), {}

    def step(self, action):
        reward, self.row = float(self.shown[action]), self.row + 1
        return self.draw(), reward, False, self.row == self.last, {}


def started(env):
    env.reset(seed=1)
    return env


def test_an_observation_that_is_refilled_is_found_in_a_live_environment():
    env = gymnasium.wrappers.RecordEpisodeStatistics(Offers())
    rollout = Rollout(GymSimulator(Offers, base_policy=lambda seen: 0, workers=1), samples=2)
    assert rollout.decide(started(env)) == [env.unwrapped.shown.argmax()]


def test_an_environment_that_truncates_itself_ends_there():
    varying = GymSimulator(lambda: Offers(8, 4), 1, workers=1)
    assert varying.horizon is None and base_result(varying, 300)["reward"] == pytest.approx(6.5 / 2, abs=0.2)
    limited = GymSimulator(lambda: gymnasium.wrappers.TimeLimit(Offers(), 3), 0.5, workers=1)
    assert base_result(limited, 300)["reward"] == pytest.approx(1.75 / 2, abs=0.1)


def test_a_wrong_guess_of_the_horizon_gives_no_wrong_figure():
    class Patient(Offers):
        """The episode is truncated at once unless the action is 77, which random play rarely finds."""

        action_space = spaces.Discrete(999)

        def step(self, action):
            self.row += action != 77
            return self.shown, 1.0, False, self.row >= 1, {}

    simulator = GymSimulator(Patient, 0.5, workers=1)
    with pytest.raises(MapiError, match="goes on past stage 1"):
        approx_mapi.evaluate(simulator, {"it": lambda env: [77]}, 2)


def test_a_live_environment_is_planned_on_its_own_data_even_if_it_has_rendered(monkeypatch):
    def lake(row, **options):
        return gymnasium.make("FrozenLake-v1", desc=[row] * 9, is_slippery=False, **options)

    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    problem, env = (
        Batched(GymSimulator(lambda: lake("HSG"), 0.5, workers=1)),
        started(lake("GSH", render_mode="rgb_array")),
    )
    env.render()
    assert Rollout(problem, samples=2).decide(env) == [0]
    with pytest.warns(UserWarning, match="is not that of make_env's"):
        reader_of(problem).leaves(reader_of(problem).batch_of_one(env))


def test_no_variable_is_hidden_for_its_name_and_wrappers_are_seen():
    class Lot(Offers):
        def draw(self):
            self.P, self.free_spaces, self.rewards, self.camera = self.np_random.random(4).tolist()
            return super().draw() / 2

    class Goal(gymnasium.Wrapper):
        def reset(self, **options):
            returned = self.env.reset(**options)
            self.goal = int(self.np_random.integers(2))
            return returned

    names = set(reader_of(Batched(GymSimulator(lambda: Goal(Lot()), workers=1))).leaf_types())
    assert names >= {"P", "free_spaces", "rewards", "camera", "wrapper0.goal"}


@pytest.mark.parametrize(("mask", "named"), [([1, 0, 1], "has 3 flags"), ([0, 0], "no allowed control")])
def test_a_mask_that_is_of_no_use_is_named(mask, named):
    kind = type(
        "Masked", (Offers,), {"action_masks": lambda self: np.array(mask if self.row < 0 or mask[0] else [1, 1])}
    )
    env = started(kind())
    env.row = -1
    with pytest.raises(MapiError, match=named):
        Rollout(GymSimulator(kind, workers=1)).decide(env)
