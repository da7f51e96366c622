"""Problems written in batched NumPy, and invalid arguments of `as_problem`."""

from typing import Any, NamedTuple

import gymnasium
import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import FiniteHorizon, MapiError, Problem, Rollout, Things
from approx_mapi.adapters.conversion import as_policy, as_problem
from approx_mapi.contract.adapter import reader_of


class Stock(NamedTuple):
    units: Any


class InNumPy(Problem):
    control_counts, noise_size, discount = np.array([3, 4]), np.int64(2), 0.6

    def initial(self, batch):
        return Stock(np.full((batch, 2), 3))

    def step(self, state, controls, noise):
        assert all(type(array) is np.ndarray for array in (state.units, controls, noise))
        left = state.units + controls - (noise * 3).astype(int)
        return Stock(left.clip(0, 6)), controls.sum(1) - 6 * left.clip(max=0).sum(1)

    def allowed(self, state):
        return super().allowed(state) & (state.units[..., None] + np.arange(4) <= 6)

    def base_policy(self, state):
        return (1 - state.units).clip(min=0)


class InTorch(Problem):
    control_counts, noise_size, discount = (3, 4), 2, 0.6

    def initial(self, batch):
        return Stock(torch.full((batch, 2), 3))

    def step(self, state, controls, noise):
        left = state.units + controls - (noise * 3).long()
        return Stock(left.clamp(0, 6)), controls.sum(1) - 6.0 * left.clamp(max=0).sum(1)

    def allowed(self, state):
        return super().allowed(state) & (state.units[..., None] + torch.arange(4) <= 6)

    def base_policy(self, state):
        return (1 - state.units).clamp(min=0)


def test_numpy_and_torch_give_the_same_costs():
    approx_mapi.check(InNumPy())
    costs = []
    for given in (InNumPy(), InTorch()):
        problem = as_problem(given)
        policies = {"base": as_policy(given.base_policy, given, problem), "rollout": Rollout(problem, truncate=2)}
        costs.append([result["cost"] for result in approx_mapi.evaluate(problem, policies, 100).values()])
    assert costs[0][0] == costs[1][0] and costs[0][1] == pytest.approx(costs[1][1], rel=0.1)


def test_arrays_share_the_tensors_memory_and_every_member_is_passed_on():
    class Full(InNumPy):
        maximize = average = True

        def things(self, state):
            return {"shops": Things(agents=True, units=state.units)}

        def feasible(self, state, controls):
            return np.broadcast_to(False, len(controls))

    problem = as_problem(Full())
    state = problem.initial(2)
    assert problem.things(state)["shops"].attributes["units"].data_ptr() == state.units.data_ptr()
    assert problem.maximize and problem.average and not problem.feasible(state, state.units).any()
    assert problem.defines("things") and not problem.defines("features") and as_problem(problem) is problem


def test_numpy_starts_follow_the_seed_and_leave_the_callers_generator():
    class Drawn(InNumPy):
        def initial(self, batch):
            return Stock(np.random.randint(7, size=(batch, 2)))

    before, problem = str(np.random.get_state()), as_problem(Drawn())
    costs = [approx_mapi.evaluate(problem, {"b": problem.base_policy}, 50, seed)["b"]["cost"] for seed in (0, 0, 1)]
    assert costs[0] == costs[1] != costs[2] and str(np.random.get_state()) == before


@pytest.mark.parametrize("state", [Stock(np.array([1, 2])), {"units": [1, 2]}, torch.tensor([1, 2])])
def test_one_state_becomes_a_batch(state):
    assert reader_of(as_problem(InNumPy())).batch_of_one(state).units.tolist() == [[1, 2]]
    assert [field.tolist() for field in reader_of(FiniteHorizon(InTorch(), 5)).batch_of_one(state, 3)] == [
        [[1, 2]],
        [3],
    ]


@pytest.mark.parametrize(
    ("given", "named"),
    [
        (InTorch, r"pass an instance, InTorch\(\)"),
        (None, "expected a Problem or a Simulator; got None"),
        (gymnasium.make("CartPole-v1"), "approx_mapi.Environment"),
        (type("Typo", (InTorch,), {"is_terminal": lambda self, state: 0})(), "did you mean 'terminal'"),
        (type("Typo", (InNumPy,), {"horizen": 3})(), "did you mean 'horizon'"),
    ],
)
def test_what_is_no_problem_is_named(given, named):
    with pytest.raises(MapiError, match=named):
        as_problem(given)
