import copy

import numpy as np
import pytest
import torch
from mpe2 import simple_spread_v4
from pettingzoo.test import parallel_api_test, parallel_seed_test

import approx_mapi
from approx_mapi import Batched, MapiError, Rollout, Simulator
from approx_mapi.pettingzoo import EnvSimulator, ProblemEnv
from approx_mapi.problems import Foraging, Repair, Spiders
from approx_mapi.runtime.intervals import interval
from benchmarks.study import Study
from examples import simple_spread
from tests.support import SMALL_BUDGET


class Coins(Simulator):
    """Toss a coin until it shows heads. The probability is 1/4, plus 1/4 for each agent that takes control 1."""

    control_counts = (2, 2)

    def __init__(self, workers=1):
        self.workers = workers

    def initial(self, rng):
        return [0]

    def step(self, state, controls, rng):
        return [rng.random() < (1 + sum(controls)) / 4], 1.0

    def terminal(self, state):
        return state[0] == 1

    def base_policy(self, state):
        return [0, 0]


def test_a_plain_simulator_matches_its_closed_form_on_any_number_of_workers():
    problems = Batched(Coins(1)), Batched(Coins(2))
    alone, shared = (approx_mapi.evaluate(problem, {"base": problem.base_policy}, 3000)["base"] for problem in problems)
    assert alone["cost"] == shared["cost"] == pytest.approx(4, abs=2 * alone["ci95"])


@pytest.mark.slow
def test_a_plain_simulator_learns(tmp_path):
    summary = approx_mapi.train(Coins(2), tmp_path, iterations=1, quiet=True, **SMALL_BUDGET)
    assert summary["policies"]["network"]["cost"] == pytest.approx(4 / 3, abs=0.1)


@pytest.mark.parametrize("problem", [Spiders(), Foraging(), Repair()], ids=type)
def test_built_in_problems_pass_pettingzoos_tests(problem):
    parallel_api_test(ProblemEnv(problem), num_cycles=200)
    parallel_seed_test(lambda: ProblemEnv(problem), num_cycles=20)
    env = ProblemEnv(problem)
    assert env.observation_space("agent_0").contains(env.reset(seed=0)[0]["agent_0"])


def test_the_environment_pays_what_the_problem_costs():
    env, total = ProblemEnv(Spiders(3, 3, 2, 1)), 0
    for seed in range(1000):
        env.reset(seed=seed)
        while env.agents:
            total += env.step(dict(zip(env.agents, env.problem.base_policy(env.current)[0].tolist(), strict=True)))[1][
                "agent_0"
            ]
    assert -total / 1000 == pytest.approx(2.2858, abs=0.15)


@pytest.mark.parametrize(
    ("save", "restore", "named"),
    [
        (copy.deepcopy, lambda env, snapshot: None, "EzPickle"),
        (simple_spread.save, lambda env, snapshot: None, "does not continue like its original"),
        (lambda env: np.append(simple_spread.save(env)[:-1], 0), simple_spread.restore, "at stage 24"),
    ],
)
def test_a_clone_that_does_not_continue_like_its_original_is_caught(save, restore, named):
    with pytest.raises(MapiError, match=named):
        EnvSimulator(simple_spread_v4.parallel_env, save, restore)


@pytest.mark.slow
def test_rollout_beats_the_base_policy_in_the_real_simple_spread():
    problem = Batched(simple_spread.simulator())
    base, rollout = (
        simple_spread.play(problem, policy, 4) for policy in (problem.base_policy, Rollout(problem, truncate=4))
    )
    assert torch.all(rollout < base)


@pytest.mark.slow
def test_a_network_beats_the_base_policy_in_the_real_simple_spread(tmp_path):
    policy, _ = Study(tmp_path, scale=1, seed=0).train(simple_spread.simulator(), minutes=2)
    base, network = (simple_spread.play(policy.problem, player, 100) for player in (policy.problem.base_policy, policy))
    assert (network - base).mean() + interval(network - base) < 0
