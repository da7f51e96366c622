"""Continuous controls, against the closed forms of a linear-quadratic problem."""

import numpy as np
import pytest
import torch
from scipy import linalg

import approx_mapi
from approx_mapi import Rollout
from approx_mapi.rollout.real_controls import sweep_around
from examples.linear_quadratic import BASE_GAIN, EFFORT, A, B, Rooms, riccati_cost

EYE = np.eye(4)


class Still(Rooms):
    noise_size = 0

    def step(self, state, controls, noise):
        assert controls.is_floating_point() and (controls.abs() <= 2).all() and self.feasible(state, controls).all()
        return super().step(state, controls, 0.5)


class Rationed(Still):
    def feasible(self, state, controls):
        return controls.abs().sum(1) <= 1


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def base_q_factor(state):
    """Return H [4, 4] and g [batch, 4] such that the base policy's Q-factor is u'Hu + 2g'u plus a constant."""
    closed_loop = 0.9**0.5 * (A - BASE_GAIN * B)
    cost_to_go = linalg.solve_discrete_lyapunov(closed_loop.T, (1 + EFFORT * BASE_GAIN**2) * EYE)
    return EFFORT * EYE + 0.9 * B.T @ cost_to_go @ B, state.error.numpy() @ (0.9 * B.T @ cost_to_go @ A).T


def one_at_a_time(state, order, hears=True):
    (h, g), base = base_q_factor(state), -BASE_GAIN * state.error.double().numpy()
    controls = base.copy()
    for i in order:
        seen = controls if hears else base
        controls[:, i] = np.clip(seen[:, i] - (seen @ h[i] + g[:, i]) / h[i, i], -2, 2)
    return controls


@pytest.mark.parametrize(
    ("options", "order", "hears"),
    [({}, range(4), True), ({"order": [2, 0, 3, 1]}, [2, 0, 3, 1], True), ({"delay": "forever"}, range(4), False)],
)
def test_each_agent_minimises_the_q_factor_of_the_base_policy(options, order, hears):
    state = Still().initial(20)
    controls = Rollout(Still(), truncate=25, **options)(state)
    assert controls.numpy() == pytest.approx(one_at_a_time(state, order, hears), abs=2e-3)


def test_common_noise_keeps_the_minimum_in_place():
    state = Rooms().initial(10)
    controls = Rollout(Rooms(), truncate=15, samples=200, refinements=0)(state)
    assert np.abs(controls.numpy() - one_at_a_time(state, range(4))).mean() < 0.03


def test_a_group_minimises_jointly():
    state = Still().initial(5)
    h, g = base_q_factor(state)
    controls = Rollout(Still(), truncate=15, groups="all", refinements=4)(state)
    assert controls.numpy() == pytest.approx(-np.linalg.solve(h, g.T).T, abs=0.03)


@pytest.mark.parametrize("order", ["fixed", "random", "optimised"])
def test_real_controls_share_a_budget(order):
    problem, state = Rationed(), Still().initial(10)
    h, g = base_q_factor(state)

    def q_factor(controls):
        return ((controls.numpy() @ h + 2 * g[:, None]) * controls.numpy()).sum(2)

    axis = torch.linspace(-1, 1, 21)
    grid = torch.cartesian_prod(axis, axis, axis, axis)
    least = q_factor(grid[problem.feasible(None, grid)][None]).min(1)
    controls = Rollout(problem, truncate=6, order=order)(state)
    base, found = (q_factor(joint[:, None])[:, 0] for joint in (problem.base_policy(state), controls))
    assert problem.feasible(state, controls).all() and (base - found).sum() > 0.85 * (base - least).sum()


def test_a_sweep_for_training_gives_the_candidates_of_the_agents_that_it_swept():
    def q_factors(rows, joint):
        return (joint - 0.3).square().sum(1)

    controls, bounds = torch.tensor([[0.5, 1.0, 0.0]]), torch.tensor([[0.0, 1.0]] * 3)
    result = sweep_around(q_factors, controls, bounds, 0.2, order=torch.tensor([[1, 0, 2]]), groups=[[0], [1]])
    assert result.controls[0].tolist() == pytest.approx([0.3, 0.8, 0])
    assert result.candidates[0, 1].tolist() == pytest.approx([0.8, 0.9, 1, 1, 1])
    assert result.q_factors[0, 1].tolist() == pytest.approx([0.38, 0.49, 0.62, torch.inf, torch.inf])
    assert result.q_factors[0, 0].tolist() == pytest.approx([0.34, 0.35, 0.38, 0.43, 0.5])
    assert result.q_factors[0, 2].isinf().all() and result.computed == 7


def test_the_riccati_cost_is_that_of_the_optimal_gain_and_far_below_the_base_policy():
    cost_to_go = EYE
    for _ in range(200):
        gain = np.linalg.solve(EFFORT * EYE + 0.9 * B.T @ cost_to_go @ B, 0.9 * B.T @ cost_to_go @ A)
        cost_to_go = EYE + 0.9 * A.T @ cost_to_go @ (A - B @ gain)
    problem, gain = Rooms(), torch.tensor(gain).float()
    results = approx_mapi.evaluate(problem, {"base": problem.base_policy, "best": lambda s: -s.error @ gain.T}, 4000)
    assert results["best"]["cost"] == pytest.approx(riccati_cost(), rel=0.015)
    assert results["base"]["cost"] > 1.5 * riccati_cost()
