"""Vectorised environments, which step a batch of worlds in one call: Gymnasium's `VectorEnv`, and VMAS."""

import multiprocessing
import random
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import approx_mapi
from approx_mapi import Environment, MapiError
from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import stepper_of
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.transitions import play
from tests.support import PLAYED, TINIEST, slow_but

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")
MODES = [mode.value for mode in AutoresetMode]


class Fuse(gymnasium.Env):
    """Episodes last 1 to 6 stages, and those of 6 are truncated. The observation is (age, length). Action 1 earns 1."""

    observation_space, action_space = spaces.Box(0, 6, (2,), np.float32), spaces.Discrete(3)

    def __init__(self):
        self.metadata = {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age, self.length = 0, int(self.np_random.integers(1, 7))
        return self.seen(), self.info()

    def step(self, action):
        assert self.info()["action_mask"][action]
        self.age += 1
        is_over = self.age == self.length
        return self.seen(), float(action == 1), is_over and self.age < 6, self.age == 6, self.info()

    def seen(self):
        return np.float32([self.age, self.length])

    def info(self):
        return {"action_mask": np.array([self.age % 2 == 0, True, self.age % 2 == 1])}


def fuses(mode, worlds=8):
    return SyncVectorEnv([Fuse] * worlds, autoreset_mode=mode)


def ones(observations):
    return np.ones(len(observations), int)


@pytest.mark.parametrize("mode", MODES)
def test_figures_are_those_of_whole_first_episodes(mode):
    lengths = []

    def noting(observations, stage):
        assert observations.shape == (8, 2) and (observations[:, 0] == stage).all()
        if not stage.any():
            lengths.append(observations[:, 1])
        return ones(observations)

    problem = Environment(partial(fuses, mode))
    results = approx_mapi.evaluate(problem, {"noting": noting, "same": ones}, 88, quiet=True)
    started = np.concatenate(lengths)
    assert len(lengths) == 11 and len(set(map(tuple, lengths))) == 11
    assert results["noting"]["reward"] == pytest.approx(started.mean())
    assert results["same"]["difference"] == results["same"]["difference_ci95"] == results["same"]["truncated"] == 0
    few = approx_mapi.evaluate(problem, {"noting": noting}, 3, seed=1, quiet=True)
    assert few["noting"]["reward"] == pytest.approx(lengths[-1][:3].mean())


@pytest.mark.parametrize("mode", slow_but(MODES, "NextStep"))
def test_a_policy_trains_and_acts_on_a_batch(mode, tmp_path):
    problem = Environment(partial(fuses, mode))
    approx_mapi.train(problem, tmp_path, network={"memory": True}, **TINIEST)
    policy, env = approx_mapi.load(tmp_path / "last.ckpt", problem=problem), fuses(mode, 5)
    actions = policy.action(*env.reset(seed=0))
    assert env.action_space.contains(actions) and env.step(actions)[1].shape == (5,)
    with pytest.raises(MapiError, match=r"has the shape \[2\], and a batch has \[worlds, 2\]"):
        policy.action(np.zeros(2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_batch_of_processes_trains_and_leaves_none_behind(tmp_path):
    before = set(multiprocessing.active_children())
    problem = Environment(lambda: AsyncVectorEnv([Fuse] * 3))
    summary = approx_mapi.train(problem, tmp_path, **TINIEST)
    assert summary["episodes"] == 2 and set(multiprocessing.active_children()) <= before


@pytest.mark.parametrize("mode", MODES)
def test_training_sees_only_true_stages_and_keeps_one_instance(mode):
    made = []
    stepper = stepper_of(Environment(lambda: made.append(mode) or fuses(mode)))
    problem, instances = stepper.problem, len(made)
    networks = NetworkPolicy(problem, Settings.parse({"network": {"width": 8, "value_width": 8}}))

    def act(state, inputs):
        return (torch.ones(8, 1, dtype=torch.long),) * 2

    played, _ = play(stepper, networks, act, problem.initial(8), 40, quitting=0.1)
    taken, seen = played.is_taken, played.states.observation
    goes_on = played.successor >= 0
    assert len(made) == instances and (played.costs[taken] == -1).all()
    assert (seen[played.successor[goes_on]] - seen[goes_on] == torch.tensor([1, 0])).all()
    assert (goes_on == (taken & ((seen[:, 0] + 1 < seen[:, 1]) | (seen[:, 1] == 6)))).all()
    assert (seen[:, 0] == 6).any() and (taken.sum() < 320) == (mode == "NextStep")


class Forgetful(SyncVectorEnv):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)


def test_what_a_batch_cannot_do_is_named():
    with pytest.raises(MapiError, match=r"things: .* not for a batch of worlds"):
        Environment(partial(fuses, "SameStep"), things=dict)
    with pytest.raises(MapiError, match="must leave the other worlds"):
        approx_mapi.check(Environment(lambda: Forgetful([Fuse] * 4, autoreset_mode="Disabled")))
    problem = Environment(partial(fuses, "SameStep"))
    with pytest.raises(MapiError, match="an action for each of the 8 worlds; got 1"):
        approx_mapi.evaluate(problem, {"one": lambda observations: [1]}, 8, quiet=True)
    for needs_copies in (approx_mapi.Rollout, approx_mapi.Unfolded):
        with pytest.raises(MapiError, match="cannot be copied"):
            needs_copies(problem)


def test_a_single_environment_is_unfolded_on_its_copies():
    problem = approx_mapi.Unfolded(Environment(Fuse, base_policy=lambda observation: 1))
    state, controls, draws = problem.initial(4), torch.ones(4, 1, dtype=torch.long), torch.rand(4, 2)
    successors = [problem.step(state, controls, draws)[0] for _ in range(6)]  # in place, these would end every episode
    ends = [problem.terminal(following).tolist() for following in successors]
    assert ends == [ends[0]] * 6 and not all(ends[0])


def test_running_statistics_do_not_carry_over_between_figures():
    problem = Environment(lambda: gymnasium.wrappers.vector.NormalizeReward(fuses("NextStep")))
    with pytest.warns(UserWarning, match="does not repeat its episodes"):
        results = approx_mapi.evaluate(problem, {"first": ones, "second": ones}, 16, quiet=True)
    assert results["second"]["difference"] == 0


@pytest.mark.slow
def test_a_native_batch_is_learned(tmp_path):
    problem = Environment(lambda: gymnasium.make_vec("CartPole-v1", num_envs=64))
    approx_mapi.train(problem, tmp_path, **PLAYED | {"evaluation.states": 12288})
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem=problem)
    assert approx_mapi.evaluate(problem, {"network": policy}, 64, quiet=True)["network"]["reward"] > 100


FORMS = {
    "lists": {},
    "dicts": {"dict_spaces": True, "continuous_actions": False},
    "wrapped": {"wrapper": "gymnasium_vec", "terminated_truncated": True},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Gymnasium Vector wrapper")
@pytest.mark.parametrize("form", FORMS)
def test_vmas_trains_and_acts_and_keeps_its_generators(form, tmp_path):
    vmas = pytest.importorskip("vmas")
    make = partial(vmas.make_env, "balance", num_envs=4, max_steps=5, **FORMS[form])
    env, problem = make(), Environment(make)
    shared = getattr(env, "unwrapped", env).vmas_random_state
    before = shared[0].clone(), random.getstate(), torch.get_rng_state()
    approx_mapi.train(problem, tmp_path, **TINIEST)
    assert torch.equal(before[0], shared[0]) and before[1] == random.getstate()
    assert torch.equal(before[2], torch.get_rng_state())
    assert problem.team_size == (3 if form == "dicts" else 6)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)
    observations = env.reset()[0] if form == "wrapped" else env.reset()
    assert len(env.step(policy.action(observations))[1]) == 3


@pytest.mark.slow
def test_a_vmas_team_earns_the_mean_of_its_agents_own_rewards():
    vmas = pytest.importorskip("vmas")
    make = partial(vmas.make_env, "navigation", num_envs=4, max_steps=3, n_agents=2, shared_rew=False)
    problem = Environment(make, base_policy=lambda observations: torch.ones(len(observations), 2))
    torch.manual_seed(0)
    state, env = problem.initial(4), make()
    torch.manual_seed(0)
    env.reset(seed=int(torch.randint(2**30, ())))
    for _ in range(3):
        state, rewards = problem.step(state, problem.base_policy(state), torch.rand(4, 2))
        own = torch.stack(env.step([torch.ones(4, 2), torch.ones(4, 2)])[1], 1)
        torch.testing.assert_close(rewards.unflatten(1, (2, 2)).sum(2).float(), own / 2)
    assert state.truncated.all() and (own[:, 0] != own[:, 1]).any()
