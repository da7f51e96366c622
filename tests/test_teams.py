"""Large teams: agents that are coupled only through the cost, and a fixed cost that they share."""

from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import Dataset, MapiError, Problem, Things
from approx_mapi.contract.states import take
from approx_mapi.features.probing import probe, shared_cost
from approx_mapi.learning.independence import IndependentEstimator, are_independent
from approx_mapi.problems import Structure
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.training.choice import Choice
from approx_mapi.training.diagnosis import diagnose
from approx_mapi.training.plan import Lengths
from approx_mapi.training.sizing import planned, sized
from approx_mapi.training.timings import nominal_timings
from examples.drones import Drones
from tests.support import SMALL_BUDGET, same_weights, untrained

HOUSES, CALL_OUT = 12, 4.0


class Street(NamedTuple):
    gains: torch.Tensor  # [batch, HOUSES]


class Round(Problem):
    """A visit gains between -1 and 1, so no single house is worth the fixed `CALL_OUT`. The base visits none."""

    control_counts, noise_size, discount = (2,) * HOUSES, HOUSES, 0.3

    def initial(self, batch):
        return Street(2 * torch.rand(batch, HOUSES) - 1)

    def step(self, state, controls, noise):
        return Street(2 * noise - 1), CALL_OUT * controls.any(1) - (state.gains * controls).sum(1)

    def base_policy(self, state):
        return torch.zeros_like(state.gains, dtype=torch.long)

    def things(self, state):
        return {"houses": Things(agents=True, gain=state.gains)}


@pytest.mark.parametrize("problem", [Structure(6, 5), Structure(20, 18, campaign=True), Round()])
def test_one_step_for_all_agents_gives_the_q_factors_of_a_step_for_each(problem):
    policy, sample = untrained(problem)
    assert are_independent(policy, sample)
    state, rows = take(sample.states, torch.randperm(len(sample.costs))[:50]), torch.randint(50, (200,))
    controls = torch.randint(problem.max_controls, (200, problem.team_size))
    plain, found = Estimator(problem, policy, 0, policy.relative_cost, 3), []
    for estimator in (plain, IndependentEstimator(**vars(plain), networks=policy)):
        with noise.seeded(1):
            found.append(estimator.at(state)(rows, controls))
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3, check_dtype=False)


def test_agents_that_affect_each_other_get_no_shortcut(tmp_path):
    class Contagious(Round):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return Street(following.gains + controls.roll(1, 1)), cost

    assert not are_independent(*untrained(Contagious()))
    assert not are_independent(*untrained(Drones()))
    with pytest.raises(MapiError, match=r"improvement\.independent"):
        approx_mapi.train("spiders", tmp_path, improvement={"independent": True}, quiet=True)


def test_a_shared_cost_is_found_and_measured():
    problems = Round(), Structure(10, 9, campaign=True), Structure(10, 9), Drones()
    found = [shared_cost(problem, probe(problem)) for problem in problems]
    assert [(shared.idle, round(shared.cost, 1)) for shared in found[:2]] == [(0, CALL_OUT), (0, 5.0)]
    assert found[2:] == [None, None]


@pytest.mark.slow
def test_the_team_pays_a_shared_cost_when_that_is_worth_it_and_resumes_and_exports(tmp_path):
    problem, settings = Round(), SMALL_BUDGET | {"quiet": True, "rounds": 2}
    approx_mapi.train(problem, tmp_path / "whole", iterations=6, **settings)
    approx_mapi.train(problem, tmp_path / "halves", iterations=3, **settings)
    approx_mapi.resume(tmp_path / "halves", problem=problem, iterations=6, quiet=True)
    assert same_weights(tmp_path / "whole" / "last.ckpt", tmp_path / "halves" / "last.ckpt")
    assert Dataset.load(tmp_path / "whole" / "dataset.pt").gain_of_acting.shape == (512,)

    policy, state = approx_mapi.load(tmp_path / "whole" / "best.ckpt", problem=problem), problem.initial(5000)
    least = (CALL_OUT - state.gains.clamp(min=0).sum(1)).clamp(max=0)
    assert problem.step(state, policy.act(state), state.gains)[1].mean() < 0.8 * least.mean() < 0
    approx_mapi.export(policy, tmp_path / "policy.pt2")
    assert torch.equal(torch.export.load(tmp_path / "policy.pt2").module()(*state), policy.act(state))


def test_the_larger_a_crowd_the_more_cautiously_it_learns():
    def chosen(components):
        policy, sample = untrained(Structure(components, components - 2))
        measured = sample, Lengths(30, 30), nominal_timings(policy, sample)
        recipe = diagnose(policy, policy.settings, Choice(policy.problem, "simulated", ""), *measured)
        settings = sized(planned(policy, recipe, *measured, processes=1))
        return settings.improvement.step, settings.fitting.value_replay

    (small_step, small_replay), (crowd_step, crowd_replay) = chosen(10), chosen(100)
    assert crowd_step < small_step and crowd_replay > small_replay


@pytest.mark.slow
def test_a_crowd_learns_its_optimum(tmp_path):
    class Crowd(Round):
        """There is no call-out, so it is best to visit exactly the houses that gain."""

        control_counts, noise_size = (2,) * 150, 150

        def initial(self, batch):
            return Street(2 * torch.rand(batch, 150) - 1)

        def step(self, state, controls, noise):
            return Street(2 * noise - 1), -(state.gains * controls).sum(1)

    budget = {"iterations": 3, "rounds": 6, "improvement.states": 192, "evaluation.states": 384, "quiet": True}
    approx_mapi.train(crowd := Crowd(), tmp_path, scoring={"episodes": 8, "final_episodes": 8}, **budget)
    policy, state = approx_mapi.load(tmp_path / "best.ckpt", problem=crowd), crowd.initial(50)
    assert policy.settings.improvement.independent and policy.settings.fitting.value_replay > 1
    assert (state.gains * policy.act(state)).sum() > 0.95 * state.gains.clamp(min=0).sum()
