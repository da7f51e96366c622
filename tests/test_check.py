import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, Unfolded
from approx_mapi.problems import Foraging, Repair, Spiders


class Work(NamedTuple):
    left: torch.Tensor


class Chores(Problem):
    control_counts = (2, 3)
    noise_size = 1

    def initial(self, batch):
        return Work(torch.randint(1, 9, (batch,)))

    def step(self, state, controls, noise):
        return Work((state.left - controls.sum(1) * (noise[:, 0] < 0.8)).clamp(min=0)), (state.left > 0).float()

    def terminal(self, state):
        return state.left == 0


def stepping(change):
    return {"step": lambda self, state, controls, noise: change(*Chores.step(self, state, controls, noise), state)}


def always(*controls):
    return {"base_policy": lambda self, state: torch.tensor(controls).expand(len(state.left), -1)}


@pytest.mark.parametrize(
    "problem",
    [
        Chores(),
        Spiders(),
        Spiders(3, 3, 1, 1, [(1, 1)]),
        Foraging(),
        Foraging(5, 5, 1, 1),
        Repair(),
        Unfolded(Foraging(horizon=3)),
    ],
    ids=type,
)
def test_sound_problems_pass(problem):
    assert approx_mapi.check(problem) is None


@pytest.mark.parametrize(
    ("members", "named"),
    [
        ({"control_counts": 3}, "control_counts"),
        ({"discount": 1.5}, "discount"),
        ({"horizon": 5}, "field 'stage'"),
        ({"initial": lambda self, batch: torch.ones(batch)}, "NamedTuple"),
        ({"initial": lambda self, batch: Work(torch.ones(4))}, r"initial \(field left\) has shape"),
        ({"initial": lambda self, batch: Work(torch.tensor(np.random.rand(batch)))}, "cannot seed"),
        (stepping(lambda new, cost, old: (new, cost[:, None])), r"the cost\) has shape"),
        (stepping(lambda new, cost, old: (new, cost.long())), r"the cost\) has dtype"),
        (stepping(lambda new, cost, old: (Work(new.left.float()), cost)), r"field left\) has dtype"),
        (stepping(lambda new, cost, old: (Work(old.left.copy_(new.left)), cost)), "step changes its input"),
        (stepping(lambda new, cost, old: (new, cost * torch.rand(len(cost)))), "own randomness"),
        (stepping(lambda new, cost, old: (new, cost * random.choice([1, 2]) * random.random())), "own randomness"),
        (stepping(lambda new, cost, old: (new, cost * old.left.sum())), "rows of a batch affect each other in step"),
        (stepping(lambda new, cost, old: (new, cost + 1)), "do not absorb"),
        (stepping(lambda new, cost, old: (Work(new.left + (old.left == 0)), cost)), "do not absorb"),
        (stepping(lambda new, cost, old: (new, cost.where(old.left != 2, torch.nan))), r"the cost\) holds NaN"),
        (stepping(lambda new, cost, old: new.missing), r"step raised AttributeError.*test_check.py, line"),
        (
            {"allowed": lambda self, state: Problem.allowed(self, state) & (state.left != 3)[:, None, None]},
            "no allowed",
        ),
        ({"features": lambda self, state: state.left}, "features must be"),
        ({"features": lambda self, state: state.left[:, None] / state.left.max()}, "affect each other in features"),
        (always(2, 0), "breaks the mask: agent 0 takes control 2"),
        (always(0, 0), "never end"),
        ({"terminal": Problem.terminal}, "never end"),
    ],
)
def test_each_fault_is_named(members, named):
    with pytest.raises(MapiError, match=named):
        approx_mapi.check(type("Broken", (Chores,), members)())


def test_a_problem_may_be_a_frozen_dataclass():
    assert approx_mapi.check(dataclass(frozen=True)(type("Frozen", (Chores,), {}))()) is None


def test_without_a_base_policy_it_learns_from_random_controls(tmp_path):
    approx_mapi.train(
        Chores(), tmp_path, iterations=2, quiet=True, evaluation={"states": 2000}, improvement={"states": 1000}
    )
    policy = approx_mapi.load(tmp_path / "best.ckpt", trust=True)
    assert policy.act(policy.problem.state_from(left=[3, 6])).tolist() == [[1, 2], [1, 2]]
