"""gymnax, Jumanji and JaxMARL environments, checked against each library's own loop."""

import random
import re
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch
from PIL import Image

import approx_mapi
from approx_mapi import Environment, MapiError, Rollout, Things
from approx_mapi.contract.states import take
from tests.support import TINIEST

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:(the problem has no base_policy|rollout plans)")]


@pytest.fixture(scope="module")
def jax():
    return pytest.importorskip("jax")


class Hand(NamedTuple):
    shown: Any
    hidden: Any
    winnings: Any
    stage: Any
    key: Any


@pytest.fixture(scope="module")
def cards(jax):
    """A gymnax-style game. In each of 3 deals, take the face-up or the face-down card, both uniform on [0, 1]."""
    jnp = jax.numpy

    class Cards:
        default_params = 3

        def action_space(self, stages):
            return type("Discrete", (), {"n": 2})

        def reset(self, key, stages):
            shown, hidden = jax.random.uniform(key, (2,))
            return shown[None], Hand(shown, hidden, 0, jnp.int8(0), jax.random.key(7))

        def step(self, key, hand, action, stages):
            reward = jnp.where(action == 0, hand.shown, hand.hidden)
            observation, dealt = self.reset(key, stages)
            hand = dealt._replace(winnings=hand.winnings + reward, stage=hand.stage + 1)
            return observation, hand, jnp.where(hand.stage == stages, hand.winnings, 0), hand.stage == stages, {}

        step_env = step

    return Cards


@pytest.fixture(scope="module")
def game(cards):
    return Environment(cards, base_policy=lambda observation: 0)


def rewards(problem, episodes=2000, **policies):
    return approx_mapi.evaluate(problem, policies, episodes, quiet=True)


def agrees(result, reward):
    return abs(result["reward"] - reward) <= 1.5 * result["ci95"]


def test_rules_earn_their_closed_forms_whether_or_not_jax_can_trace_them(game):
    results = rewards(
        game,
        base=game.base_policy,
        traced=lambda observation: observation[0] < 0.5,
        plain=lambda observation: 1 if observation[0] < 0.5 else 0,
        now_and_then=lambda observation: (observation[0] < 0.5) * (random.random() < 0.9),
    )
    assert agrees(results["base"], 1.5) and agrees(results["traced"], 1.875)
    assert results["plain"]["reward"] == results["traced"]["reward"]
    assert results["now_and_then"]["difference"] == pytest.approx(0.9 * -0.375, abs=0.03)
    assert results["now_and_then"]["reward"] < results["traced"]["reward"] - 0.02


@pytest.mark.parametrize("count", [0, 1, 65, 300, 1100])
def test_a_world_steps_the_same_in_a_batch_of_any_size_and_an_ended_one_stays(game, count):
    states, noise = game.initial(1100), torch.rand(1100, 2)
    whole, _ = game.step(states, controls := torch.ones(1100, 1).long(), noise)
    part, _ = game.step(take(states, slice(count)), controls[:count], noise[:count])
    assert torch.equal(part.source, whole.source[:count]) and torch.equal(part.observation, whole.observation[:count])
    for _ in range(3):
        part, reward = game.step(part, controls[:count], noise[:count])
    assert part.done.all() and not reward.any()


@pytest.mark.parametrize("source", ["simulated", "learned"])
def test_the_policy_is_the_best_one_that_sees_no_hidden_card(source, cards, tmp_path):
    """The game has one deal here. A policy that saw both cards would earn 2/3 rather than 5/8."""
    problem = Environment(lambda: (cards(), 1), base_policy=lambda observation: 0)
    sizes = {"improvement": {"states": 4096, "q_factors": source}, "evaluation": {"states": 8192}, "rounds": 4}
    summary = approx_mapi.train(problem, tmp_path, iterations=4, quiet=True, device="cpu", **sizes)
    assert summary["policies"]["network"]["reward"] == pytest.approx(0.625, abs=0.02)
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem=problem)
    assert policy.action(np.float32([[0.1], [0.9]])).tolist() == [1, 0] and policy.action(np.float32([0.2])) == 1


def test_rollout_and_explain_plan_on_the_state_that_they_are_given(jax, cards, game, tmp_path):
    observation, hand = cards().reset(jax.random.PRNGKey(0), 3)
    rollout = Rollout(game, samples=2)
    assert [rollout.decide((hand._replace(hidden=np.float32(card)), observation)) for card in (0, 1)] == [[0], [1]]
    with pytest.raises(MapiError, match=r"pass \(state, observation\)"):
        rollout.decide(observation)
    approx_mapi.train(game, tmp_path, **TINIEST)
    (choice,) = approx_mapi.load(tmp_path / "last.ckpt", problem=game).explain((hand, observation), samples=8)
    assert choice["q_factors"][1] - choice["q_factors"][0] == pytest.approx(float(hand.hidden - hand.shown), abs=1e-5)


def test_a_run_trains_resumes_and_exports_on_a_gpu(game, gpu, tmp_path):
    approx_mapi.train(game, tmp_path, device="cuda", **TINIEST)
    assert approx_mapi.resume(tmp_path, problem=game, iterations=2, quiet=True)["device"] == "cuda:0"
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=game, device="cuda")
    assert agrees(rewards(policy.problem, 5000, rule=lambda observation: observation[0] < 0.5)["rule"], 1.875)
    approx_mapi.export(policy, tmp_path / "policy.pt2")
    shown = torch.rand(5, 1)
    assert torch.export.load(tmp_path / "policy.pt2").module()(shown).tolist() == policy.action(shown.numpy()).tolist()


def test_an_observation_of_another_shape_is_refused(game, tmp_path):
    approx_mapi.train(game, tmp_path, **TINIEST)
    with pytest.raises(MapiError, match=r"observation has the shape \[2\], not \[1\]"):
        approx_mapi.load(tmp_path / "last.ckpt", problem=game).action(np.zeros(2))


def own_returns(jax, reset, step, act, episodes=256):
    """Measure returns in a library's own batched loop. `step` returns (state, arguments of `act`, reward, done)."""
    keys = jax.random.split(key := jax.random.PRNGKey(1), episodes)
    (state, seen), step = jax.jit(jax.vmap(reset))(keys), jax.jit(jax.vmap(step))
    totals, running = np.zeros(episodes), np.ones(episodes, bool)
    while running.any():
        keys = jax.random.split(key := jax.random.fold_in(key, 0), episodes)
        state, seen, reward, done = step(keys, state, act(*seen))
        totals, running = totals + running * np.asarray(reward), running & ~np.asarray(done)
    return totals


def gymnax_loop(name, wrapped=False):
    gymnax = pytest.importorskip("gymnax")
    env, parameters = gymnax.make(name)
    if wrapped:
        env = pytest.importorskip("gymnax.wrappers").FlattenObservationWrapper(env)

    def reset(key):
        observation, state = env.reset(key, parameters)
        return state, (observation,)

    def step(key, state, action):
        observation, state, reward, terminated, truncated, _ = env.step(key, state, action, parameters)
        return state, (observation,), reward, terminated | truncated

    return (env, parameters), reset, step


def jumanji_loop(name):
    env = pytest.importorskip("jumanji").make(name)

    def reset(key):
        state, timestep = env.reset(key)
        return state, (timestep,)

    def step(key, state, action):
        state, timestep = env.step(state, action)
        return state, (timestep,), timestep.reward.sum(), timestep.last()

    return env, reset, step


def jaxmarl_loop(name, is_masked=False):
    env = pytest.importorskip("jaxmarl").make(name)

    def seen(observations, state):
        return observations, env.get_avail_actions(state) if is_masked else None

    def reset(key):
        observations, state = env.reset(key)
        return state, seen(observations, state)

    def step(key, state, actions):
        observations, state, reward, dones, _ = env.step(key, state, actions)
        mean = sum(reward[name] for name in env.agents) / len(env.agents)
        return state, seen(observations, state), mean, dones["__all__"]

    return env, reset, step


LOOPS = {
    "real actions and a time limit": lambda: gymnax_loop("Pendulum-v1"),
    "a wrapper": lambda: gymnax_loop("Catch-bsuite", wrapped=True),
    "a mask over joint actions": lambda: jumanji_loop("Minesweeper-v0"),
    "a team with masks": lambda: jumanji_loop("LevelBasedForaging-v0"),
    "unlike agents": lambda: jaxmarl_loop("MPE_simple_speaker_listener_v4"),
    "available actions": lambda: jaxmarl_loop("HeuristicEnemySMAX", is_masked=True),
}


@pytest.mark.parametrize("case", LOOPS)
def test_a_policy_earns_in_the_librarys_own_loop_what_evaluate_says(case, jax, tmp_path):
    made, reset, step = LOOPS[case]()
    approx_mapi.train(problem := Environment(lambda: made), tmp_path, **TINIEST)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)
    ours, theirs = rewards(problem, 256, it=policy)["it"], own_returns(jax, reset, step, policy.action)
    assert abs(ours["reward"] - theirs.mean()) <= 2.2 * ours["ci95"] + 1e-6
    assert ours["ci95"] == pytest.approx(1.97 * theirs.std() / 16, rel=0.5)


def test_branches_of_a_jumanji_state_meet_their_own_noise(jax):
    problem = Environment(lambda: pytest.importorskip("jumanji").make("Game2048-v1"))
    states = take(problem.initial(1), torch.zeros(64, dtype=torch.long))
    following, _ = problem.step(states, states.allowed.int().argmax(2), torch.rand(64, 2))
    assert len(following.observation.unique(dim=0)) > 8


@pytest.mark.parametrize("worth", [lambda shown: shown[0], lambda shown: float(shown[0])], ids=["traced", "plain"])
def test_the_networks_see_the_things_of_an_observation(cards, worth, tmp_path):
    """The best policy takes the shown card if it is above 1/2, and earns 5/8 per stage."""

    def things(observation):
        return {"table": Things(card=worth(observation))}

    problem = Environment(cards, base_policy=lambda observation: 0, things=things)
    states = problem.initial(5)
    assert torch.equal(problem.things(states)["table"].attributes["card"], states.observation[:, 0])
    approx_mapi.train(problem, tmp_path, iterations=3, rounds=4, quiet=True, improvement={"states": 1000})
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem=problem)
    assert policy.settings.network.features == "derived"
    assert policy.action(np.float32([[0.1], [0.35], [0.65], [0.9]])).tolist() == [1, 1, 0, 0]
    with pytest.raises(MapiError, match="things: give the Environment the same"):
        approx_mapi.load(tmp_path / "best.ckpt", problem=Environment(cards, base_policy=lambda observation: 0))


def test_each_agent_keeps_its_own_reward_and_its_moves_are_found_though_ends_show_nothing(jax, tmp_path):
    pytest.importorskip("jumanji")
    from examples import connector

    def things(observation):
        return {"agents": Things(at=connector.heads_and_targets(observation)[0], agents=True)}

    problem = Environment(connector.connector, base_policy=connector.greedy, things=things)
    following, earned = problem.step(states := problem.initial(64), problem.base_policy(states), torch.rand(64, 2))
    grids = following.observation[:, :100, None]
    has_arrived = ~(grids == connector.TARGET + 3 * torch.arange(10)).any(1)
    assert has_arrived.any() and torch.allclose(earned, has_arrived.float() - 0.03)
    approx_mapi.train(problem, tmp_path, **TINIEST)
    schema = approx_mapi.load(tmp_path / "last.ckpt", problem=problem).features.schema
    assert schema.space.moves == connector.MOVES.tolist()


def test_the_connector_example_scores_its_policies_and_draws_two(jax, tmp_path, monkeypatch, capsys):
    pytest.importorskip("jumanji")
    from examples import connector

    train = approx_mapi.train
    monkeypatch.setattr(approx_mapi, "train", lambda *given, minutes: train(*given, **TINIEST))
    monkeypatch.chdir(tmp_path)
    connector.main(count=1)
    assert re.findall(r"(\w+) wins", capsys.readouterr().out) == ["greedy", "network", "lookahead"]
    with Image.open(tmp_path / "connector.gif") as picture:
        assert picture.n_frames > 3
