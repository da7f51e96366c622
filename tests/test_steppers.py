"""Stepping a simulator's states in place gives the same results as stepping copies, and makes few copies."""

import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import Batched, MapiError, Rollout, Simulator, evaluate
from approx_mapi.adapters.simulators import worlds
from approx_mapi.adapters.simulators.batching import Batcher
from approx_mapi.adapters.simulators.copying import Copier
from tests.support import PLAYED, simulator


@dataclass
class Yard:
    queue: list
    served: int = 0


class Counter(Simulator):
    """Serving draws an extra random number, so policies get common random numbers only if each stage is seeded."""

    control_counts, horizon, discount = (2, 3), 70, 0.98

    def __init__(self, source="rng", maximize=False):
        self.source, self.maximize = source, maximize

    def initial(self, rng):
        return Yard([rng.random() for _ in range(3)])

    def step(self, yard, controls, rng):
        draw = {"rng": rng.random, "random": random.random, "numpy": np.random.random}[self.source]
        arrives = draw() < 0.6
        if controls[0] and draw() < 0.8:
            yard.queue.pop()
            yard.served += 1
        yard.queue += [draw()] * arrives
        return yard, sum(yard.queue) + 0.1 * controls[1]

    def allowed(self, yard):
        return [[True, bool(yard.queue)], [True] * 3]

    def terminal(self, yard):
        return yard.served >= 42

    def terminal_cost(self, yard):
        return 10.0 * len(yard.queue)

    def base_policy(self, yard):
        return [int(len(yard.queue) > 1), 0]


class Walk(Simulator):
    """Each step draws one number from `random`, and costs that number plus the control."""

    control_counts, horizon = (2,), 150

    def initial(self, rng):
        return {"last": 0.0}

    def step(self, state, controls, rng):
        return {"last": (drawn := random.random())}, drawn + controls[0]

    def base_policy(self, state):
        return [0]


def eager(yard):
    return [int(bool(yard.queue)), len(yard.queue) % 3]


def on_copies(monkeypatch, *arguments):
    with monkeypatch.context() as patch:
        patch.setattr(Batcher, "steps_in_place", False)
        return evaluate(*arguments)


def costs(results):
    return {name: pytest.approx((result["cost"], result["ci95"]), rel=1e-5) for name, result in results.items()}


@pytest.fixture
def pickles(monkeypatch):
    made, dumps = [], Copier.dumps
    monkeypatch.setattr(Copier, "dumps", lambda *arguments, **more: made.append(1) or dumps(*arguments, **more))
    return made


@pytest.mark.parametrize("simulator", [Counter(), Counter("random"), Counter("numpy", maximize=True)])
def test_policies_cost_the_same_in_place_as_on_copies(simulator, monkeypatch):
    def in_another_form(yard):
        return np.array(eager(yard), float)

    arguments = simulator, {"base": simulator.base_policy, "eager": eager, "array": in_another_form}, 30
    found, expected = evaluate(*arguments), on_copies(monkeypatch, *arguments)
    assert {name: (result["cost"], result["ci95"]) for name, result in found.items()} == costs(expected)
    assert found["eager"]["cost"] == found["array"]["cost"] != found["base"]["cost"]


def test_a_policy_on_batches_costs_the_same_in_place_as_on_copies(monkeypatch):
    problem = Batched(Counter())
    arguments = problem, {"rollout": Rollout(problem, samples=1, truncate=0)}, 3
    found = evaluate(*arguments)["rollout"]
    assert (found["cost"], found["ci95"]) == costs(on_copies(monkeypatch, *arguments))["rollout"]


def test_plain_policies_and_those_on_batches_meet_the_same_noise_where_it_runs_on():
    def drawing(state):  # a policy that draws random numbers is run on the batched path
        return [int(random.random() < 2)]

    results = evaluate(Walk(), {"base": Walk().base_policy, "plain": lambda state: [1], "drawing": drawing}, 200)
    for name in ("plain", "drawing"):
        assert results[name]["difference"] == pytest.approx(150) and results[name]["difference_ci95"] < 1e-3
    assert results["base"]["cost"] == pytest.approx(75, abs=2 * results["base"]["ci95"])
    assert results["base"]["ci95"] == pytest.approx(1.97 * (150 / 12 / 200) ** 0.5, rel=0.2)


def test_a_plain_policy_is_evaluated_without_a_copy_for_each_stage(pickles):
    evaluate(Counter(), {"eager": eager}, 400)
    assert len(pickles) < 400 * 60 / 10


@pytest.mark.parametrize("from_stage", [0, 30])
def test_a_policy_that_changes_its_state_changes_no_episode(from_stage):
    def emptying(yard):
        controls = eager(yard)
        if yard.served >= from_stage:
            yard.queue.clear()
        return controls

    results = evaluate(Counter(), {"eager": eager, "emptying": emptying}, 100)
    assert results["emptying"]["difference"] == pytest.approx(0, abs=1e-4)


def test_a_policy_that_keeps_its_states_keeps_them_as_they_were():
    seen = []
    evaluate(Counter(), {"keeping": lambda yard: seen.append((yard, len(yard.queue))) or eager(yard)}, 5)
    assert len(seen) > 250 and sum(len(yard.queue) != length for yard, length in seen) <= 1


@pytest.mark.parametrize(
    ("late", "complaint"),
    [([1, 3], "breaks the mask"), ([0, -1], "breaks the mask"), ([0], "a control for each"), ([0.5, 0], "a control")],
)
def test_a_control_that_breaks_the_rules_late_in_an_episode_is_refused(late, complaint):
    with pytest.raises(MapiError, match=complaint):
        evaluate(Counter(), {"late": lambda yard: late if yard.served > 35 else eager(yard)}, 20)


def test_a_generator_that_only_late_steps_use_gives_fresh_numbers():
    class Late(Walk):
        horizon = 50

        def step(self, state, controls, rng):
            return {"last": state["last"] + 1}, np.random.random() if state["last"] >= 38 else 0.0

    result = evaluate(Late(), {"base": Late().base_policy}, 400)["base"]
    assert result["cost"] == pytest.approx(6, abs=0.2) and result["ci95"] == pytest.approx(0.098, rel=0.2)


@pytest.mark.slow
def test_played_episodes_are_learned_from_without_copies(pickles, tmp_path, monkeypatch):
    monkeypatch.setattr(worlds, "_FOLLOWED_CALLS", 0)  # skip the first audits, which would dominate a short run
    counts, controls = [], []

    def note(iteration):
        counts.append((len(pickles), iteration.metrics["played/steps"]))
        controls.append((iteration.policy.act(iteration.dataset.states), iteration.dataset.controls))

    settings = PLAYED | {
        "improvement.q_factors": "learned",
        "evaluation.states": 3000,
        "rounds": 3,
        "scoring.final_episodes": 2,
    }
    approx_mapi.train(Counter(), tmp_path, on_iteration=note, **settings | {"quiet": True})
    copies, stages = torch.tensor(counts[-1]) - torch.tensor(counts[0])
    assert copies < stages / 10
    acted, improved = controls[-1]  # a dataset's states are still good to act on, though they hold no copies
    assert (acted == improved).float().mean() > 0.5


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_stored_state_that_a_late_step_returns_stays_as_it_was(is_plain):
    class Renewal(Walk):
        def __init__(self):
            self.new = {"last": 0.0}

        def step(self, state, controls, rng):
            state["last"] += 1
            return self.new if state["last"] == 50 else state, state["last"]

    problem, kept = Batched(renewal := Renewal()), []

    def on_batches(state):
        kept.append(state)
        return problem.base_policy(state)

    result = evaluate(problem, {"it": problem.base_policy if is_plain else on_batches}, 4)["it"]
    assert result["cost"] == 3 * sum(range(51)) and renewal.new == {"last": 0.0}
    if not is_plain:
        assert problem.step(kept[7], problem.base_policy(kept[7]), torch.rand(4, 2))[1].max() == 8


def test_a_large_team_is_evaluated_on_live_worlds():
    crowd = simulator(dict, lambda state, controls, rng: (state, sum(controls)), control_counts=(2,) * 40, horizon=2)
    assert evaluate(crowd, {"all": lambda state: [1] * 40}, 2)["all"]["cost"] == 40 + 0.5 * 40
