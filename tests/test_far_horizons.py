"""Slowly mixing problems, rare events and joint moves, checked against closed forms and exact solvers."""

import time
from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, evaluate, exact
from approx_mapi.analysis.evaluation import Played
from approx_mapi.config.settings import Settings
from approx_mapi.contract.states import take
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.learning.rescaling import follow_values
from approx_mapi.problems import Queues, Spiders
from approx_mapi.problems.examples import StaticGame
from approx_mapi.simulation import long_run, repeats
from approx_mapi.simulation.episodes import Outcome
from approx_mapi.training import final_evaluation
from approx_mapi.training.final_evaluation import may_overtake
from tests.support import SMALL_BUDGET, same_weights, simulator


class Wear(NamedTuple):
    level: torch.Tensor


class Filter(Problem):
    """Each stage costs the filter's dirt level, and a replacement costs `price`. The base policy replaces when full."""

    control_counts, noise_size, average = (2,), 1, True
    chance, price, full = 0.04, 300.0, 16

    def initial(self, batch):
        return Wear(torch.zeros(batch, dtype=torch.long))

    def step(self, state, controls, noise):
        level = (state.level + (noise[:, 0] < self.chance)).clamp(max=self.full) * (1 - controls[:, 0])
        return Wear(level), state.level + self.price * controls[:, 0]

    def base_policy(self, state):
        return (state.level[:, None] >= self.full).long()

    def cost_of(self, limit):
        """Return the average cost of replacing the filter at level `limit`, by the renewal reward theorem."""
        return (limit * (limit - 1) / 2 / self.chance + limit + self.price) / (limit / self.chance + 1)


FAR = {"iterations": 3, "rounds": 6, "quiet": True, "improvement.states": 6000, "evaluation.states": 12000}
FAR |= {"scoring.episodes": 32, "scoring.final_episodes": 128}


@pytest.mark.slow
@pytest.mark.parametrize("objective", [{}, {"average": False, "discount": 0.998}], ids=["average", "discounted"])
def test_a_pay_off_that_lies_far_ahead_is_learned(objective, tmp_path):
    problem = type("Filter", (Filter,), objective)()
    base, network = approx_mapi.train(problem, tmp_path, **FAR)["policies"].values()
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem=problem)
    limit = int(policy.act({"level": range(17)})[:, 0].argmax())
    assert limit > 0 and problem.cost_of(limit) < 1.03 * min(map(problem.cost_of, range(1, 17)))
    if problem.average:
        assert base["cost"] == pytest.approx(problem.cost_of(16), abs=2 * base["ci95"])
        assert network["cost"] == pytest.approx(problem.cost_of(limit), abs=2 * network["ci95"])
    else:
        assert float(policy.value(problem.initial(1))) == pytest.approx(network["cost"], rel=0.1)


@pytest.mark.slow
def test_a_pay_off_that_lies_far_ahead_is_learned_from_played_episodes(tmp_path):
    played = {"improvement.q_factors": "learned", "iterations": 4, "rounds": 20, "evaluation.states": 80_000}
    played |= {"fitting.value_epochs": 1, "scoring.episodes": 32, "scoring.final_episodes": 128}
    network = approx_mapi.train(problem := Filter(), tmp_path, quiet=True, **played)["policies"]["network"]
    limit = int(approx_mapi.load(tmp_path / "best.ckpt", problem=problem).act({"level": range(17)})[:, 0].argmax())
    assert limit > 0 and problem.cost_of(limit) < 1.15 * min(map(problem.cost_of, range(1, 17)))
    assert network["cost"] == pytest.approx(problem.cost_of(limit), abs=2 * network["ci95"])


@pytest.mark.slow
def test_a_run_with_a_far_horizon_resumes_bit_for_bit(tmp_path):
    settings = FAR | {"rounds": 2, "improvement.states": 500, "evaluation.states": 2000, "scoring.final_episodes": 2}
    approx_mapi.train(Filter(), tmp_path / "whole", **settings | {"iterations": 2})
    approx_mapi.train(Filter(), tmp_path / "halves", **settings | {"iterations": 1})
    approx_mapi.resume(tmp_path / "halves", problem=Filter(), iterations=2, quiet=True)
    assert same_weights(tmp_path / "whole" / "last.ckpt", tmp_path / "halves" / "last.ckpt")


def test_an_average_keeps_its_best_iterate_when_no_fresh_episode_ends_in_time(tmp_path, monkeypatch):
    class Waste(Filter):
        chance, price = 0.5, 10.0

        def base_policy(self, state):
            return torch.ones_like(state.level)[:, None]  # it changes even a clean filter

    monkeypatch.setattr(final_evaluation, "_play_until_settled", lambda *_: {"base": [], "network": []})
    summary = approx_mapi.train(Waste(), tmp_path, **FAR | {"iterations": 1})
    assert (summary["episodes"], summary["beats_base"]) == (0, False)
    assert summary["best_iteration"] == 1 and not approx_mapi.load(tmp_path / "best.ckpt", problem=Waste()).is_base


def test_the_last_comparison_of_an_average_plays_as_many_episodes_as_fit(monkeypatch):
    """The clock moves only when the simulator steps, so 5,000 episodes of the least length would take two minutes."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def step(state, controls, rng):
        now[0] += 1e-4
        return state, rng.random()

    problem = approx_mapi.Batched(simulator(lambda: 0, step, average=True, discount=1, base_policy=lambda *_: [0]))
    policies = dict.fromkeys(("base", "network"), problem.base_policy)
    settings = Settings.parse({"scoring": {"final_episodes": 5000}})
    now[0] = 0.0
    (played,) = final_evaluation._play_until_settled(problem, settings, policies, seconds=8)["network"]
    assert now[0] < 8 + 5 and played.outcome.costs.mean() == pytest.approx(0.5, abs=0.02)


def test_a_cost_that_lies_dormant_while_the_state_drifts_is_waited_for():
    class Rust(Filter):
        def step(self, state, controls, noise):
            return Wear((state.level + 1).clamp(max=900)), state.level == 900

    result = evaluate(problem := Rust(), {"base": problem.base_policy}, 2)["base"]
    assert (result["cost"], result["settled"]) == (pytest.approx(1), True)


@pytest.mark.slow
def test_a_run_whose_queue_grows_without_bound_claims_no_gain(tmp_path, monkeypatch):
    monkeypatch.setattr(long_run, "_DIVERGING_STAGES", 960)

    class Flood(Filter):
        def step(self, state, controls, noise):
            return Wear(state.level + 1), state.level - 5.0 * controls[:, 0]

        def base_policy(self, state):
            return torch.zeros_like(state.level)[:, None]

    summary = approx_mapi.train(Flood(), tmp_path, **FAR | {"iterations": 1, "rounds": 1, "scoring.final_episodes": 2})
    assert not summary["beats_base"] and "had not settled" in summary["advice"]


def test_a_single_queue_holds_what_the_textbook_says():
    problem = Queues([0.8], [1], [-1], [[0]])
    result = evaluate(problem, {"base": problem.base_policy}, 400)["base"]
    assert result["settled"] and abs(result["cost"] - 0.8 / (1 - 0.8)) < 1.5 * result["ci95"] < 0.4


def test_a_stage_of_the_network_is_one_event():
    problem = Queues([1, 0, 1], [1, 1, 1])
    state = problem.state_from(jobs=[[2, 0, 3]] * 5)
    following, cost = problem.step(state, torch.tensor([[1, 0]] * 5), torch.arange(5)[:, None] / 5 + 0.1)
    assert following.jobs.tolist() == [[3, 0, 3], [2, 0, 4], [1, 1, 3], [2, 0, 3], [2, 0, 3]]
    assert cost.tolist() == [5] * 5
    state = problem.state_from(jobs=[[1, 0, 0], [0, 0, 0], [1, 1, 1]])
    assert problem.allowed(state).int().tolist() == [[[0, 1], [1, 0]], [[1, 0], [1, 0]], [[1, 1], [1, 0]]]
    assert problem.base_policy(state)[:, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"services": [1, 1]}, "services: needs an entry"),
        ({"services": [1, 0, 1]}, "class 1 would never be served"),
        ({"arrivals": [-1, 0, 0]}, "arrivals"),
        ({"following": [1, 0, -1]}, "would never leave"),
        ({"following": [3, -1, -1]}, "from 0 to 2"),
        ({"stations": [[0, 1], [1, 2]]}, "once"),
    ],
)
def test_a_bad_network_is_named(settings, named):
    with pytest.raises(MapiError, match=named):
        Queues(**settings)


def test_a_gain_that_needs_two_agents_at_once_is_learned(tmp_path):
    problem = StaticGame([[1, 1.1, 1.1], [1.1, 1.2, 0.2], [1.1, 1.2, 1.2]], discount=0.5)
    assert exact.solve(problem)["agent_by_agent"] == pytest.approx(2)
    approx_mapi.train(problem, tmp_path, iterations=2, rounds=3, quiet=True, **SMALL_BUDGET)
    assert approx_mapi.load(tmp_path / "best.ckpt", problem=problem).act(problem.initial(1)).tolist() == [[1, 2]]


@pytest.mark.parametrize("dtype", [torch.long, torch.float32, torch.float64, torch.bool])
def test_equal_states_are_worked_on_once_and_remembered(dtype, monkeypatch):
    monkeypatch.setattr(repeats, "_REMEMBERED_BITS", 5)  # a small cache, so that states collide
    asked = []

    def policy(state):
        asked.append(len(state.level))
        return state.level.double() @ torch.tensor([[1.0], [10], [100]], dtype=torch.float64)

    state, remembered = Wear(torch.randint(4, (3000, 3)).to(dtype)), repeats.Remembered(policy)
    assert torch.equal(repeats.once_each(policy, state), expected := policy(state)) and asked[0] < 300
    for rows in torch.arange(3000).split(20):
        assert torch.equal(remembered(take(state, rows)), expected[rows])
    assert sum(asked[2:]) < 2400


@pytest.mark.parametrize("smooth", [False, True])
def test_new_scales_leave_the_values_as_they_are(smooth):
    problem, settings = Spiders(), Settings.parse({"network": {"smooth": smooth}})
    network, state = (policy := NetworkPolicy(problem, settings)).value_network, problem.initial(200)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    values, costs = policy.value(state), 50 + 7 * torch.randn(200)
    for _ in range(10):
        follow_values(network, policy.value_inputs(state), costs, Ranks(settings))
    torch.testing.assert_close(policy.value(state), values, atol=1e-3, rtol=1e-3)
    assert network.scale == pytest.approx(float(costs.std(correction=0)), rel=1e-3)


@pytest.mark.parametrize(
    ("cost", "rise", "base_rise", "expected"),
    [(15, 1, 0, False), (20, 1, 0, True), (10, 3, 0, True), (10, 3, 9, False), (20, 0, 0, False)],
)
def test_only_a_cost_that_may_pass_the_base_policys_gives_way_to_it(cost, rise, base_rise, expected):
    def run(cost, rise):
        return Played(Outcome(torch.full((2,), float(cost)), torch.ones(2), torch.zeros(2)), 1, 0, 0, not rise, rise)

    assert may_overtake(run(cost, rise), run(21, base_rise)) == expected


def test_a_cost_that_is_not_rising_overtakes_nothing_however_unlucky_its_first_episodes():
    unlucky, base = (
        Played(Outcome(torch.full((2,), cost), torch.ones(2), torch.zeros(2)), 1, 0, 0) for cost in (9.0, 5.0)
    )
    assert not may_overtake(unlucky, base)
