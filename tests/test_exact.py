import json
import runpy

import numpy as np
import pytest
import torch
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse

import approx_mapi
from approx_mapi import FiniteHorizon, MapiError, Rollout, Unfolded, exact
from approx_mapi.problems import Spiders
from approx_mapi.problems.examples import SpidersOnALine
from tests.support import EXACT_ROWS, ROOT, flags, instance, random_model

SEEDS = range(8)


def peer(model):
    pairs = torch.cartesian_prod(*map(torch.arange, model.control_counts))
    usable = torch.stack([model.allowed[:, agent, controls] for agent, controls in enumerate(pairs.T)]).all(0)
    rewards = np.where(usable, -model.costs.view(len(model), -1), -np.inf)
    return DiscreteDP(rewards, model.transitions.toarray().reshape(len(model), -1, len(model)), model.discount)


def is_large(row):
    return Spiders(**instance(row)).state_count() > 100_000


SOLVED_IN_SECONDS = [row for row in EXACT_ROWS if Spiders(**instance(row)).state_count() < 2_000_000]
"""The instances that are small enough for a test. The `exact` benchmark also solves the larger ones."""


@pytest.mark.parametrize(
    "row", [pytest.param(row, marks=[pytest.mark.slow] * is_large(row)) for row in SOLVED_IN_SECONDS]
)
def test_solve_matches_an_independent_solver(row, cli):
    costs = json.loads(cli("solve", "spiders", "--json", *flags({f"problem.{k}": v for k, v in instance(row).items()})))
    assert (costs["base"], costs["optimal"]) == pytest.approx((row["base"], row["optimal"]), abs=0.001)
    assert costs["optimal"] - 1e-6 <= costs["agent_by_agent"] < costs["base"]


@pytest.mark.parametrize(
    ("preset", "count"), [("spiders", "1,020,100,000,000"), ("repair", "infinitely"), ("foraging", "e+")]
)
def test_solve_refuses_what_will_not_fit(preset, count, refused):
    assert count in refused("solve", preset)


@pytest.mark.parametrize("seed", SEEDS)
def test_optimal_costs_match_quantecon(seed):
    model = random_model(seed)
    optimal = -peer(model).solve().v
    for solution in (
        exact.value_iteration(model),
        exact.policy_iteration(model),
        exact.unfolded_pi(model),
        exact.optimistic_pi(model, groups=model.everyone),
    ):
        assert solution.converged
        assert np.allclose(solution.values, optimal, atol=1e-6)
        assert np.allclose(exact.evaluate_policy(model, solution.policy), optimal, atol=1e-6)
    terminal = np.arange(len(model), dtype=float)
    values, policies = exact.backward_dp(model, 4, terminal)
    assert np.allclose(values, -backward_induction(peer(model), 4, -terminal)[0])
    assert torch.allclose(exact.evaluate_stages(model, policies, terminal), values)


@pytest.mark.parametrize("seed", SEEDS)
def test_proposition_2_1_rollout_is_no_worse_at_any_state_and_stage(seed):
    model, rng = random_model(seed, discount=[1, 0.9][seed % 2]), np.random.default_rng(seed)
    base = (torch.rand(5, *model.allowed.shape) + model.allowed).argmax(3)
    terminal = rng.normal(size=len(model))
    turns = [rng.permutation(len(model.control_counts))[:, None].tolist() for _ in base]
    before = exact.evaluate_stages(model, base, terminal)
    after = exact.evaluate_stages(model, exact.rollout_stages(model, base, terminal, turns), terminal)
    assert (after <= before + 1e-9).all()
    assert after.sum() < before.sum()


@pytest.mark.filterwarnings("ignore:the iteration limit")
@pytest.mark.parametrize("variant", ["plain", "order", "groups", "first_improvement"])
@pytest.mark.parametrize("seed", SEEDS)
def test_proposition_4_1_costs_fall_to_an_agent_by_agent_optimum(seed, variant):
    model = random_model(seed, discount=[1, 0.9][seed % 2])
    agents = list(range(len(model.control_counts)))
    choices = {"order": agents[::-1], "groups": [agents[1:], [0]], "first_improvement": True}
    options = {} if variant == "plain" else {variant: choices[variant]}
    policy, values = model.base, exact.evaluate_policy(model)
    assert not exact.is_agent_by_agent_optimal(model, policy)
    while not (step := exact.agent_by_agent_pi(model, policy, limit=1, **options)).converged:
        assert (step.values <= values + 1e-9).all()
        policy, values = step.policy, step.values
    for agent, count in enumerate(model.control_counts):
        for control in range(count):
            deviation = policy.index_fill(1, torch.tensor(agent), control)
            gain = values - model.q_factors(values)(torch.arange(len(model)), deviation)
            assert (gain[model.allowed[:, agent, control]] < 1e-8).all()


@pytest.mark.parametrize("method", [exact.optimistic_pi, exact.multiagent_value_iteration])
@pytest.mark.parametrize("seed", SEEDS)
def test_optimistic_methods_end_at_the_cost_of_an_agent_by_agent_optimum(seed, method):
    model = random_model(seed, discount=[1, 0.9][seed % 2])
    solution = method(model)
    assert exact.is_agent_by_agent_optimal(model, solution.policy)
    assert torch.allclose(solution.values, exact.evaluate_policy(model, solution.policy), atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_unfolded_arrays_have_the_same_optimum_without_discounting(seed):
    model = random_model(seed, discount=1)
    assert torch.allclose(exact.unfolded_pi(model).values, exact.policy_iteration(model).values)


@pytest.mark.parametrize(("discount", "horizon"), [(1.0, None), (0.8, None), (0.9, 3)])
def test_the_unfolded_problem_has_the_same_costs(discount, horizon):
    problem = SpidersOnALine(6)
    problem.discount = discount
    problem = FiniteHorizon(problem, horizon) if horizon else problem
    original, unfolded = exact.solve(problem), exact.solve(Unfolded(problem))
    assert original["optimal"] < original["base"]
    assert (unfolded["base"], unfolded["optimal"]) == pytest.approx((original["base"], original["optimal"]), rel=1e-5)


def test_finite_horizon_spiders_match_their_simulation():
    problem = FiniteHorizon(Spiders(3, 4, 2, 2), 3)
    costs, simulated = (
        exact.solve(problem),
        approx_mapi.evaluate(problem, {"base": problem.base_policy}, 50_000)["base"],
    )
    assert costs["base"] == pytest.approx(simulated["cost"], abs=2 * simulated["ci95"])
    assert costs["optimal"] <= costs["agent_by_agent"] < costs["base"]


def test_a_long_sparse_chain_stays_sparse():
    states = 200_000
    onward = sparse.csr_array(
        (np.ones(states), (np.arange(states), np.maximum(np.arange(states) - 1, 0))), (states, states)
    )
    model = exact.ArrayModel(onward, np.arange(states) > 0, [1], 1.0)
    assert np.allclose(exact.evaluate_policy(model), np.arange(states))


def test_a_policy_that_never_ends_is_reported():
    model = exact.ArrayModel([[[1, 0], [1, 0]], [[0, 1], [1, 0]]], [[0, 0], [1, 5]], [2], 1.0, base=[[0], [0]])
    with pytest.raises(MapiError, match="never ends from 1 of 2 states"):
        exact.agent_by_agent_pi(model)
    assert exact.value_iteration(model).values.tolist() == [0, 5]


@pytest.mark.parametrize("method", [exact.value_iteration, exact.policy_iteration, exact.optimistic_pi])
def test_an_iteration_limit_is_not_convergence(method):
    with pytest.warns(RuntimeWarning, match="limit"):
        assert not method(random_model(0), limit=1).converged


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"transitions": [[0.5]]}, "transitions: .*not a distribution"),
        ({"costs": [1, 2]}, "costs: .*got 2"),
        ({"costs": [np.nan]}, "costs: .*NaN"),
        ({"discount": 0}, "discount"),
        ({"allowed": [[[False]]]}, "allowed: .*no control"),
        ({"base": [[3]]}, "policy: .*does not exist"),
    ],
)
def test_bad_arrays_are_refused(change, cause):
    with pytest.raises(MapiError, match=cause):
        exact.ArrayModel(**{"transitions": [[1]], "costs": [1], "control_counts": [1], "discount": 0.5} | change)


def test_example_2_2_rollout_is_never_worse_than_its_base():
    problem = SpidersOnALine(8)
    model = exact.model_of(problem)
    assert (
        exact.evaluate_policy(model, Rollout(problem)(model.all_states())) <= exact.evaluate_policy(model) + 1e-9
    ).all()


def test_the_papers_examples_come_out(capsys):
    runpy.run_path(str(ROOT / "scripts" / "paper_examples.py"))
    assert [line.strip() for line in capsys.readouterr().out.splitlines() if line.startswith(" ")] == [
        "spiders at [5, 6], flies at [0, 9]: base 11, rollout 5, optimal 5",
        "spiders at [3, 7], flies at [0, 4]: base 5, rollout 5, optimal 3",
        "base: (0, 0) costs 1",
        "one at a time: (1, 0) costs 0",
        "both at once: (1, 1) costs 2",
        "(0, 0) is agent-by-agent optimal: True",
        "the optimum is (1, 1)",
        "agent 1 first: (0, 0)",
        "agent 2 first: (1, 1)",
    ]
