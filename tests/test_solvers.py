"""The exact solvers on awkward models: other layouts, huge costs, no discount, constraints and delays."""

import itertools
from typing import NamedTuple

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from quantecon.markov import DiscreteDP
from scipy import sparse

import approx_mapi
from approx_mapi import Enumeration, FiniteHorizon, MapiError, Problem, exact
from approx_mapi.problems import Spiders
from tests.support import random_model

SOLVERS = [
    exact.value_iteration,
    exact.policy_iteration,
    exact.agent_by_agent_pi,
    exact.unfolded_pi,
    exact.optimistic_pi,
    exact.multiagent_value_iteration,
    exact.asynchronous_pi,
]
"""With a single agent, every one of these solvers finds the optimum."""


def arrays(counts, states=5, seed=0):
    random = np.random.default_rng(seed)
    return random.dirichlet(np.ones(states), (states, *counts)), random.normal(size=(states, *counts))


def optimum(transitions, costs, discount=0.9):
    states = len(costs)
    return -DiscreteDP(-costs.reshape(states, -1), transitions.reshape(states, -1, states), discount).solve().v


@pytest.mark.parametrize("form", ["dense", "sparse", "list"])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_layout_is_read_when_named_and_refused_when_not(order, form):
    transitions, costs = arrays((2, 3))
    turned = transitions.reshape(5, 6, 5).transpose(order)
    layout = " ".join(["state", "control", "next"][axis] for axis in order)
    if form != "dense":
        turned = [sparse.csr_matrix(part) for part in turned]
        turned = sparse.vstack(turned) if form == "sparse" else turned
    model = exact.ArrayModel(turned, costs, (2, 3), 0.9, layout=layout)
    assert np.allclose(exact.policy_iteration(model).values, optimum(transitions, costs))
    if order != (0, 1, 2) and form != "sparse":
        with pytest.raises(MapiError, match="layout"):
            exact.ArrayModel(turned, costs, (2, 3), 0.9)


@pytest.mark.parametrize(
    ("name", "order"), [("transitions", (0, 2, 1, 3)), ("transitions", (1, 2, 0, 3)), ("costs", (2, 1, 0))]
)
def test_each_agents_axis_is_checked(name, order):
    given = dict(zip(("transitions", "costs"), arrays((2, 3)), strict=True))
    with pytest.raises(MapiError, match=f"{name}: expected shape"):
        exact.ArrayModel(**given | {name: given[name].transpose(order)}, control_counts=(2, 3), discount=0.9)


@pytest.mark.parametrize("penalty", [1e9, 1e30])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_huge_penalty_blurs_no_other_state(solver, penalty):
    """An added control leads to a sixth state, which costs `penalty` for ever. The initial policy takes it."""
    transitions, costs = arrays((2,))
    wider = np.zeros((6, 3, 6))
    wider[:5, 1:, :5], wider[:, 0, 5], wider[5, :, 5] = transitions, 1, 1
    dearer = np.pad(costs, ((0, 1), (1, 0)), constant_values=penalty)
    solution = solver(exact.ArrayModel(wider, dearer, (3,), 0.7))
    assert np.allclose(solution.values[:5], optimum(transitions, costs, 0.7), atol=1e-7)


def test_a_huge_cost_that_one_agent_sheds_hides_no_gain_of_the_next():
    model = exact.ArrayModel(np.ones((1, 2, 2, 1)), [[[1e15, 1e15], [2, 1]]], (2, 2), 1)
    assert exact.rollout_stages(model, model.base[None]).tolist() == [[[1, 1]]]


def from_gymnasium(name, **options):
    """Build a model from a Gymnasium environment's transition table, with an added terminal state."""
    name = max(known for known in gymnasium.registry if known.startswith(f"{name}-v"))
    env = gymnasium.make(name, **options).unwrapped
    states, controls = len(env.P), env.action_space.n
    transitions, costs = np.zeros((states + 1, controls, states + 1)), np.zeros((states + 1, controls))
    transitions[states, :, states] = 1
    for state, control in itertools.product(range(states), range(controls)):
        for chance, following, reward, done in env.P[state][control]:
            transitions[state, control, states if done else following] += chance
            costs[state, control] -= chance * reward
    return exact.ArrayModel(transitions, costs, [controls], 1, start=np.r_[env.initial_state_distrib, 0])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "options", "reward"),
    [
        ("Taxi", {}, 7.93),
        ("CliffWalking", {}, -13),
        ("FrozenLake", {"is_slippery": False}, 1),
        ("FrozenLake", {}, 14 / 17),
    ],
)
def test_gymnasiums_tables_are_solved_without_discount(name, options, reward, solver):
    model = from_gymnasium(name, **options)
    solution = solver(model, **({"parts": 1} if solver is exact.asynchronous_pi else {}))
    assert model.mean(solution.values) == pytest.approx(-reward, abs=1e-6)
    assert model.mean(exact.evaluate_policy(model, solution.policy)) == pytest.approx(-reward, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_state_that_can_never_end_is_named_at_once(solver):
    model = exact.ArrayModel(np.eye(3)[[[0], [1], [1]]], [[0], [1], [1]], [1], 1)
    with pytest.raises(MapiError, match="never ends from 2 of 3 states"):
        solver(model)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cycle_that_gains_for_ever_is_named(solver):
    model = exact.ArrayModel(np.eye(3)[[[0, 0], [0, 2], [0, 1]]], [[0, 0], [1, 2], [1, -3]], [2], 1)
    with pytest.raises(MapiError, match="without limit"):
        solver(model)


@pytest.mark.parametrize("solver", SOLVERS)
def test_agents_do_not_settle_in_a_cycle_that_only_both_can_leave(solver):
    model = exact.ArrayModel(np.eye(2)[[[[0, 0], [0, 1]], [[1, 1]] * 2]], [[[1, 5], [5, 10]], [[0, 0]] * 2], (2, 2), 1)
    assert solver(model, limit=100).values.tolist() == pytest.approx([10, 0])


@pytest.mark.parametrize("seed", range(2))
def test_every_solver_keeps_to_the_feasible_controls(seed):
    transitions, costs = arrays((2, 3, 2), seed=seed)
    feasible = costs > np.median(costs.reshape(5, -1), 1)[:, None, None, None]  # the cheaper half is infeasible
    model = exact.ArrayModel(transitions, costs, (2, 3, 2), 0.6, feasible=feasible)
    best = optimum(transitions, np.where(feasible, costs, np.inf), 0.6)
    for solver in SOLVERS:
        solution = solver(model)
        assert feasible[np.arange(5), *solution.policy.T].all()
        if solver in (exact.value_iteration, exact.policy_iteration, exact.unfolded_pi, exact.asynchronous_pi):
            assert np.allclose(solution.values, best, atol=1e-7)
    assert np.allclose(exact.backward_dp(model, 50)[0][0], best, atol=1e-7)
    assert feasible[np.arange(5), *exact.rollout_stages(model, model.base[None])[0].T].all()
    barred = torch.from_numpy(np.stack(np.unravel_index(costs.reshape(5, -1).argmin(1), (2, 3, 2)), 1))
    with pytest.raises(MapiError, match="not feasible"):
        exact.evaluate_policy(model, barred)
    problem, states = exact.TabularProblem(model), model.all_states()
    assert problem.feasible(states, model.base).all() and not problem.feasible(states, barred).any()
    assert problem.defines("feasible") and not exact.TabularProblem(random_model(0)).defines("feasible")


class Broken(NamedTuple):
    machines: torch.Tensor


class OneCrew(Problem):
    """Three broken machines cost 1, 2 and 3 a stage. One can be repaired per stage; the base policy goes in order."""

    control_counts = (2, 2, 2)

    def initial(self, batch):
        return Broken(torch.ones(batch, 3, dtype=torch.bool))

    def step(self, state, controls, noise):
        assert self.feasible(state, controls).all()
        cost = (state.machines * torch.tensor([1.0, 2, 3])).sum(1)
        return Broken(state.machines & (controls == 0)), -cost if self.maximize else cost

    def terminal(self, state):
        return ~state.machines.any(1)

    def feasible(self, state, controls):
        return controls.sum(1) <= 1

    def base_policy(self, state):
        return (state.machines & (state.machines.cumsum(1) == 1)).long()

    def enumeration(self):
        return Enumeration(self.initial(1), torch.zeros(1, 0), torch.ones(1))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("horizon", "base", "optimal"), [(None, 6 + 5 + 3, 6 + 3 + 1), (2, 6 + 5, 6 + 3)])
def test_solve_honours_a_shared_budget_and_rewards(horizon, base, optimal, maximize):
    problem = OneCrew()
    problem.maximize = maximize
    costs = exact.solve(FiniteHorizon(problem, horizon) if horizon else problem)
    assert (costs["base"], costs["optimal"]) == pytest.approx((base, optimal))
    assert costs["agent_by_agent"] == pytest.approx(optimal)  # needs a swap: no agent can take the crew alone


@pytest.mark.parametrize("use", [exact.solve, exact.model_of])
@pytest.mark.parametrize(
    ("member", "value", "cause"),
    [
        ("average", True, "not an average"),
        ("control_ranges", [(0, 1)] * 3, "control_ranges"),
        ("base_policy", lambda self, state: state.machines.long(), r"base_policy: .*\[1, 1, 1\] are not feasible"),
    ],
)
def test_what_cannot_be_solved_is_named(member, value, cause, use):
    with pytest.raises(MapiError, match=cause):
        use(type("Changed", (OneCrew,), {member: value})())


@pytest.mark.parametrize(("terrain", "optimal"), [([], 3.68969), ([(1, 1, 2), (2, 1, 2)], 4.05679)])
def test_travel_costs_give_the_reference_optima(terrain, optimal):
    problem = Spiders(4, 4, 2, 1, travel_cost=0.25, terrain=terrain)
    costs, model = exact.solve(problem), exact.model_of(problem)
    assert costs["optimal"] == pytest.approx(optimal, abs=1e-5)
    assert exact.value_iteration(model).history[-1] == pytest.approx(optimal, abs=1e-5)
    simulated = approx_mapi.evaluate(problem, {"base": problem.base_policy}, 50_000)["base"]
    assert costs["base"] == pytest.approx(simulated["cost"], abs=2 * simulated["ci95"])


@pytest.mark.parametrize("improvement", ["standard", "agent_by_agent"])
@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), discount=st.sampled_from([0.5, 1]), delay=st.integers(0, 8), data=st.data())
def test_asynchronous_pi_converges_in_any_order_with_any_delay(improvement, seed, discount, delay, data):
    model, random = random_model(seed, discount), np.random.default_rng(seed)
    parts = np.unique(random.integers(3, size=len(model)), return_inverse=True)[1]
    updates = [(part, "improve") for part in range(parts.max() + 1)]
    updates += [(part, "evaluate") for part in random.integers(parts.max() + 1, size=random.integers(12))]
    schedule = data.draw(st.none() | st.permutations(updates))
    values = data.draw(st.sampled_from([None, 20 * random.normal(size=len(model))]))
    solution = exact.asynchronous_pi(
        model, None, values, parts=parts, improvement=improvement, schedule=schedule, delay=delay, seed=seed
    )
    assert solution.converged and exact.is_agent_by_agent_optimal(model, solution.policy)
    assert torch.allclose(solution.values, exact.evaluate_policy(model, solution.policy), atol=1e-6)
    if improvement == "standard":
        assert torch.allclose(solution.values, exact.policy_iteration(model).values, atol=1e-6)
    if values is None:
        assert (solution.values <= exact.evaluate_policy(model) + 1e-8).all()


def test_a_delay_slows_the_news():
    chain = exact.ArrayModel(np.eye(12)[np.arange(-1, 11).clip(0)], np.arange(12) > 0, [1], 1)
    options = {"values": np.zeros(12), "parts": 12, "schedule": [(part, "improve") for part in range(12)]}
    prompt, late = (exact.asynchronous_pi(chain, delay=delay, **options) for delay in (0, 30))
    assert len(prompt.history) == 1 < len(late.history)
    assert prompt.values.tolist() == late.values.tolist() == list(range(12))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parts": 0}, "parts"),
        ({"parts": [0, 1]}, "parts"),
        ({"parts": [0, 2, 0, 2, 0, 2]}, "gaps"),
        ({"delay": -1}, "delay"),
        ({"improvement": "agent-by-agent"}, "did you mean"),
        ({"schedule": [(0, "improve")]}, "never improves part 1"),
        ({"schedule": [(9, "improve")]}, "schedule"),
    ],
)
def test_bad_options_of_asynchronous_pi_are_named(options, cause):
    with pytest.raises(MapiError, match=cause):
        exact.asynchronous_pi(random_model(0), **options)
