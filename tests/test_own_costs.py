"""Per-agent costs: the objective is their sum, and learned Q-factors use them for credit assignment."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import Batched, MapiError, Problem, evaluate
from approx_mapi.contract.stages import advance
from tests.support import PLAYED, simulator


class Day(NamedTuple):
    trains: torch.Tensor  # [batch, agents]: each agent's train fare today
    stage: torch.Tensor


class Road(Problem):
    """Each agent takes its train or the road. A driver pays `fare`, and makes each other agent pay `harm`."""

    horizon = 1

    def __init__(self, agents, fare, harm, luck):
        self.control_counts, self.noise_size = (2,) * agents, agents
        self.fare, self.harm, self.luck = fare, harm, luck

    def initial(self, batch):
        return Day(torch.rand(batch, self.team_size), torch.zeros(batch, dtype=torch.long))

    def step(self, day, controls, noise):
        own = torch.where(controls == 1, self.fare, day.trains) + self.harm * (controls.sum(1, keepdim=True) - controls)
        return day._replace(stage=day.stage + 1), own + self.luck * (noise - 0.5)

    def terminal_cost(self, day):
        return torch.ones_like(day.trains)

    def base_policy(self, day):
        return torch.zeros_like(day.trains, dtype=torch.long)

    def features(self, day):
        return day.trains[..., None]


def threshold(road, folder, **settings):
    """Train on `road`, and return the train fare above which the learned policy drives."""
    approx_mapi.train(road, folder, **PLAYED | {"improvement.q_factors": "learned"} | settings)
    policy, day = approx_mapi.load(folder / "last.ckpt", problem=road), road.initial(2000)
    return 1 - float(policy.act(day).float().mean())


def test_the_objective_is_the_sum_of_the_agents_costs():
    road = Road(3, fare=0.25, harm=0.5, luck=0)
    result = evaluate(road, {"all drive": lambda day: torch.ones_like(day.trains, dtype=torch.long)}, 10)["all drive"]
    assert result["cost"] == pytest.approx(3 * (0.25 + 2 * 0.5 + 1))

    def step(state, controls, rng):
        return state, (1, 2.5)

    pair = simulator(dict, step, control_counts=(2, 2), horizon=2, discount=1, terminal_cost=lambda *_: [10, 20])
    assert evaluate(pair, {"base": pair.base_policy}, 2)["base"]["cost"] == 37
    with pytest.raises(MapiError, match="one number or one for each agent"):
        approx_mapi.check(simulator(dict, step, control_counts=(2, 2, 2)))


@pytest.mark.slow
def test_where_own_costs_mislead_the_policy_does_not_turn_selfish(tmp_path):
    # A selfish agent drives if its train costs over 0.2. The team gains only if it costs over 0.2 + 5 * 0.1.
    assert threshold(Road(6, fare=0.2, harm=0.1, luck=0), tmp_path) == pytest.approx(0.7, abs=0.06)
    assert "improvement.own_costs = True" in (tmp_path / "recipe.txt").read_text()
    approx_mapi.resume(tmp_path, problem=Road(6, fare=0.2, harm=0.1, luck=0), iterations=3, quiet=True)


@pytest.mark.slow
def test_own_costs_teach_more_than_their_sum_where_the_others_only_add_noise(tmp_path):
    road, regrets = Road(40, fare=0.5, harm=0, luck=6), {}
    day = road.initial(1000)
    for is_credited in (True, False):
        folder = tmp_path / str(is_credited)
        threshold(road, folder, **{"improvement.own_costs": is_credited, "evaluation.states": 1536})
        controls = approx_mapi.load(folder / "last.ckpt", problem=road).act(day)
        regrets[is_credited] = float((torch.where(controls == 1, 0.5, day.trains) - day.trains.clamp(max=0.5)).mean())
    assert regrets[True] < min(0.01, regrets[False] / 2)


class Thermostats(approx_mapi.Simulator):
    """Each room has its own target for its heater, and its cost is the squared error plus strong noise."""

    horizon, control_ranges, workers = 1, [(-1.0, 1.0)] * 12, 1

    def initial(self, rng):
        return {"wanted": rng.uniform(-0.8, 0.8, 12)}

    def step(self, rooms, controls, rng):
        return rooms, (rooms["wanted"] - controls) ** 2 + rng.normal(0, 0.5, 12)

    def terminal_cost(self, rooms):
        return np.arange(12)

    def base_policy(self, rooms):
        return [0.0] * 12


def test_a_simulators_own_costs_stay_apart_even_if_some_stages_give_only_the_teams():
    def step(state, controls, rng):
        return state, (1, 3) if controls[0] else 10

    pair = Batched(simulator(dict, step, control_counts=(2, 2), horizon=1, discount=1, terminal_cost=lambda *_: [0, 7]))
    controls = torch.tensor([[0, 0], [1, 0], [0, 1]])
    costs = advance(pair, pair.initial(3), controls, torch.rand(3, 2), by_agent=True)[1]
    assert costs.tolist() == [[5, 12], [1, 10], [5, 12]]


@pytest.mark.slow
def test_a_large_team_of_real_controls_learns_from_its_own_costs(tmp_path):
    rooms, rng = Thermostats(), np.random.default_rng(0)
    assert approx_mapi.train(rooms, tmp_path, **PLAYED | {"rounds": 24})["q_factors"] == "learned"
    assert "improvement.own_costs = True" in (tmp_path / "recipe.txt").read_text()
    policy, states = approx_mapi.load(tmp_path / "last.ckpt", problem=rooms), [rooms.initial(rng) for _ in range(30)]
    errors = [state["wanted"] - policy.decide(state, stage=0) for state in states]
    assert np.square(errors).mean() < 0.15 * 0.8**2 / 3  # the base policy's error is the targets' variance
