"""A cost for each agent: the objective is their sum, and learned Q-factors take their credit from them."""

from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, evaluate
from tests.support import PLAYED, simulator


class Day(NamedTuple):
    trains: torch.Tensor  # [batch, agents]: what each one's train costs today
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
    """The price of a train from which the learned policy drives."""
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


def test_where_own_costs_mislead_the_policy_does_not_turn_selfish(tmp_path):
    # Alone, one would drive from 0.2 on. The team gains from 0.2 + 5 * 0.1.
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
