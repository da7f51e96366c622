"""A run adapts its sample count to the noise, and its source of Q-factors to the simulator's speed."""

from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import FiniteHorizon, Problem
from approx_mapi.learning.samples import winners_curse
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.training import preparation
from approx_mapi.training.timings import Timings
from examples.workshop import Workshop
from tests.support import SMALL_BUDGET, TINIEST


class Mood(NamedTuple):
    level: torch.Tensor


class Gamble(Problem):
    """Control 1 costs `edge` plus `spread` times a normal variate, scrambled so that stratification does not help."""

    control_counts, noise_size, discount = (2, 2), 1, 0.5

    def __init__(self, edge, spread):
        self.edge, self.spread = edge, spread

    def initial(self, batch):
        return Mood(torch.rand(batch))

    def step(self, state, controls, noise):
        luck = torch.special.ndtri((noise[:, 0].double() * 997).square().frac().clamp(1e-6, 1 - 1e-6)).float()
        return Mood(noise[:, 0]), controls.sum(1) * (self.edge + self.spread * luck)

    def base_policy(self, state):
        return torch.zeros(len(state.level), 2, dtype=torch.long)


def test_the_winners_curse_is_that_of_two_normal_estimates():
    problem = Gamble(edge=0, spread=1)
    states = problem.initial(20_000)
    estimator = Estimator(problem, problem.base_policy, 0, None, 1)
    curse, advantage = winners_curse(estimator, states, problem.base_policy(states), slice(None))
    # With probability 0.5, one draw's best control is worse on another draw, by a half-normal amount of mean 0.798.
    assert curse == pytest.approx(0.399, abs=0.02) and advantage == pytest.approx(0.399, abs=0.02)


@pytest.mark.parametrize(("spread", "given", "grows"), [(3, {}, True), (0.01, {}, False), (3, {"samples": 5}, False)])
def test_samples_grow_only_while_noise_misleads_the_sweep(spread, given, grows, tmp_path):
    found = []
    settings = SMALL_BUDGET | {"iterations": 3, "rounds": 6, "improvement": given, "quiet": True}
    approx_mapi.train(Gamble(1, spread), tmp_path, on_iteration=found.append, **settings)
    if given:
        assert "improvement/samples" not in found[-1].metrics  # their noise is not even measured
    else:
        assert (found[-1].metrics["improvement/samples"] > found[0].metrics["improvement/samples"]) == grows


@pytest.mark.parametrize(("branching", "source"), [(5e-5, "simulated"), (2e-2, "learned")])
def test_q_factors_are_learned_where_sweeps_would_see_few_episodes(branching, source, tmp_path, monkeypatch):
    timings = Timings(branching, value=5e-6, policy=1e-5, stage=3e-3, evaluated_stage=1e-3, played=5e-5)
    monkeypatch.setattr(preparation, "nominal_timings", lambda *_: timings)
    summary = approx_mapi.train(FiniteHorizon(Workshop(), 100), tmp_path, **TINIEST | {"scoring.stages": 8})
    assert summary["q_factors"] == source
    assert ("played episodes" in (tmp_path / "recipe.txt").read_text()) == (source == "learned")
