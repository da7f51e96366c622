"""Tests of `Environment`: its spaces, reported returns against the environment's own loop, and deployed policies."""

import json
from functools import partial

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces

import approx_mapi
from approx_mapi import Environment, MapiError, Rollout
from approx_mapi.adapters.environments.points import Offsets, find_planes
from approx_mapi.contract.adapter import reader_of
from approx_mapi.storage.checkpoint import Checkpoint
from tests.support import PLAYED, flags, slow_but
from tests.toy_environments import Choir, Corridor, Echo, own_returns

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")

NESTED = spaces.Dict(
    gear=spaces.Discrete(3, start=-1), rest=spaces.Tuple([spaces.MultiBinary(2), spaces.Box(0, 1, (1,))])
)
SIMULATED = {"improvement.q_factors": "simulated", "evaluation.states": 512, "rounds": 6}
# Each case is (environment factory, minimum return to pass, optimal return).
CASES = {
    "whole": (partial(Echo, spaces.MultiDiscrete([3, 2], start=[1, 0])), 3.95, 4),
    "real": (partial(Echo, spaces.Box(-1, 2, (2,), np.float64)), 3.5, 4),
    "nested": (partial(Echo, NESTED), 3.85, 4),
    "masked": (Corridor, 13, 13),
    "team": (partial(Choir, spaces.Discrete(3)), 2.3, 7 / 3),
    "real team": (partial(Choir, spaces.Box(0, 1, (2,))), 2.15, 7 / 3),
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    runs = {}

    def get(name):
        if name not in runs:
            folder, problem = tmp_path_factory.mktemp("run"), Environment(CASES[name][0])
            more = {"evaluation.states": 9216, "fitting.value_epochs": 2} if name in ("nested", "real team") else {}
            summary = approx_mapi.train(problem, folder, **PLAYED | {"evaluation.discount": 0.5} | more)
            runs[name] = approx_mapi.load(folder / "best.ckpt", problem=Environment(CASES[name][0])), summary
        return runs[name]

    return get


@pytest.mark.parametrize("name", slow_but(CASES, "real", "masked"))
def test_it_learns_and_reports_what_its_own_loop_finds(name, trained):
    (policy, summary), (make, least, best) = trained(name), CASES[name]
    returns, reported = own_returns(make(), policy.action), summary["policies"]["network"]
    assert least <= returns.mean() <= best + 1e-9
    assert reported["reward"] == pytest.approx(returns.mean(), abs=2 * reported["ci95"] + returns.std() / 3 + 1e-6)
    assert summary["q_factors"] == "learned"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested", "masked", "real team"])
def test_an_exported_policy_takes_the_same_actions(name, trained, tmp_path):
    policy, env = trained(name)[0], CASES[name][0]()
    inputs = approx_mapi.export(policy, tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")

    def part(nest, name):
        for key in name.split(".")[1:]:
            nest = nest[int(key) if isinstance(nest, tuple) else key]
        return np.asarray(nest)

    for seed in range(8):
        observation, info = env.reset(seed=seed)
        if name == "masked" and seed:
            observation, *_, info = env.step(1)
        given = {key: info[key][None] > 0 if key == "action_mask" else part(observation, key) for key in inputs}
        found = session.run(None, {key: np.stack([array, array]) for key, array in given.items()})
        for output, values in zip(session.get_outputs(), found, strict=True):
            expected = part(policy.action(observation, info), output.name)
            np.testing.assert_allclose(values[1], expected, atol=1e-5)
            assert values.dtype == expected.dtype


@pytest.mark.slow
def test_simulated_q_factors_learn_on_copies(tmp_path):
    summary = approx_mapi.train(Environment(Corridor), tmp_path, **PLAYED | SIMULATED)
    assert (summary["q_factors"], summary["policies"]["network"]["reward"]) == ("simulated", 13)


def test_a_base_policy_that_cannot_be_beaten_is_kept(tmp_path):
    problem = Environment(CASES["real"][0], base_policy=lambda observation: observation)
    summary = approx_mapi.train(problem, tmp_path, **PLAYED | {"iterations": 1})
    assert (summary["best_iteration"], summary["policies"]["network"]["reward"]) == (0, pytest.approx(4))
    assert approx_mapi.load(tmp_path / "best.ckpt", problem=problem).action([0.5, 1.25]).tolist() == [0.5, 1.25]


def test_an_episode_is_played_to_its_end_and_a_list_of_rewards_is_summed():
    class Long(gymnasium.Env):
        observation_space = action_space = spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.left = 700
            return 0, {}

        def step(self, action):
            self.left -= 1
            return 0, [1, action], False, self.left == 0, {}

    assert approx_mapi.evaluate(Environment(Long), {"ones": lambda _: 1}, 2)["ones"]["reward"] == 1400
    discounted = approx_mapi.evaluate(Environment(Long, discount=0.5), {"ones": lambda _: 1}, 2)
    assert discounted["ones"]["reward"] == pytest.approx(4, rel=1e-3)


@pytest.mark.slow
def test_an_id_works_on_the_command_line_and_its_run_resumes(tmp_path, cli, capsys):
    settings = {key: value for key, value in PLAYED.items() if key != "quiet"} | {"scoring.episodes": 4}
    shown = cli("train", "CartPole-v1", "--out", tmp_path, *flags(settings | {"scoring.final_episodes": 8}))
    assert "sample" in shown
    assert json.loads(cli("evaluate", tmp_path, "--episodes", 8, "--json"))["policies"]["network"]["reward"] > 100
    before = json.loads((tmp_path / "summary.json").read_text())
    after = approx_mapi.resume(tmp_path, iterations=before["iterations"] + 1)
    assert "resumes with its networks and new episodes" in capsys.readouterr().err
    assert after["policies"]["network"]["reward"] > 100
    assert after["seconds_in"]["sample"] > before["seconds_in"]["sample"]
    assert sum(after["seconds_in"].values()) >= after["seconds"]


@pytest.mark.slow
def test_an_environment_without_rewards_is_told_so(tmp_path):
    rewardless = Environment(lambda: gymnasium.wrappers.TransformReward(CASES["whole"][0](), lambda _: 0.0))
    assert (
        "played stages cost the same" in approx_mapi.train(rewardless, tmp_path, **PLAYED | {"iterations": 1})["advice"]
    )


def test_rollout_plans_on_copies_and_says_so():
    with pytest.warns(UserWarning, match="hidden variables") as caught:
        rollout = Rollout(problem := Environment(Corridor, base_policy=lambda _: 1), samples=1)
        env = Corridor()
        assert rollout.decide((env, *env.reset())) == [2]
        assert approx_mapi.evaluate(problem, {"rollout": rollout}, 2)["rollout"]["reward"] == 13
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Environment("CartPol-v1"), "CartPole"),
        (lambda: Environment(Corridor()), "must be a function"),
        (lambda: Environment(partial(Echo, spaces.Text(3))), "is a Text"),
        (lambda: Environment(partial(Echo, spaces.Box(0, np.inf))), "narrower bounds"),
        (lambda: Rollout(Environment(CASES["whole"][0])), "cannot be copied"),
        (lambda: approx_mapi.check(Environment(Corridor, base_policy=lambda _: 7)), "base_policy"),
    ],
)
def test_faults_are_named(call, named):
    with pytest.raises(MapiError, match=named):
        call()


def test_a_wrong_observation_or_another_environment_is_refused(trained, tmp_path):
    policy = trained("real")[0]
    for observation, named in (([1.0], "has 1 numbers"), ([np.nan, 0], "NaN"), ({"a": 1}, "is not numbers")):
        with pytest.raises(MapiError, match=named):
            policy.action(observation)
    with pytest.raises(MapiError, match="observation had 2 numbers in training, and has 1"):
        reader_of(Environment(Corridor)).with_schema(reader_of(policy.problem).schema)


def test_points_are_found_by_their_ranges_and_give_their_distances():
    places, levels = torch.randint(8, (500, 3, 2)).float(), torch.randint(3, (500, 3, 1)).float()
    rows = torch.cat([torch.cat([places, levels], 2).flatten(1), 100 * torch.rand(500, 1)], 1)
    assert (planes := find_planes(rows, rows)) == [{"firsts": [0, 3, 6], "unit": 1, "is_grid": True}]
    assert torch.equal(
        Offsets(planes, 10)(rows[:, None])[:, 0, 6:9], torch.stack([torch.pdist(points, 1) for points in places])
    )
    unlike = torch.rand(500, 8) * 3.0 ** torch.arange(8)
    assert find_planes(unlike, unlike) == []


@pytest.mark.slow
def test_a_policy_for_like_agents_acts_for_one_alone_and_for_a_larger_team(trained, tmp_path):
    class Chorus(Choir):
        possible_agents = tuple(f"singer {number}" for number in range(8))

    policy, notes = trained("team")[0], {f"singer {number}": number * 7 % 3 for number in range(8)}
    assert policy.action({"bass": 2}) == {"bass": 2} and policy.action(notes) == notes
    Checkpoint.of(policy, {}).write(tmp_path / "a.ckpt")
    larger = approx_mapi.load(tmp_path / "a.ckpt", problem=Environment(partial(Chorus, spaces.Discrete(3))))
    assert larger.action(notes) == notes
    with pytest.raises(MapiError, match="numbers in training"):
        approx_mapi.load(tmp_path / "a.ckpt", problem=Environment(partial(Chorus, spaces.MultiDiscrete([3, 3]))))
