"""Constraints that couple the agents, checked against brute force and closed forms."""

import itertools
import re
from typing import NamedTuple

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from approx_mapi import MapiError, Problem, Rollout, check, exact
from approx_mapi.contract.constraints import feasibility, feasible_between, feasible_choice, feasible_deviation
from approx_mapi.rollout.sweep import sweep
from approx_mapi.rollout.turns import sweep_in_order
from examples.maintenance import Maintenance
from tests.support import ROOT


class Prices(NamedTuple):
    table: torch.Tensor  # [batch, agents, controls]


class Shop(Problem):
    """A static problem: a stage costs the sum of the chosen controls' prices. `step` asserts that they are feasible."""

    discount = 0.5

    def __init__(self, size, rule, base):
        self.control_counts, self.rule, self.base = (size,) * len(base), rule, torch.tensor(base)
        self.asked = []

    def initial(self, batch):
        return Prices(torch.randn(batch, self.team_size, self.max_controls))

    def step(self, state, controls, noise):
        assert self.rule(controls).all()
        return state, total(state.table, controls)

    def feasible(self, state, controls):
        self.asked.append(controls.shape[0])
        return self.rule(controls)

    def base_policy(self, state):
        return self.base.expand(state.table.shape[0], -1)

    def agent_order(self, state):
        return state.table[..., 0].argsort(1)

    def q_factors(self, state):
        return lambda rows, joint: self.step(Prices(state.table[rows]), joint, None)[1]

    def least(self, state):
        joint = torch.tensor(list(itertools.product(range(self.max_controls), repeat=self.team_size)))
        joint = joint[self.rule(joint)]
        return sum(state.table[:, agent, joint[:, agent]] for agent in range(self.team_size)).amin(1)


def total(table, controls):
    return table.gather(2, controls[..., None]).sum((1, 2))


def all_different(controls):
    return (controls[:, :, None] == controls[:, None]).sum((1, 2)) == controls.shape[1]


WEIGHTS = torch.tensor([1, 2, 3, 1, 2, 3, 1, 2, 3, 4])
COUNTED = {
    "at most": Shop(2, lambda u: u.sum(1) <= 3, [1, 1, 1] + [0] * 7),
    "idle is 1": Shop(2, lambda u: (u == 0).sum(1) <= 3, [1] * 10),
    "idle is the middle": Shop(3, lambda u: (u != 1).sum(1) <= 2, [0, 2] + [1] * 5),
    "one scarce control": Shop(3, lambda u: (u == 2).sum(1) <= 2, [2, 2] + [0] * 5),
    "exactly": Shop(2, lambda u: u.sum(1) == 3, [0] * 7 + [1] * 3),
    "a crew at each site": Shop(2, lambda u: (u.view(-1, 3, 4).sum(2) <= 1).all(1), [1, 0, 0, 0] * 3),
}
HARD = {
    "weighted": Shop(2, lambda u: (u * WEIGHTS).sum(1) <= 6, [1, 1, 1] + [0] * 7),
    "permutation": Shop(5, all_different, [0, 1, 2, 3, 4]),
    "all different": Shop(6, all_different, [0, 1, 2, 3]),
}
SHOPS = COUNTED | HARD


def gap_closed(shop, state, controls):
    assert shop.rule(controls).all()
    base, found = total(state.table, shop.base_policy(state)), total(state.table, controls)
    return float((base - found).sum() / (base - shop.least(state)).sum())


@pytest.mark.parametrize("name", SHOPS)
def test_scores_become_the_best_feasible_controls(name):
    shop = SHOPS[name]
    state = shop.initial(200)
    chosen = feasible_choice(shop, state, -state.table, shop.base_policy(state))
    assert gap_closed(shop, state, chosen) > (0.99999 if name in COUNTED else 0.97)


def test_a_small_team_is_searched_in_full_within_its_mask():
    shop = Shop(3, lambda u: (u * torch.arange(1, 5)).sum(1) % 5 == 0, [0] * 4)
    shop.allowed = lambda state: (state.table > -1) | (torch.arange(3) == 0)
    state = shop.initial(200)
    chosen = feasible_choice(shop, state, -state.table, lambda: shop.base_policy(state))
    assert gap_closed(shop, Prices(state.table.where(shop.allowed(state), torch.inf)), chosen) > 0.99999


def test_a_large_assignment_comes_near_the_hungarian_method():
    shop = Shop(16, all_different, list(range(16)))
    state = shop.initial(20)
    least = sum(table[linear_sum_assignment(table)].sum() for table in state.table)
    assert total(state.table, feasible_choice(shop, state, -state.table, shop.base_policy(state))).sum() < 0.9 * least


@pytest.mark.parametrize("name", SHOPS)
def test_agents_trade_in_a_sweep_and_leave_priorities_that_choose_well(name):
    shop = SHOPS[name]
    state = shop.initial(200)
    base = shop.base_policy(state)
    result = sweep(shop.q_factors(state), base, shop.allowed(state), feasible=feasibility(shop, state))
    assert torch.allclose(result.value, total(state.table, result.controls), atol=1e-5)
    assert (result.value <= total(state.table, base) + 1e-5).all()
    assert gap_closed(shop, state, result.controls) > (0.99999 if name in COUNTED else 0.9)
    tables = torch.stack(result.q_factors, 1)
    greedy = feasible_choice(shop, state, -tables.clamp(max=1e4), base)
    assert gap_closed(shop, state, greedy) > (0.99999 if name in COUNTED else 0.7)


@pytest.mark.parametrize("name", ["at most", "idle is the middle", "weighted"])
def test_a_blocked_control_is_priced_at_its_own_gain_for_a_sample_of_the_agents(name):
    shop = SHOPS[name]
    state, order = shop.initial(100), torch.rand(100, shop.team_size).argsort(1)
    arguments = shop.q_factors(state), shop.base_policy(state), shop.allowed(state), order
    tables = sweep_in_order(*arguments, groups=[[0], [1]], feasible=feasibility(shop, state)).q_factors
    for place, table in enumerate(tables):
        assert torch.allclose(table.diff(dim=1), state.table[torch.arange(100), order[:, place]].diff(dim=1), atol=1e-4)


@pytest.mark.parametrize("rule", [lambda u: u.sum(1) <= 5, lambda u: u.sum(1) == 5])
def test_fifty_machines_and_five_crews_take_little_work(rule):
    shop = Shop(2, rule, [1] * 5 + [0] * 45)
    state = Prices(torch.stack([torch.zeros(20, 50), -torch.rand(20, 50)], 2))
    best = state.table[..., 1].argsort(1).argsort(1) < 5
    assert torch.equal(feasible_choice(shop, state, -state.table, shop.base_policy(state)), best.long())
    assert len(shop.asked) <= 3 and sum(shop.asked) <= 20 * 2 * 51
    rollout = Rollout(shop, truncate=0)
    assert torch.equal(rollout(state), best.long())
    assert rollout.q_factors / 20 < 1.2 * 2 * 50


@pytest.mark.parametrize(
    "options",
    [
        {"order": "random"},
        {"order": "state"},
        {"order": "optimised"},
        {"order": [3, 1, 0, 2]},
        {"groups": "all"},
        {"groups": [[0, 2], [1], [3]]},
        {"first_improvement": True},
        {"steps": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize("rule", [lambda u: (u > 0).sum(1) <= 2, lambda u: u.sum(1) == 3])
def test_every_variant_of_rollout_keeps_to_the_constraint(rule, options):
    shop = Shop(3, rule, [1, 2, 0, 0])
    state = shop.initial(30)
    closed = gap_closed(shop, state, Rollout(shop, truncate=1, **options)(state))
    assert closed > (0.99999 if options.get("groups") == "all" else 0.6)


@pytest.mark.parametrize("options", [{"delay": 1}, {"delay": "forever"}, {"links": [[0, 1]]}, {"radius": 1}], ids=str)
def test_agents_that_do_not_hear_each_other_are_refused(options):
    with pytest.raises(MapiError, match="could break the constraint"):
        Rollout(SHOPS["at most"], **options)


def test_rollout_refuses_a_base_policy_that_breaks_the_constraint():
    shop = SHOPS["at most"]
    with pytest.raises(MapiError, match="policy breaks the constraint"):
        Rollout(shop, lambda state: torch.ones(len(state.table), 10, dtype=torch.long))(shop.initial(2))


@pytest.mark.parametrize("name", ["at most", "exactly", "permutation"])
def test_exploration_goes_on_under_a_full_budget(name):
    shop = SHOPS[name]
    state = shop.initial(200)
    base, agent = shop.base_policy(state), torch.randint(shop.team_size, (200, 1))
    wanted = (base.gather(1, agent) + 1) % shop.max_controls
    explored = feasible_deviation(shop, state, base.scatter(1, agent, wanted), base)
    assert shop.rule(explored).all() and torch.equal(explored.gather(1, agent), wanted)


def test_real_controls_stop_at_the_constraint():
    shop = Shop(1, lambda u: u.sum(1) <= 1, [0, 0])
    wanted = torch.tensor([[0.25, 0.5], [3.0, 1.0]])
    reached = feasible_between(shop, shop.initial(2), wanted, torch.zeros(2, 2))
    assert shop.rule(reached).all() and torch.allclose(reached, torch.tensor([[0.25, 0.5], [0.75, 0.25]]), atol=1e-3)


@pytest.mark.parametrize(
    "shop",
    [
        Shop(2, lambda u: u.sum(1) <= 2, [0] * 5),
        pytest.param(Shop(5, all_different, [0, 1, 2, 3]), marks=pytest.mark.slow),
    ],
)
def test_an_exported_choice_is_the_same_at_any_batch_size(shop):
    class Choice(torch.nn.Module):
        def forward(self, table):
            return feasible_choice(shop, Prices(table), -table, shop.base_policy(Prices(table)))

    program = torch.export.export(Choice(), tuple(shop.initial(7)), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    for batch in (1, 50):
        (table,) = shop.initial(batch)
        assert torch.equal(program.module()(table), Choice()(table))


def test_the_worst_first_is_far_from_the_optimum_of_the_maintenance_example():
    problem = Maintenance(machines=3, crews=1)
    model = exact.model_of(problem)
    states = model.all_states()
    base, best = model.mean(exact.evaluate_policy(model)), model.mean(exact.policy_iteration(model).values)
    rollout = model.mean(exact.evaluate_policy(model, Rollout(problem, truncate=15)(states)))
    assert best - 1e-6 <= rollout < best + 0.3 * (base - best) and base > 1.2 * best


def test_the_large_maintenance_example_keeps_the_contract_and_rollout_improves_it():
    problem = Maintenance(machines=50, crews=5)
    check(problem)
    state = problem.initial(4)._replace(wear=torch.randint(5, (4, 50)))
    controls = Rollout(problem, truncate=8, samples=4)(state)
    q_factors, rows = Rollout(problem, truncate=40).estimator.at(state), torch.arange(4)
    assert problem.feasible(state, controls).all()
    assert (q_factors(rows, controls) < q_factors(rows, problem.base_policy(state))).all()


def test_the_examples_of_the_manual_print_what_they_say(capsys):
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "constraints.md").read_text(), re.S))
    exec(code, {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print.*# (.*)", code) != []
