"""A simulator gives the same costs in the engine as in a plain Python loop, or the difference is reported."""

import enum
import random
import sys
import threading
import warnings
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import Batched, FiniteHorizon, MapiError, Problem, Rollout, Things
from tests.support import TINIEST, simulator


def cost(given, policy=None, episodes=8):
    return approx_mapi.evaluate(given, {"it": policy or given.base_policy}, episodes)["it"]["cost"]


class Health(enum.IntEnum):
    SOUND = 0
    BROKEN = 1


def matched(state):
    match state:
        case (0, spares):
            return spares
    return -1


@pytest.mark.parametrize(
    ("start", "price", "expected"),
    [
        ((Health.BROKEN, 3), lambda state: state[0] is Health.BROKEN, 1),
        ((0, 3), matched, 3),
        ([True, 2, 0.5], lambda state: [type(value) for value in state] == [bool, int, float], 1),
        (np.array([7, 2], np.uint8), lambda state: state.dtype == np.uint8, 1),
        ((2**60, 2**60 + 1), lambda state: state[1] - state[0], 1),
        ({"price": Decimal("2.50")}, lambda state: state["price"], 2.5),
        ({"price": Fraction(1, 4)}, lambda state: state["price"], 0.25),
    ],
)
def test_the_users_code_gets_back_the_types_that_it_made(start, price, expected):
    given = simulator(lambda: start, lambda state, controls, rng: (state, price(state)), horizon=2, discount=1)
    assert cost(given) == 2 * expected
    problem = Batched(given)
    state = problem.state_from(**problem.initial(1)._asdict())
    assert problem.step(state, torch.zeros(1, 1).long(), torch.rand(1, 2))[1] == expected


def test_a_list_that_is_used_as_an_array_is_one():
    for step in (lambda s, u, rng: (s + u, s[0]), lambda s, u, rng: (np.add(s, u), 1.5 * np.sum(s == 1))):
        given = simulator(lambda: [1, 1], step, control_counts=(2, 2), horizon=2, discount=1)
        assert cost(given, lambda state: [1, 1]) == 3


def test_a_callback_in_the_state_acts_on_that_state():
    def step(store, controls, rng):
        while store["events"]:
            store["events"].pop()()
        store["events"].append(lambda: store.update(stock=store["stock"] + 1))
        return store, store["stock"]

    assert cost(simulator(lambda: {"stock": 0, "events": []}, step, horizon=4, discount=1)) == 6


NOBODY = []


class Forgetful:
    heat = 0

    def __getstate__(self):
        return {}


def heated(state, controls, rng):
    state.heat += 1
    return state, state.heat


@pytest.mark.parametrize(
    ("start", "step", "named"),
    [
        (
            dict,
            lambda s, u, rng: ({"line": NOBODY}, s.get("line") is NOBODY),
            "after 2 stages the cost is 1 there and 0",
        ),
        (Forgetful, heated, "the cost is 2 there and 1 in the engine"),
    ],
)
@pytest.mark.parametrize("entry", [approx_mapi.check, cost, Rollout])
def test_what_differs_from_a_plain_loop_is_named(start, step, named, entry):
    with pytest.raises(MapiError, match=named):
        entry(simulator(start, step))


def test_a_clock_on_the_simulator_is_found_before_training(tmp_path):
    def initial(self, rng):
        self.now = 0
        return {}

    def step(self, state, controls, rng):
        self.now += 1
        return state, self.now

    with pytest.raises(MapiError, match="keep all that changes in the state"):
        approx_mapi.train(
            type("Clocked", (type(simulator(dict, None)),), {"initial": initial, "step": step})(), tmp_path, **TINIEST
        )
    assert not list(tmp_path.iterdir())


def test_a_start_that_is_handed_out_again_stays_as_it_is():
    start = {"line": [1]}
    given = simulator(lambda: dict(start), lambda s, u, rng: (s, s["line"].append(1) or len(s["line"])), horizon=2)
    assert cost(given) == 2 + 3 / 2 and start == {"line": [1]}


@pytest.mark.slow
def test_sets_and_own_generators_are_compared_by_their_means():
    def step(state, controls, rng):
        return state, state["dice"].random() + random.choice(list(state["faces"]))

    fair = simulator(
        lambda: {"dice": random.Random(random.random()), "faces": {0, 8}}, step, base_policy=lambda *_: [0]
    )
    with warnings.catch_warnings(action="error"):
        approx_mapi.check(fair)
    loaded = simulator(
        lambda: {"dice": random.Random(2)},
        lambda s, u, rng: (s, s["dice"].random()),
        base_policy=lambda *_: [0],
        horizon=2,
    )
    with pytest.warns(UserWarning, match="of a plain loop"):
        approx_mapi.check(loaded)


@pytest.mark.parametrize("part", ["state", "cost", "base_policy", "features", "things", "allowed"])
def test_a_method_may_fill_one_array_again_and_again(part):
    def outcome(refills):
        arrays = {}

        def filled(name, values):
            out = arrays.setdefault(name, np.zeros(len(values))) if refills and name == part else np.zeros(len(values))
            out[:] = values
            return out

        members = {
            "base_policy": lambda self, state: filled("base_policy", [state["at"][0] > 0.5]),
            "features": lambda self, state: filled("features", state["at"]),
            "things": lambda self, state: {"it": Things(at=filled("things", state["at"]).reshape(1, 2))},
            "allowed": lambda self, state: filled("allowed", [1, state["at"][0] > 0.5]),
        }

        def step(state, controls, rng):
            paid = filled("cost", [state["at"][controls[0]]])
            return {"at": filled("state", rng.random(2))}, paid

        problem = Batched(simulator(lambda: {"at": np.random.random(2)}, step, **members))
        torch.manual_seed(0)
        state = problem.initial(9)
        state, costs = problem.step(state, problem.base_policy(state), torch.rand(9, 2))
        return str([costs, problem.features(state), problem.allowed(state), problem.things(state)["it"].at])

    assert outcome(refills=True) == outcome(refills=False)


class Level(NamedTuple):
    level: np.ndarray


class Tank(Problem):
    control_counts, noise_size, discount = (2,), 1, 0.5

    def initial(self, batch):
        return Level(np.random.rand(batch))

    def step(self, state, controls, noise):
        return Level(noise[:, 0].astype(float)), abs(state.level - controls[:, 0])

    def base_policy(self, state):
        return (state.level > 0.5)[:, None].astype(int)


def test_a_numpy_problem_may_refill_and_lend_its_methods():
    class Refilled(Tank):
        out = np.zeros(99)

        def step(self, state, controls, noise):
            self.out[: len(noise)] = noise[:, 0]
            return Level(self.out[: len(noise)]), abs(state.level - controls[:, 0])

    assert cost(Refilled()) == cost(Tank()) == cost(Tank(), Tank().base_policy)


def test_a_torch_problem_that_refills_is_told_so():
    class Refilled(Problem):
        control_counts, noise_size, discount, out = (2,), 1, 0.5, torch.zeros(999)

        def initial(self, batch):
            return Level(torch.rand(batch))

        def step(self, state, controls, noise):
            return Level(self.out[: len(noise)].copy_(noise[:, 0])), 1 * state.level

    for entry in (approx_mapi.check, cost):
        with pytest.raises(MapiError, match="step fills the same tensor"):
            entry(Refilled())


def test_no_answer_is_a_forbidden_control(tmp_path):
    members = {"allowed": lambda self, state: [[state["delay"] < 6] * 2], "base_policy": lambda self, state: [0]}
    given = simulator(lambda: {"delay": random.random()}, lambda s, u, rng: (s, u[0]), **members)
    approx_mapi.train(given, tmp_path, **TINIEST)
    for policy in (Rollout(given), approx_mapi.load(tmp_path / "last.ckpt", problem=given)):
        with pytest.raises(MapiError, match="no allowed control"):
            policy.decide({"delay": 7.0})


def test_real_controls_keep_to_exact_bounds(tmp_path):
    def step(state, controls, rng):
        assert controls[0] == 0.1 and -0.1 <= controls[1] <= 0.1
        return state, -controls[1]

    given = simulator(dict, step, control_ranges=[(0.1, 0.1), (-0.1, 0.1)], base_policy=lambda *_: [0.1, 0.1])
    approx_mapi.train(given, tmp_path, **TINIEST)
    step({}, approx_mapi.load(tmp_path / "last.ckpt", problem=given).decide({}), None)


def chain(length):
    first = None
    for _ in range(length):
        first = {"next": first}
    return first


def test_linked_states_are_copied_or_played_as_they_are():
    limit = sys.getrecursionlimit()
    assert cost(simulator(lambda: chain(2000), lambda s, u, rng: (s, 1), horizon=1), episodes=2) == 1
    deep = simulator(lambda: chain(50_000), lambda s, u, rng: (s, 1), horizon=1)
    assert cost(deep, episodes=2) == 1
    with pytest.raises(MapiError, match="linked too deeply"):
        approx_mapi.Rollout(deep)
    assert sys.getrecursionlimit() == limit


def test_a_simulator_takes_a_horizon():
    assert cost(FiniteHorizon(simulator(dict, lambda s, u, rng: (s, 1)), 3)) == 1.75


@pytest.mark.parametrize("as_objects", [False, True])
def test_a_renamed_field_is_named_by_load_and_resume(as_objects, tmp_path):
    def spelt(*names):
        if as_objects:
            return simulator(
                lambda: dict.fromkeys(names, random.random()), lambda s, u, rng: (s, u[0]), base_policy=lambda *_: [1]
            )
        record = NamedTuple("State", [(name, object) for name in names])
        members = {"initial": lambda self, batch: record(*np.random.rand(len(names), batch))}
        members |= {
            "step": lambda self, s, u, w: (s, u[:, 0]),
            "base_policy": lambda self, s: np.ones((len(s[0]), 1), int),
        }
        return type("Spelt", (Tank,), members)()

    approx_mapi.train(spelt("delay"), tmp_path, **TINIEST)
    with pytest.raises(MapiError, match=r"'delay'.*'wait'"):
        approx_mapi.load(tmp_path / "last.ckpt", problem=spelt("wait"))
    with pytest.raises(MapiError, match=r"^(?!.*damaged).*'delay'"):
        approx_mapi.resume(tmp_path, problem=spelt("wait"), iterations=2, quiet=True)
    with pytest.warns(UserWarning, match="'toll'"):
        approx_mapi.load(tmp_path / "last.ckpt", problem=spelt("delay", "toll"))


class Errands(approx_mapi.Simulator):
    """A simulator whose state does not include the stage. Control 1 costs 1, and control 0 is free."""

    control_counts, horizon, workers = (2,), 4, 1

    def __init__(self, start):
        self.start = start

    def initial(self, rng):
        return self.start()

    def step(self, state, controls, rng):
        return state, float(controls[0])


@pytest.mark.parametrize("start", [lambda: [0.0], lambda: {"name": "a"}, lambda: {"lock": threading.Lock(), "open": 1}])
def test_a_policy_gets_the_stage_if_it_has_a_parameter_of_that_name(start):
    policies = {"late": lambda state, stage: [int(stage == 3)], "soon": lambda state, *, stage=9: [int(stage < 3)]}
    results = approx_mapi.evaluate(Errands(start), policies, episodes=3, quiet=True)
    assert (results["late"]["cost"], results["soon"]["cost"]) == (1, 3)
