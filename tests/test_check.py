import random
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import MapiError, Problem, Simulator, Things, Unfolded
from approx_mapi.problems import Foraging, Repair, Spiders
from approx_mapi.runtime import clock
from examples.linear_quadratic import Rooms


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


def showing(kind):
    return {"things": lambda self, state: {"work": kind(state.left)}}


def pair(left):
    return torch.stack([left, left - 1], 1)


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
    assert str(approx_mapi.check(problem)).startswith("No fault found.")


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
        ({"maximize": "yes"}, "maximize must be True or False"),
        ({"average": True, "horizon": 3}, "cannot go with a horizon"),
        ({"feasible": lambda self, state, controls: controls > 0}, "feasible has shape"),
        ({"feasible": lambda self, state, controls: (state.left >= 0) & (len(controls) > 1)}, "each other in feasible"),
        (showing(lambda left: Things(at=left[:, None] / 7)), r"work.at\) must be coordinates"),
        (showing(lambda left: Things(agents=True, left=left[:, None])), "need 2 rows"),
        (showing(lambda left: Things(size=3)), r"work.size\) must have the batch"),
        (showing(lambda left: Things(at=pair(left), left=left[:, None])), "at has 2, left has 1"),
        (showing(lambda left: Things(present=pair(left))), r"work.present\) has dtype"),
        (showing(lambda left: Things(present=pair(left) > 0, rate=1 / (pair(left) - 1))), r"work.rate\) holds NaN"),
        (showing(lambda left: Things(share=left / left.sum())), "each other in things"),
        ({"things": lambda self, state: [state.left]}, "dict of Things"),
        ({"things": lambda self, s: dict.fromkeys("ab", Things(at=pair(s.left), agents=True))}, "a and b as agents"),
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


@pytest.mark.parametrize(
    "members",
    [
        stepping(lambda new, cost, old: (new, cost.long())),
        {"control_counts": np.array([2, 3]), "noise_size": np.int64(1), "maximize": True},
        {"terminal": Problem.terminal, "average": True},
        showing(lambda left: Things(at=pair(left), present=pair(left) > 0, agents=True, rate=1 / pair(left))),
        showing(lambda left: Things(left=left)),
    ],
)
def test_what_the_contract_permits_passes(members):
    assert str(approx_mapi.check(type("Sound", (Chores,), members)())).startswith("No fault found.")


class Rationed(Chores):
    def feasible(self, state, controls):
        return controls.sum(1) == 1

    def step(self, state, controls, noise):
        assert self.feasible(state, controls).all()
        return super().step(state, controls, noise)


def test_no_infeasible_control_reaches_step():
    class Greedy(Rationed):
        def base_policy(self, state):
            return torch.stack([state.left != 3, state.left % 3 == 0], 1).long()

    assert str(approx_mapi.check(Rationed())).startswith("No fault found.")
    with pytest.raises(MapiError, match=r"base_policy breaks the constraint.*\[1, 1\]"):
        approx_mapi.check(Greedy())


def test_real_controls_of_the_base_policy_keep_to_their_ranges():
    assert str(approx_mapi.check(Rooms())).startswith("No fault found.")
    with pytest.raises(MapiError, match="base_policy breaks control_ranges"):
        approx_mapi.check(type("Bold", (Rooms,), {"base_policy": lambda self, state: -9 * state.error})())


class ArrayChores(Problem):
    control_counts, discount = (2,), 0.9

    def initial(self, batch):
        return Work(np.random.randint(9, size=batch))

    def step(self, state, controls, noise):
        return Work(state.left + controls[:, 0]), state.left


class Pile(Simulator):
    control_counts, discount, workers = (2, 2), 0.9, 1

    def initial(self, rng):
        return {"jobs": [{"size": random.random()}]}

    def step(self, state, controls, rng):
        state["jobs"] = [*state["jobs"][sum(controls) :], {"size": rng.random()}]
        return state, len(state["jobs"])

    def feasible(self, state, controls):
        return sum(controls) <= 1

    def things(self, state):
        return {"jobs": Things(size=[job["size"] for job in state["jobs"]])}


@pytest.mark.parametrize(
    ("kind", "members", "cure"),
    [
        (ArrayChores, {"initial": lambda self, batch: Work(np.random.default_rng().random(batch))}, "np.random's"),
        (ArrayChores, {"step": lambda self, s, u, w: (Work(np.add(s.left, 1, out=s.left)), s.left)}, r"\.copy\(\)"),
        (ArrayChores, {"step": lambda self, s, u, w: (s, s.left - s.left.mean())}, "its axis"),
        (Pile, {"step": lambda self, state, u, rng: (state, np.random.default_rng().random())}, "rng"),
        (Pile, {"base_policy": lambda self, state: [1, 1]}, "breaks the constraint"),
    ],
)
def test_the_cure_fits_the_kind_of_problem(kind, members, cure):
    assert str(approx_mapi.check(kind())).startswith("No fault found.")
    with pytest.raises(MapiError, match=cure):
        approx_mapi.check(type("Broken", (kind,), members)())


def test_a_slow_problem_starts_with_few_states_and_stops_at_a_deadline():
    batches = []

    class Slow(Chores):
        def step(self, state, controls, noise):
            batches.append(len(controls))
            time.sleep(0.6)
            return super().step(state, controls, noise)

    with pytest.raises(clock.OutOfTime), clock.deadline(0.5):
        approx_mapi.check(Slow())
    assert batches == [3]


def test_a_problem_may_be_a_frozen_dataclass():
    assert str(approx_mapi.check(dataclass(frozen=True)(type("Frozen", (Chores,), {}))())).startswith("No fault found.")


def test_without_a_base_policy_it_learns_from_random_controls(tmp_path):
    with pytest.warns(UserWarning, match="starts from random controls"):
        approx_mapi.train(
            Chores(), tmp_path, iterations=2, quiet=True, evaluation={"states": 2000}, improvement={"states": 1000}
        )
    policy = approx_mapi.load(tmp_path / "best.ckpt", trust=True)
    assert policy.act(policy.problem.state_from(left=[3, 6])).tolist() == [[1, 2], [1, 2]]
