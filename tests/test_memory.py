"""Policies with a memory of their episode (`network.memory`)."""

import threading
from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import approx_mapi
from approx_mapi import Environment, MapiError, Problem, Simulator, Things
from approx_mapi.features.remembering import with_memory
from approx_mapi.problems import Foraging, Repair
from examples.wildfire import Wildfire
from tests.support import PLAYED, SMALL_BUDGET, TINIEST, slow_but
from tests.toy_environments import Choir

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")


class Signpost(gymnasium.Env):
    """The first stage shows left or right, and turning that way at the fourth earns 1. Guessing earns 0.5."""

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


@pytest.mark.slow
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
    seen, done = rows[:, -12:-4:2], rows[:, -4:]  # the stride skips the presence flag after each value
    torch.testing.assert_close(seen, torch.cat([change[:, None], before[:, None] + rates * change[:, None]], 1))
    torch.testing.assert_close(done, 0.2 * torch.cat([torch.ones(1), rates]).expand(2, -1))


class Junction(Simulator):
    """`Signpost` as a simulator: `things` shows the correct way only at the first stage. A wrong turn costs 1."""

    control_counts, horizon, workers = (2,), 4, 1

    def initial(self, rng):
        return {"way": int(rng.integers(2)), "stage": 0}

    def step(self, state, controls, rng):
        state["stage"] += 1
        return state, float(state["stage"] == 4 and controls[0] != state["way"])

    def things(self, state):
        return {"road": Things(sign=self.sign(state))}

    def sign(self, state):
        return "none" if state["stage"] else ("left", "right")[state["way"]]

    def base_policy(self, state):
        return [0]

    def draw(self, state, axes):
        axes.text(0, 0, self.sign(state))


class UncopyableJunction(Junction):
    def initial(self, rng):
        return super().initial(rng) | {"lock": threading.Lock()}


class FeaturedJunction(Junction):
    things = Simulator.things

    def features(self, state):
        return [(2 * state["way"] - 1) * (state["stage"] == 0)]


class ListedJunction(Junction):
    """A `Junction` whose list of signs is empty after the first stage, and whose controls come from `options`."""

    control_counts = None

    def options(self, state):
        return [[{"way": 0}, {"way": 1}]]

    def things(self, state):
        return {"signs": Things(way=[] if state["stage"] else [state["way"]])}


class Road(NamedTuple):
    way: torch.Tensor
    stage: torch.Tensor


class BatchedJunction(Problem):
    control_counts, horizon = (2,), 4

    def initial(self, batch):
        return Road(torch.randint(2, (batch,)), torch.zeros(batch, dtype=torch.long))

    def step(self, state, controls, noise):
        return Road(state.way, state.stage + 1), (state.stage == 3) & (controls[:, 0] != state.way)

    def things(self, state):
        return {"driver": Things(sign=((2 * state.way - 1) * (state.stage == 0))[:, None], agents=True)}


BRIEFLY = {
    "simulated": SMALL_BUDGET | {"iterations": 1, "rounds": 4, "quiet": True, "scoring.final_episodes": 50},
    "learned": PLAYED | {"iterations": 1, "rounds": 8, "evaluation.states": 1024, "network.width": 32},
}
JUNCTIONS = {
    "things": (Junction, "simulated"),
    "played": (Junction, "learned"),
    "uncopyable": (UncopyableJunction, "learned"),
    "features": (FeaturedJunction, "simulated"),
    "options": (ListedJunction, "learned"),
    "torch": (BatchedJunction, "simulated"),
}


@pytest.mark.parametrize("name", slow_but(JUNCTIONS, "torch"))
def test_a_problem_that_hides_its_state_is_solved_by_remembering_what_it_showed(name, tmp_path):
    make, source = JUNCTIONS[name]
    approx_mapi.train(make(), tmp_path, **BRIEFLY[source] | {"network.memory": True, "improvement.q_factors": source})
    approx_mapi.resume(tmp_path, problem=make(), iterations=2, quiet=True)
    policy, problem = approx_mapi.load(tmp_path / "best.ckpt", problem=make()), make()

    def last_turn(shown, hidden):
        policy.reset()
        for stage in range(4):
            state = {"way": hidden if stage else shown, "stage": stage}
            turn = policy.decide(state | ({"lock": threading.Lock()} if name == "uncopyable" else {}), stage=stage)
        return turn[0]

    # The policy follows the sign that it saw, even where the hidden state says otherwise.
    assert [last_turn(shown, hidden) for shown in (0, 1) for hidden in (0, 1)] == [0, 0, 1, 1]
    results = approx_mapi.evaluate(problem, {"network": policy, "base": problem.base_policy}, 100)
    assert results["network"]["cost"] == 0 and results["base"]["cost"] == pytest.approx(0.5, abs=0.2)
    if name == "torch":
        with pytest.raises(MapiError, match="only an Environment's or a Simulator's memory can be exported"):
            approx_mapi.export(policy, tmp_path / "policy.pt2")
        with pytest.raises(MapiError, match="these states have none"):
            policy(problem.initial(2))
    if name == "things":
        approx_mapi.render(problem, {"network": policy, "right": lambda _: [1]}, tmp_path / "both.gif")
        departures = approx_mapi.explain(policy, problem=problem, episodes=200)["total"]
        assert departures["gain"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("make", [FeaturedJunction, ListedJunction])
def test_a_simulators_export_carries_the_memory_as_decide_does(make, tmp_path):
    approx_mapi.train(simulator := make(), tmp_path, network={"memory": True}, **TINIEST)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=simulator)
    policy.is_base = False
    inputs = approx_mapi.export(policy, tmp_path / "policy.pt2")
    program = torch.export.load(tmp_path / "policy.pt2").module()
    assert list(inputs)[-1] == "memory"

    def given(name, state):
        is_shown, way = state["stage"] == 0, state["way"]
        signs = {"signs[*].way": [way * is_shown], "signs[*] (present)": [is_shown], "signs[*] (order)": [0]}
        turns = {"options[*].way": [[0, 1]], "options[*] (present)": [[True] * 2], "options[*] (order)": [[0, 1]]}
        others = {"features": [(2 * way - 1) * is_shown], "base_controls": [0], "stage": state["stage"]}
        return (signs | turns | others)[name]

    for way in (0, 1):
        policy.reset()
        memory = torch.zeros(1, policy.problem.memory.trace_size)
        for stage in range(4):
            state, types = {"way": way, "stage": stage}, {name: text.split()[0] for name, text in inputs.items()}
            tensors = [torch.from_numpy(np.array([given(name, state)], types[name])) for name in list(inputs)[:-1]]
            controls, memory = program(*tensors, memory)
            assert controls[0].tolist() == policy.decide(state, stage=stage)
            torch.testing.assert_close(memory, policy.problem.trace(*policy._last))


class Cistern(Simulator):
    """Two valves hold a level against a hidden sine wave. There is no noise, so a policy's episodes cost the same."""

    control_ranges, horizon, workers = ((-1, 1), (-1, 1)), 12, 1

    def initial(self, rng):
        return {"level": 1.0, "time": 0}

    def step(self, state, controls, rng):
        level = state["level"] + sum(controls) + np.sin(state["time"])
        return {"level": level, "time": state["time"] + 1}, abs(level)

    def things(self, state):
        return {"gauge": Things(level=state["level"])}


@pytest.mark.slow
def test_the_users_loop_costs_exactly_what_evaluate_says(tmp_path):
    approx_mapi.train(problem := Cistern(), tmp_path, network={"memory": True}, **TINIEST)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=problem)

    def total(resets):
        state, total = problem.initial(None), 0
        for stage in range(problem.horizon):
            if stage in resets:
                policy.reset()
            state, cost = problem.step(state, policy.decide(state, stage=stage), None)
            total += cost
        return total

    expected = pytest.approx(approx_mapi.evaluate(problem, {"network": policy}, 2)["network"]["cost"], rel=1e-5)
    assert total(resets=[0]) == expected and total(resets=range(12)) != expected and total(resets=[0]) == expected


def test_each_thing_recalls_its_own_past_and_each_agent_its_controls():
    problem = with_memory(BatchedJunction())
    first = problem.state_from(way=[1], stage=[0])
    following = problem.step(first, torch.tensor([[1]]), torch.empty(1, 0))[0]
    recalled = problem.things(following)["driver"].attributes["(memory)"][0, 0]
    torch.testing.assert_close(recalled, torch.tensor([-1, 0.5, 0.85, 0.96, 0, 1, 0, 0.5, 0, 0.15, 0, 0.04]))


class MappedWildfire(Wildfire):
    def things(self, state):
        return {"crews": Things(at=state.crews, agents=True), "forest": Things.on_grid(fire=state.fire)}


def one_stage(make):
    """Return a problem, the same with a memory, and the latter's states before and after one stage."""
    problem = with_memory(inner := make())
    first = problem.initial(16)
    return inner, problem, first, problem.step(first, problem.base_policy(first), torch.rand(16, problem.noise_size))[0]


@pytest.mark.parametrize("make", [Foraging, Repair])
def test_views_and_rows_for_each_control_are_followed_by_their_last_change(make):
    def rows(features):
        return getattr(features, "rows", features).float()

    inner, problem, *states = one_stage(make)
    before, after = (rows(inner.features(problem.original(state))) for state in states)
    recalled = rows(problem.features(states[1]))[..., : 2 * after.shape[-1]]
    assert (after != before).any()
    torch.testing.assert_close(recalled, torch.cat([after, after - before], -1))


def test_each_cell_of_a_grid_recalls_its_last_change():
    _, problem, first, following = one_stage(MappedWildfire)
    change = following.fire.float() - first.fire.float()
    assert change.any()
    torch.testing.assert_close(problem.things(following)["forest"].attributes["(memory)"][..., 0], change)


@pytest.mark.slow
@pytest.mark.parametrize("make", [Foraging, Repair, MappedWildfire])
def test_the_memory_of_views_rows_for_each_control_and_grids_reaches_both_networks(make, tmp_path):
    approx_mapi.train(make(), tmp_path, network={"memory": True}, **TINIEST)
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=make())
    state = policy.problem.initial(4)
    other = state._replace(episode_memory=state.episode_memory + 1)
    for seen in (lambda state: policy.policy_inputs(state).rows, policy.value):
        assert torch.equal(seen(state), seen(state)) and not torch.equal(seen(state), seen(other))


def test_a_memory_is_refused_where_nothing_is_hidden(tmp_path):
    with pytest.raises(MapiError, match=r"network\.memory: the networks see this problem's whole state"):
        approx_mapi.train(Wildfire(), tmp_path, network={"memory": True}, **TINIEST)


def test_networks_that_were_trained_without_a_memory_cannot_gain_one(tmp_path):
    approx_mapi.train(BatchedJunction(), tmp_path / "a", **TINIEST)
    settings = TINIEST | {"network.memory": True, "warm_start": str(tmp_path / "a" / "last.ckpt")}
    with pytest.raises(MapiError, match="trained without one"):
        approx_mapi.train(BatchedJunction(), tmp_path / "b", **settings)
