"""Simulators whose states are Python objects."""

import collections
import datetime
import itertools
import json
import random
import threading
import time
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats

import approx_mapi
from approx_mapi import Batched, MapiError, Rollout, Simulator, Things
from approx_mapi.adapters.conversion import as_problem
from approx_mapi.adapters.simulators import dispatch
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.states import concatenate, select, take
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.sweep import sweep
from approx_mapi.runtime import clock, generators, noise
from examples.workshop import Bicycle, Fault, Mechanic, Shop, Workshop
from tests.support import simulator, untrained


def cost_of(given, episodes=200):
    problem = as_problem(given)
    return approx_mapi.evaluate(problem, {"base": problem.base_policy}, episodes)["base"]


def stepped(problem, state, control=0):
    controls = torch.full((len(state.stage), problem.team_size), control)
    return problem.step(state, controls, torch.rand(len(controls), problem.noise_size))


def test_the_engine_plays_a_simulator_as_a_plain_loop_does():
    shop, totals = Workshop(), []
    shop.discount = 0.8
    random.seed(0)
    for _ in range(300):
        state, total = shop.initial(None), 0
        for stage in range(40):
            state, cost = shop.step(state, shop.base_policy(Shop(state.mechanics, list(state.yard))), None)
            total += 0.8**stage * cost
        totals.append(total)
    result = cost_of(shop, 300)
    assert result["cost"] == pytest.approx(np.mean(totals), abs=2 * result["ci95"])


class Dice(random.Random):
    def __init__(self, spread):
        super().__init__(1)
        self.spread = spread

    def roll(self):
        return self.gauss(0, self.spread)


DRAWS = {
    "rng": lambda state, rng: rng.normal(),
    "spawned": lambda state, rng: rng.spawn(1)[0].normal(),
    "random": lambda state, rng: random.gauss(0, 1),
    "many": lambda state, rng: sum(random.random() - 0.5 for _ in range(1200)) / 10,
    "np.random": lambda state, rng: np.random.normal(),
    "the simulator's": lambda state, rng: state["simulator"].rng.normal(),
    "own Generator": lambda state, rng: state["numpy"].normal(),
    "own Random": lambda state, rng: state["python"].gauss(0, 1),
    "own subclass": lambda state, rng: state["dice"].roll(),
    "own torch": lambda state, rng: torch.randn((), generator=state["torch"]).item(),
    "torch": lambda state, rng: torch.randn(()).item(),
    "SciPy": lambda state, rng: state["simulator"].models["demand"].rvs(),
}


@pytest.mark.parametrize("source", DRAWS)
def test_controls_share_their_noise_and_the_callers_generators_stay(source):
    def start():
        own = {
            "numpy": np.random.default_rng(1),
            "python": random.Random(1),
            "dice": Dice(1),
            "torch": torch.Generator(),
        }
        return own | {"simulator": given}

    given = simulator(start, lambda state, controls, rng: (state, DRAWS[source](state, rng) + controls[0]))
    given.rng, problem = np.random.default_rng(), Batched(given)
    given.models = {"demand": stats.norm()}
    given.models["demand"].random_state = held = np.random.RandomState(0)
    random.gauss(0, 1), np.random.normal()  # each generator now caches a second normal variate
    before = random.getstate(), str(np.random.get_state()), str(held.get_state())
    state, draws = problem.initial(400), torch.rand(400, 2)
    idle, busy = (problem.step(state, torch.full((400, 1), control), draws)[1] for control in (0, 1))
    assert torch.allclose(busy - idle, torch.ones(400), atol=1e-5)
    assert (float(idle.mean()), float(idle.std())) == pytest.approx((0, 1), abs=0.2)
    assert torch.equal(problem.step(take(state, slice(7, 8)), torch.zeros(1, 1).long(), draws[7:8])[1], idle[7:8])
    assert (random.getstate(), str(np.random.get_state()), str(held.get_state())) == before


def test_neighbouring_seeds_give_unrelated_numbers():
    def draws():
        with generators.borrowed():
            return np.array([[random.random() for _ in range(8)] for _ in generators.seeding(np.arange(4000))])

    drawn = draws()
    assert np.array_equal(drawn, draws())
    assert abs(drawn.mean(0) - 0.5).max() < 0.02
    assert abs(np.corrcoef(np.hstack([drawn[1:], drawn[:-1]]).T) - np.eye(16)).max() < 0.07


def test_a_method_that_fails_on_a_list_gets_doubles_with_the_generator_of_their_seed():
    def step(state, controls, rng):
        assert state.dtype == np.float64
        return state, rng.random()

    problem = Batched(simulator(lambda: [1, 2], step))
    _, cost = problem.step(problem.state_from(values=[[3, 4]]), torch.zeros(1, 1).long(), torch.tensor([[0, 0.5]]))
    assert float(cost) == pytest.approx(np.random.default_rng(2**23).random())


class Place(NamedTuple):
    x: int
    y: int


@pytest.mark.parametrize(
    ("start", "move", "size"),
    [
        (list, lambda items: [*items, 1], len),
        (lambda: [0], lambda items: items + [1], lambda items: len(items) - 1),  # noqa: RUF005
        (lambda: Place(0, 0), lambda place: place._replace(x=place.x + 1), lambda place: place.x),
        (lambda: 0, lambda count: range(99)[count + 1], int),
        (str, lambda text: text + "a", len),
        (set, lambda members: members | {len(members)}, len),
        (
            lambda: collections.defaultdict(lambda: 0),
            lambda table: table | {len(table): table[-1]},
            lambda table: table.pop(-1, 0) + len(table),
        ),
    ],
)
def test_states_that_look_like_numbers_or_like_nothing(start, move, size):
    given = simulator(start, lambda state, controls, rng: (lambda cost: (move(state), cost))(size(state)), horizon=4)
    assert cost_of(given, 4)["cost"] == 0.5 + 2 * 0.25 + 3 * 0.125
    assert torch.isfinite(as_problem(given).features(as_problem(given).initial(2))).all()


def test_serial_numbers_are_no_features_and_dates_keep_their_seconds():
    serials, noon = itertools.count(), datetime.datetime(2030, 1, 1, 12)

    def step(state, controls, rng):
        return {"serial": next(serials), "now": state["now"] + datetime.timedelta(seconds=1)}, 0

    problem = Batched(simulator(lambda: {"serial": next(serials), "now": noon}, step))
    leaves = reader_of(problem).leaves(stepped(problem, problem.initial(1))[0])
    assert {name: leaf.tolist() for name, leaf in leaves.items()} == {
        "now": [noon.replace(tzinfo=datetime.UTC).timestamp() + 1]
    }
    assert "serial" in approx_mapi.check(problem).unseen


def test_a_stored_layout_reads_the_states_of_another_problem_alike():
    problem = Batched(Workshop())
    state = stepped(problem, stepped(problem, problem.initial(20))[0])[0]
    again = reader_of(Batched(Workshop())).with_schema(json.loads(json.dumps(reader_of(problem).schema)))
    assert str(reader_of(again).leaves(state)) == str(reader_of(problem).leaves(state))
    shop = Shop([Mechanic(Fault.TYRE)] * 3, [Bicycle(Fault.GEARS, 2)])
    assert again.base_policy(reader_of(again).batch_of_one(shop)).tolist() == [[3, 0, 0]] and len(shop.yard) == 1
    with pytest.raises(MapiError, match="such as the simulator's Shop"):
        reader_of(again).batch_of_one([1, 2])


def test_batches_of_objects_are_taken_joined_and_selected():
    problem = Batched(simulator(list, lambda state, controls, rng: ([*state, 1], len(state))))
    short, long = (problem.state_from(values=[[1] * size for size in sizes]) for sizes in ((0, 1), (5, 6)))
    reader_of(problem).leaves(short), reader_of(problem).leaves(long)
    mixed = concatenate([select(torch.tensor([True, False]), short, long), take(long, torch.tensor([0, 0]))])
    assert (
        stepped(problem, mixed)[1].tolist()
        == reader_of(problem).leaves(mixed)["state[*] (present)"].sum(1).tolist()
        == [0, 6, 5, 5]
    )
    assert reader_of(problem).leaves(take(mixed, slice(0)))["state[*] (present)"].shape == (0, 1)


def test_things_are_batched_and_padded():
    def things(self, state):
        return {
            "crew": Things(at=[(len(state), 0)], agents=True),
            "calls": Things(
                at=[(call, call) for call in state], present=[call != 1 for call in state], sort=["a"] * len(state)
            ),
            "team": Things(calls=len(state)),
        }

    problem = Batched(simulator(list, lambda state, controls, rng: ([*state, len(state)], 0), things=things))
    found = problem.things(problem.state_from(values=[[], [0, 1, 2]]))
    assert problem.defines("things") and found["crew"].agents and found["crew"].at.tolist() == [[[0, 0]], [[3, 0]]]
    assert found["calls"].present.tolist() == [[False] * 3, [True, False, True]]
    assert found["calls"].at[1].tolist() == [[0, 0], [1, 1], [2, 2]]
    assert found["team"].attributes["calls"].tolist() == [0, 3]


def test_a_sweep_calls_only_what_it_needs_and_replays_what_it_dropped():
    calls = collections.Counter()

    class Counted(Workshop):
        workers = 1

        def step(self, *arguments):
            calls["step"] += 1
            return super().step(*arguments)

        def base_policy(self, shop):
            calls["base_policy"] += 1
            return super().base_policy(shop)

    problem, successors = Batched(Counted()), []
    state = stepped(problem, problem.initial(10))[0]

    def value(following):
        successors.append(following)
        return reader_of(problem).leaves(following)["yard[*] (present)"].sum(1).float()

    for _ in range(2):
        calls.clear()
        controls = problem.base_policy(state)
        done = sweep(Estimator(problem, problem.base_policy, 0, value, 2).at(state), controls, problem.allowed(state))
    assert calls == {"step": 2 * done.computed}
    replayed = problem.state_from(**successors[-1]._asdict())
    assert str(reader_of(problem).leaves(replayed)) == str(reader_of(problem).leaves(successors[-1]))


@pytest.mark.parametrize(("timings", "is_pickled"), [((1, 1e-5, 1, 1), False), ((1, 1), True)])
def test_successors_are_pickled_ahead_only_if_the_step_is_always_slow(timings, is_pickled, monkeypatch):
    timed, problem = dispatch._timed, Batched(Workshop())
    problem.simulator.workers = 1
    state = take(problem.initial(5), torch.arange(5).repeat_interleave(4))
    for seconds in timings:
        monkeypatch.setattr(dispatch, "_timed", lambda *job, seconds=seconds: (timed(*job)[0], seconds))
        following = stepped(problem, state)[0]
    assert ("states" in following.values.known) == is_pickled


def test_a_step_that_draws_nothing_is_made_once_for_all_samples():
    calls = []
    problem = Batched(simulator(dict, lambda state, controls, rng: (state, calls.append(0) or controls[0])))
    q_factors = Estimator(problem, problem.base_policy, 0, None, 16).at(problem.initial(1))
    calls.clear()
    assert q_factors(torch.tensor([0, 0]), torch.tensor([[0], [1]])).tolist() == [0, 1] and len(calls) == 2


def test_objects_known_by_identity_are_shared_unless_steps_change_them():
    class Product:
        sold = 0

    class Store(Simulator):
        control_counts, horizon, workers = (1,), 3, 1

        def __init__(self):
            self.prices, self.till = {Product(): 5}, type("Till", (), {"sales": 0})()

        def initial(self, rng):
            return {"product": next(iter(self.prices)), "till": self.till}

        def step(self, state, controls, rng):
            state["till"].sales += 1
            return state, self.prices[state["product"]] * state["till"].sales

    store = Store()
    assert cost_of(store, 4)["cost"] == 5 + 10 + 15 and store.till.sales == 0


def test_the_members_of_a_problem_for_one_state():
    class Miners(Simulator):
        control_counts, horizon, maximize, workers = np.array([2, 3]), np.int64(2), True, 1

        def initial(self, rng):
            return {"left": 2}

        def step(self, state, controls, rng):
            return {"left": state["left"] - 1}, sum(controls)

        def terminal_cost(self, state):
            return 10

        def allowed(self, state):
            return [[True, True], [True, True, 1 / state["left"] == 1]]

        def feasible(self, state, controls):
            return sum(controls) <= 2

        def base_control(self, state, earlier):
            return len(earlier)

    problem = as_problem(Miners())
    results = approx_mapi.evaluate(problem, {"base": problem.base_policy, "rollout": Rollout(problem)}, 2)
    assert (results["base"]["reward"], results["rollout"]["reward"]) == (12, 14)
    assert reader_of(problem).batch_of_one({"left": 1}).stage.tolist() == [1]


def test_real_controls_reach_a_simulator_as_floats():
    members = {"control_ranges": [(-1, 1)], "horizon": 1, "base_policy": lambda self, state: [-0.5]}
    problem = Batched(simulator(dict, lambda state, controls, rng: (state, (controls[0] - 0.3) ** 2), **members))
    assert float(Rollout(problem)(problem.initial(1))) == pytest.approx(0.3, abs=0.05)


def test_a_random_base_policy_follows_the_seed():
    given = simulator(dict, lambda state, controls, rng: (state, controls[0]), horizon=1)
    given.base_policy = lambda state: [random.randrange(2)]
    assert cost_of(given, 400)["cost"] == cost_of(given, 400)["cost"] == pytest.approx(0.5, abs=0.1)


OWN = random.Random()


@pytest.mark.parametrize(
    ("start", "step", "members", "named"),
    [
        (dict, lambda s, u, rng: (s, OWN.random()), {}, "does not repeat itself"),
        (dict, lambda s, u, rng: (s, random.random() < 0.05), {"deterministic": True}, "marked deterministic"),
        (lambda: [0], lambda s, u, rng: (s + rng.random(), 0), {"deterministic": True}, "marked deterministic"),
        (dict, lambda s, u, rng: 1.0, {}, r"must return \(next state, cost\)"),
        (dict, lambda s, u, rng: (s, None), {}, r"must return \(next state, cost\)"),
        (dict, lambda s, u, rng: (s, s["x"]), {}, r"KeyError: 'x' \(test_objects.py"),
        (dict, lambda s, u, rng: ({"lock": threading.Lock()}, 0), {}, "cannot be copied"),
        (dict, lambda s, u, rng: (s, 0), {"base_policy": lambda self, s: [0, 0]}, "a control for each of the 1"),
        (dict, lambda s, u, rng: (s, 0), {"base_polcy": lambda self, s: [0]}, "did you mean 'base_policy'"),
        (dict, lambda s, u, rng: (s, 0), {"maximise": True}, "did you mean 'maximize'"),
    ],
)
def test_faults_are_named(start, step, members, named):
    with pytest.raises(MapiError, match=named):
        cost_of(simulator(start, step, **members))


def test_helpers_may_have_names_near_the_contracts():
    members = {"feature": lambda self: 2, "average": 5.0, "feasible": lambda self: False}
    given = simulator(dict, lambda s, u, rng: (s, 1), horizon=1, total=lambda self: self.feature(), **members)
    assert cost_of(given, 2)["cost"] == 1


def test_a_deadline_stops_a_slow_simulator():
    problem = Batched(simulator(dict, lambda state, controls, rng: (state, time.sleep(0.02) or rng.random())))
    with noise.seeded(0):
        state = problem.initial(1000)
    began = time.perf_counter()
    with pytest.raises(clock.OutOfTime), clock.deadline(0.2):
        stepped(problem, state)
    assert time.perf_counter() - began < 3


@pytest.mark.parametrize("horizon", [None, 20])
def test_objects_that_look_alike_are_valued_once(horizon, monkeypatch):
    shop = Workshop()
    shop.horizon = horizon
    policy = untrained(problem := Batched(shop))[0]
    starts = problem.initial(400)
    state = stepped(problem, starts)[0]
    state = concatenate([starts, state, state._replace(stage=state.stage + 5)])
    expected, asked, values_of_each = policy.values_of_each(state), [], policy.values_of_each
    monkeypatch.setattr(policy, "values_of_each", lambda batch: asked.append(len(batch.stage)) or values_of_each(batch))
    torch.testing.assert_close(policy.relative_cost(state), expected, atol=1e-4, rtol=1e-4)
    assert expected.std() > 0.01 and asked[0] < 600


@pytest.mark.parametrize(
    ("cost", "error"),
    [
        (lambda state: min(1 / state[0], 7), "ZeroDivisionError"),
        (lambda state: min(9.0 ** (400 - 99 * state[0]), 7), "Overflow"),
    ],
)
def test_an_error_that_an_array_would_not_raise_is_not_hidden(cost, error):
    problem = simulator(lambda: [3, 1], lambda state, controls, rng: ([state[0] - 1, 1], cost(state)))
    with pytest.raises(MapiError, match=error):
        approx_mapi.evaluate(problem, {"first": lambda state: [0]}, episodes=2, quiet=True)
