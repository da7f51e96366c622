"""Controls that choose from variable-length lists of options."""

import random
from dataclasses import dataclass

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Rollout, Simulator, evaluate
from tests.support import PLAYED, SMALL_BUDGET, TINIEST


@dataclass
class Offer:
    price: float
    is_late: bool


def total(offer):
    return offer.price + 0.5 * offer.is_late


def offers(most):
    return [Offer(random.random(), random.random() < 0.5) for _ in range(random.randint(0, most))]


class Market(Simulator):
    """In each of two stages, every buyer takes one of its offers, if it has any."""

    horizon = 2

    def __init__(self, buyers=2):
        self.buyers = buyers

    def initial(self, rng):
        return {"offers": [offers(6) for _ in range(self.buyers)]}

    def options(self, state):
        return state["offers"]

    def step(self, state, controls, rng):
        pairs = zip(state["offers"], controls, strict=True)
        costs = [total(own[control]) if own else 100 * control for own, control in pairs]
        return self.initial(rng), costs

    def base_policy(self, state):
        return [0] * self.buyers

    def best(self, state):
        return [min(range(len(own)), key=lambda k: total(own[k]), default=0) for own in state["offers"]]


RUNS = {
    "simulated": (2, SMALL_BUDGET | {"iterations": 2, "rounds": 4, "quiet": True}),
    "learned": (1, PLAYED | {"improvement.q_factors": "learned"}),
    "a learned team": (2, PLAYED | {"improvement.q_factors": "learned"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_one_network_scores_the_options_of_lists_of_any_length(run, tmp_path):
    market, settings = Market(RUNS[run][0]), RUNS[run][1]
    approx_mapi.train(market, tmp_path, **settings)
    approx_mapi.resume(tmp_path, problem=market, iterations=3, quiet=True)
    policy = approx_mapi.load(tmp_path / "best.ckpt", problem=market)
    results = evaluate(market, {"best": market.best, "base": market.base_policy, "network": policy}, 300)
    assert results["network"]["difference"] < 0.1 * results["base"]["difference"]

    long_list = [Offer(0.9, True)] * 70 + [Offer(0.1, False)] + [Offer(0.8, True)] * 30
    state = {"offers": [long_list, []][: market.buyers]}
    assert policy.decide(state, stage=0) == [70, 0][: market.buyers]


class StockedMarket(Market):
    def initial(self, rng):
        return super().initial(rng) | {"stock": [{"age": rng.normal()} for _ in range(rng.integers(30))]}


@pytest.mark.slow
@pytest.mark.parametrize(("q_factors", "is_brief"), [("simulated", False), ("learned", True)])
def test_with_learned_q_factors_the_policy_sees_only_the_count_and_mean_of_other_things(q_factors, is_brief, tmp_path):
    approx_mapi.train(StockedMarket(1), tmp_path, **TINIEST | {"improvement.q_factors": q_factors})
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=StockedMarket(1))

    def seen(ages):
        values = [{"offers": [[Offer(0.5, False)]], "stock": [{"age": age} for age in ages]}]
        inputs = policy.policy_inputs(policy.problem.state_from(values=values, stage=[0]))
        return torch.cat([inputs.rows.flatten(), *(things.rows.flatten() for things in inputs.context)])

    assert torch.allclose(seen([0.25, 0.75]), seen([0.5, 0.5]), atol=1e-5) == is_brief
    assert not torch.allclose(seen([0.25, 0.75]), seen([0.5, 0.75]), atol=1e-5)


@pytest.mark.slow
def test_a_list_within_an_option_reaches_the_network(tmp_path):
    class Errands(Market):
        """An errand costs the sum of its legs, and has no other attribute."""

        def initial(self, rng):
            return {"offers": [[{"legs": rng.random(rng.integers(1, 5)).tolist()} for _ in range(4)]]}

        def step(self, state, controls, rng):
            return self.initial(rng), sum(state["offers"][0][controls[0]]["legs"])

    approx_mapi.train(errands := Errands(1), tmp_path, **RUNS["simulated"][1])
    policy = approx_mapi.load(tmp_path / "last.ckpt", problem=errands)
    for cheapest in range(4):
        offered = [{"legs": [0.2, 0.1] if place == cheapest else [0.2, 0.9, 0.8]} for place in range(4)]
        assert policy.decide({"offers": [offered]}, stage=0) == [cheapest]
    assert "options[*].legs (total)" in approx_mapi.export(policy, tmp_path / "policy.pt2")


def test_rollout_and_explain_try_every_option(tmp_path):
    market, state = Market(), {"offers": [[Offer(0.9, False), Offer(0.2, True), Offer(0.3, False)], []]}
    assert Rollout(market, samples=2).decide(state, stage=1) == [2, 0]
    approx_mapi.train(market, tmp_path, **TINIEST)
    first, second = approx_mapi.load(tmp_path / "last.ckpt", problem=market).explain(state, stage=1, samples=2)
    assert first["q_factors"] == pytest.approx({0: 0.9, 1: 0.7, 2: 0.3}) and list(second["q_factors"]) == [0]


def test_a_control_past_the_end_of_its_list_is_refused():
    with pytest.raises(MapiError, match="takes control 3, which is not allowed"):
        evaluate(Market(), {"fourth": lambda state: [3, 0]}, 20)


@pytest.mark.parametrize("answer", [[Offer(1, False)], None, []])
def test_options_that_are_no_list_for_each_agent_are_refused(answer):
    wrong = type("Wrong", (Market,), {"options": lambda self, state: answer})
    with pytest.raises(MapiError, match="a list of options for each agent"):
        approx_mapi.check(wrong())


def test_beside_control_counts_the_name_is_the_users():
    @dataclass
    class Menu(Simulator):
        options: tuple
        price: float
        control_counts, horizon = (2,), 3

        def initial(self, rng):
            return {"course": 0}

        def step(self, state, controls, rng):
            return state, self.price * self.options[controls[0]]

    assert evaluate(Menu((1, 5), 2.0), {"second": lambda state: [1]}, 2)["second"]["cost"] == 30
