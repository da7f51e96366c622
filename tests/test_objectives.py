"""Rewards, long-run averages, real controls and constraints, against closed forms."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

from approx_mapi import FiniteHorizon, MapiError, Problem, Unfolded, evaluate
from approx_mapi.analysis.evaluation import play
from approx_mapi.cli.tables import of_policies
from approx_mapi.runtime.copies import altered
from approx_mapi.runtime.intervals import interval


class Level(NamedTuple):
    level: torch.Tensor


class Steady(Problem):
    """Every stage costs 3, and the terminal cost is 8."""

    control_counts, discount = (2, 2), 0.5

    def initial(self, batch):
        return Level(torch.zeros(batch))

    def step(self, state, controls, noise):
        return state, torch.full((len(controls),), 3)

    def terminal_cost(self, state):
        return torch.full((len(state.level),), 8)


class Decay(Problem):
    """A level that starts at 50 and falls back to a mean of 0.5."""

    control_counts, noise_size, average, kept = (1, 1), 1, True, 0.5

    def initial(self, batch):
        return Level(torch.full((batch,), 50.0))

    def step(self, state, controls, noise):
        return Level(self.kept * state.level + (1 - self.kept) * noise[:, 0]), state.level


def base_result(problem, episodes=2, **options):
    return evaluate(problem, {"base": problem.base_policy}, episodes, **options)["base"]


@pytest.mark.parametrize("wrap", [lambda problem: problem, Unfolded], ids=["plain", "unfolded"])
def test_integer_rewards_are_negated_once(wrap):
    result = base_result(wrap(FiniteHorizon(altered(Steady(), maximize=True), np.int64(2))))
    assert result["reward"] == -result["cost"] == pytest.approx(3 + 1.5 + 2)
    assert "reward" not in base_result(wrap(Steady()))


def test_the_table_speaks_of_rewards():
    class Tips(Steady):
        maximize = True

        def step(self, state, controls, noise):
            return state, 3 + controls[:, 0]

    policies = {
        str(control): lambda state, control=control: torch.full((len(state.level), 2), control) for control in (0, 1)
    }
    heading, _, better = of_policies(evaluate(FiniteHorizon(Tips(), 1), policies, 2), 2).splitlines()[1:]
    assert heading.split()[1] == "reward" and better.split()[:5] == ["1", "8.0000", "±", "0.0000", "+1.0000"]


def test_double_precision_costs_keep_their_digits():
    class Fine(Steady):
        def step(self, state, controls, noise):
            return state, torch.full((len(controls),), 1e9 + 1, dtype=torch.float64)

    assert base_result(FiniteHorizon(altered(Fine(), discount=1), 9))["cost"] == 9e9 + 9 + 8


@pytest.mark.parametrize("problem", [Decay(), altered(Decay(), kept=0.97, discount=0.9), Unfolded(Decay())])
def test_a_long_run_average_forgets_its_start(problem):
    result = base_result(problem, 300)
    assert result["settled"] and result["truncated"] == 0
    assert abs(result["cost"] - 0.5) < 1.5 * result["ci95"] < 0.01


def test_intervals_of_a_long_run_average_cover_it_at_four_episodes():
    problem = Decay()
    costs = play(problem, problem.base_policy, slice(0, 2000), 0, 240).outcome.costs
    covered = [abs(float(four.mean()) - 0.5) < interval(four) for four in costs.view(-1, 4)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_a_weekly_cycle_does_not_bias_the_average():
    class Week(Decay):
        def step(self, state, controls, noise):
            return Level((state.level + 1) % 7), 7 * (state.level == 0)

    result = base_result(Week())
    assert result["settled"] and result["cost"] == pytest.approx(1, abs=1e-3)


def test_a_policy_whose_cost_grows_for_ever_is_named():
    class Backlog(Decay):
        control_counts = (2,)

        def step(self, state, controls, noise):
            return Level((state.level + 1) * controls[:, 0]), state.level

    with pytest.warns(UserWarning, match="idle still drifts"):
        assert not evaluate(Backlog(), {"idle": lambda s: torch.ones(len(s.level), 1).long()}, 2)["idle"]["settled"]


def test_the_default_base_policy_is_uniform_in_the_ranges():
    class Dials(Problem):
        control_ranges, initial, step = np.array([(-1, 3), (10, 11)]), Steady.initial, Steady.step

    problem = FiniteHorizon(Dials(), 3)
    controls = problem.base_policy(problem.initial(4000))
    assert torch.allclose(controls.quantile(torch.tensor([0, 0.5, 1]), 0).T[0], torch.tensor([-1.0, 1, 3]), atol=0.1)
    assert 10 <= controls[:, 1].min() <= controls[:, 1].max() <= 11


@pytest.mark.parametrize(
    ("members", "rule"),
    [
        ({"control_counts": (np.int64(3),) * 50}, lambda u: (u > 0).sum(1) <= 5),
        ({"control_counts": (3,) * 50}, lambda u: (u < 2).sum(1) <= 2),
        ({"control_counts": (2,) * 20}, lambda u: u.sum(1) == 1),
        ({"control_counts": (9,) * 9}, lambda u: (u.sort(1).values.diff(dim=1) > 0).all(1)),
        ({"control_ranges": [(-1, 1)] * 30}, lambda u: u.abs().sum(1) <= 2),
    ],
    ids=["budget", "last-is-idle", "exactly-one", "all-different", "real"],
)
def test_the_default_base_policy_keeps_to_feasible(members, rule):
    problem = type("Coupled", (Steady,), members | {"feasible": lambda self, state, controls: rule(controls)})()
    controls = problem.base_policy(problem.initial(200))
    assert rule(controls).all() and len(controls.unique(dim=0)) > 8


def test_a_constraint_that_nothing_meets_asks_for_a_base_policy():
    problem = type("Stuck", (Steady,), {"feasible": lambda self, state, controls: controls.sum(1) < 0})()
    with pytest.raises(MapiError, match="base_policy"):
        problem.base_policy(problem.initial(2))
