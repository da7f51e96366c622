import math

import pytest
import torch
from scipy.stats import kstest

import approx_mapi
from approx_mapi import FiniteHorizon, exact
from approx_mapi.contract.states import take
from approx_mapi.problems import Spiders
from approx_mapi.problems.examples import StaticGame
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.sweep import sweep
from approx_mapi.runtime import noise
from approx_mapi.simulation import compiling
from approx_mapi.simulation.episodes import simulate
from tests.support import random_model

CPU = torch.device("cpu")


def test_noise_is_uniform_and_uncorrelated_across_stages_and_coordinates():
    keys = noise.new_keys(100_000, CPU)
    draws = torch.cat([noise.uniform(keys, noise.salts(stage, 4, CPU)) for stage in range(8)], 1)
    assert 0 <= draws.min() <= draws.max() < 1
    assert kstest(draws.flatten(), "uniform").pvalue > 0.001
    assert (torch.corrcoef(draws.T) - torch.eye(32)).abs().max() < 0.015


@pytest.mark.parametrize("samples", [1, 2, 5, 12])
def test_stratified_noise_fills_every_stratum(samples):
    strata = (noise.stratified(20, samples, 3, CPU) * samples).long().reshape(20, samples, 3)
    assert (strata.sort(1).values == torch.arange(samples)[:, None]).all()


def test_chunking_and_dropping_out_change_no_episode():
    problem = Spiders()
    state, keys = problem.initial(2000), noise.new_keys(2000, CPU)
    whole = simulate(problem, problem.base_policy, state, keys, 100)
    small = problem.to("cpu", memory_mb=1)
    assert torch.equal(whole.costs, simulate(small, lambda s: small.base_policy(s), state, keys, 100).costs)
    assert torch.equal(whole.costs, whole.stages)


def test_episodes_cut_at_the_cap_are_counted():
    problem = Spiders(30, 30, 1, 1)
    idle = approx_mapi.evaluate(problem, {"idle": lambda state: torch.zeros(len(state.alive), 1, dtype=torch.long)}, 50)
    assert idle["idle"]["truncated"] > 20


def test_discount_horizon_and_terminal_cost_match_the_closed_form():
    class Game(StaticGame):
        def terminal_cost(self, state):
            return torch.full_like(state.nothing, 8.0)

    problem = FiniteHorizon(Game([[3.0]], discount=0.5), 2)
    assert approx_mapi.evaluate(problem, {"base": problem.base_policy}, 2)["base"]["cost"] == 3 + 1.5 + 2


@pytest.mark.parametrize("counts", [(2, 3), (4, 4, 4), (2, 5, 3, 4, 5, 5, 2, 3)])
def test_q_factors_grow_as_the_sum_of_the_control_counts(counts):
    tried = []

    def q_factors(rows, controls):
        tried.append(controls)
        return -controls.sum(1).float()

    allowed = (torch.arange(max(counts)) < torch.tensor(counts)[:, None]).expand(10, -1, -1)
    result = sweep(q_factors, torch.zeros(10, len(counts), dtype=torch.long), allowed)
    assert len(torch.cat(tried)) == result.computed == 10 * (sum(counts) - len(counts) + 1)
    assert (torch.cat(tried) < torch.tensor(counts)).all()
    assert (result.controls == torch.tensor(counts) - 1).all()
    if len(counts) < 4:
        joint = sweep(q_factors, result.controls, allowed, [range(len(counts))])
        assert joint.computed == 10 * math.prod(counts)


def test_ties_keep_the_current_control():
    current = torch.randint(4, (50, 3))
    result = sweep(lambda rows, _: rows.float(), current, torch.ones(50, 3, 4, dtype=torch.bool))
    assert torch.equal(result.controls, current)


def test_first_improvement_stops_at_the_first_better_control():
    q_of = torch.tensor([5.0, 6.0, 4.0, 1.0])
    result = sweep(lambda _, u: q_of[u[:, 0]], torch.tensor([[0]]), torch.ones(1, 1, 4).bool(), first_improvement=True)
    assert (result.controls.item(), result.computed) == (2, 3)


@pytest.mark.parametrize("stages", [0, 2, 80])
def test_estimators_agree_with_exact_q_factors(stages):
    model = random_model(1, discount=0.8)
    problem, values = exact.TabularProblem(model), exact.evaluate_policy(model)
    controls = exact.policy_iteration(model).policy
    terminal = None if stages == 80 else lambda state: values[state.number].float()
    estimate = Estimator(problem, problem.base_policy, stages, terminal, 10_000).of(model.all_states(), controls)
    assert torch.allclose(estimate.double(), model.q_factors(values)(torch.arange(len(model)), controls), atol=0.06)


def test_controls_with_the_same_effect_get_the_same_estimate():
    problem = Spiders(5, 5, 1, 1)
    state = take(problem.state_from(spiders=[[[0, 0]]], flies=[[[3, 4]]], alive=[[True]]), slice(None))
    stay, bump, down = Estimator(problem, problem.base_policy, 100, None, 7).at(state)(
        torch.zeros(3).long(), torch.tensor([[0], [1], [2]])
    )
    assert stay == bump != down


def test_without_a_compiler_the_problem_runs_eagerly():
    from torch._inductor import config

    # Not `monkeypatch`: undoing it would delete these settings and break every later compilation.
    no_compiler = config.patch({"cpp.cxx": (None, "no-such-compiler"), "fx_graph_cache": False})
    problem = StaticGame([[1.0]])
    with no_compiler, pytest.warns(UserWarning, match="without torch.compile"):
        assert compiling.compiled(problem) is problem


@pytest.mark.slow
def test_compiled_episodes_equal_eager_ones():
    problem = Spiders()
    fast = compiling.compiled(problem)
    state, keys = problem.initial(5000), noise.new_keys(5000, CPU)
    assert fast is not problem
    assert torch.equal(*(simulate(variant, variant.base_policy, state, keys, 100).costs for variant in (problem, fast)))
    assert torch.allclose(fast.value_features(state).rows, problem.value_features(state).rows, atol=1e-5)
