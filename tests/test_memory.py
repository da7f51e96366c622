"""A policy that remembers its episode."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import approx_mapi
from approx_mapi import Environment, MapiError
from approx_mapi.problems import Spiders
from tests.support import PLAYED, TINIEST
from tests.toy_environments import Choir

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")


class Signpost(gymnasium.Env):
    """The first stage shows left or right, and the fourth pays 1 for turning that way. Guessing earns a half."""

    observation_space, action_space = spaces.Box(-1, 1, (1,), np.float32), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.way, self.stage = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.way - 1]), {}

    def step(self, action):
        self.stage += 1
        return np.float32([0]), float(self.stage == 4 and action == self.way), self.stage == 4, False, {}


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    approx_mapi.train(Environment(Signpost), folder, network={"memory": True}, **PLAYED | {"iterations": 1})
    approx_mapi.resume(folder, problem=Environment(Signpost), iterations=2, quiet=True)
    return approx_mapi.load(folder / "best.ckpt", problem=Environment(Signpost))


def returns(reset, act):
    env, totals = Signpost(), []
    for seed in range(20):
        observation, _ = env.reset(seed=seed)
        reset(env)
        for _ in range(4):
            observation, reward, *_ = env.step(act(observation))
        totals.append(reward)
    return totals


def test_it_acts_on_what_it_saw_in_the_users_loop_and_in_evaluate(policy):
    assert returns(policy.reset, policy.action) == [1] * 20
    assert returns(policy.reset, lambda observation: policy.decide(observation)[0]) == [1] * 20
    results = approx_mapi.evaluate(Environment(Signpost), {"network": policy, "left": lambda _: 0}, 100)
    assert results["network"]["reward"] == 1 and results["left"]["reward"] == pytest.approx(0.5, abs=0.2)


def test_an_export_carries_the_memory_from_call_to_call(policy, tmp_path):
    inputs = approx_mapi.export(policy, tmp_path / "policy.pt2")
    program, carried = torch.export.load(tmp_path / "policy.pt2").module(), {}
    size = int(inputs["memory"].rstrip("]").split()[-1])

    def act(observation):
        actions, carried["memory"] = program(torch.from_numpy(observation)[None], carried["memory"])
        return int(actions[0])

    assert returns(lambda env: carried.update(memory=torch.zeros(1, size)), act) == [1] * 20


def test_each_observer_recalls_its_last_change_and_running_means(tmp_path):
    problem = Environment(lambda: Choir(spaces.Box(0, 1, (1,))))
    approx_mapi.train(problem, tmp_path, network={"memory": True}, **TINIEST)
    problem = approx_mapi.load(tmp_path / "last.ckpt", problem=problem).problem
    first, controls = problem.initial(2), torch.tensor([[0.1, 0.2, 0.3]] * 2)
    before = problem.features(first).rows[:, 1, 0]
    rows = problem.features(problem.step(first, controls, torch.rand(2, 2))[0]).rows[:, 1]
    change, rates = rows[:, 0] - before, torch.tensor([0.5, 0.15, 0.04])
    seen, done = rows[:, -12:-4:2], rows[:, -4:]  # each of an observer's numbers is followed by its flag
    torch.testing.assert_close(seen, torch.cat([change[:, None], before[:, None] + rates * change[:, None]], 1))
    torch.testing.assert_close(done, 0.2 * torch.cat([torch.ones(1), rates]).expand(2, -1))


def test_a_problem_that_holds_its_own_state_is_refused_a_memory(tmp_path):
    with pytest.raises(MapiError, match=r"network\.memory is for an Environment"):
        approx_mapi.train(Spiders(), tmp_path, network={"memory": True}, **TINIEST)
