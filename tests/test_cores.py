"""Multi-process training: workers share the work, resume reproducibly, and train only on the user's exact problem."""

import gc
import math
import os
import threading
import time
from typing import NamedTuple

import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.config.settings import Settings
from approx_mapi.learning.ranks import Ranks
from approx_mapi.problems import Spiders
from approx_mapi.runtime.hardware import container_bytes
from approx_mapi.runtime.memory import young_garbage_only
from approx_mapi.training import cores, run
from approx_mapi.training.budget import Budget
from tests.support import same_weights

SHARED = {
    "workers": 2,
    "quiet": True,
    "rounds": 2,
    "improvement": {"states": 512},
    "evaluation": {"states": 1024},
    "scoring": {"episodes": 64, "final_episodes": 400},
}


class Coin(NamedTuple):
    side: torch.Tensor


class Calling(approx_mapi.Problem):
    """Call the side that a coin shows. A wrong call costs `price()`."""

    control_counts, noise_size, discount = (2,), 1, 0.5

    def __init__(self, price=lambda: 1.0):
        self.price = price

    def initial(self, batch):
        return Coin(torch.randint(2, (batch,)))

    def step(self, state, controls, noise):
        return Coin((noise[:, 0] < 0.5).long()), self.price() * (controls[:, 0] != state.side)

    def base_policy(self, state):
        return torch.zeros_like(state.side)[:, None]


@pytest.mark.slow
def test_two_workers_learn_from_different_states_and_resume_bit_for_bit(tmp_path):
    problem, seen = Spiders(5, 5, 2, 2), []
    summary = approx_mapi.train(problem, tmp_path / "whole", iterations=4, on_iteration=seen.append, **SHARED)
    assert summary["processes"] == 2 and summary["beats_base"]
    spiders = seen[-1].dataset.states.spiders
    assert len(spiders) == seen[-1].metrics["states/improved"] == 512 and not torch.equal(*spiders.chunk(2))
    approx_mapi.train(problem, tmp_path / "parts", iterations=2, **SHARED)
    approx_mapi.resume(tmp_path / "parts", iterations=4, quiet=True)
    assert same_weights(tmp_path / "whole" / "last.ckpt", tmp_path / "parts" / "last.ckpt")
    assert approx_mapi.resume(tmp_path / "parts", iterations=5, workers=1, quiet=True)["processes"] == 1


def test_workers_share_a_run_until_the_callback_changes_the_problem(tmp_path):
    problem, waits = Calling(), []

    def note(iteration):
        waits.append("ranks/waiting" in iteration.metrics)
        if iteration.number == 2:
            problem.prices[0] = 2.0

    problem.prices = prices = [1.0]
    problem.price = lambda: prices[0]
    with pytest.warns(UserWarning, match="on_iteration has changed the problem"):
        summary = approx_mapi.train(problem, tmp_path, iterations=3, on_iteration=note, **SHARED)
    assert waits == [True, True, False] and summary["policies"]["network"]["cost"] == 0


def test_a_problem_that_cannot_be_sent_trains_here(tmp_path):
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be sent"):
        summary = approx_mapi.train(Calling(lambda: 1.0 + lock.locked()), tmp_path, iterations=2, **SHARED)
    assert summary["processes"] == 1 and summary["beats_base"]


def test_a_problem_that_is_another_in_a_worker_trains_here(tmp_path):
    parent = os.getpid()

    class Shifted(Calling):
        def step(self, state, controls, noise):
            following, cost = super().step(state, controls, noise)
            return following, cost + (os.getpid() != parent)

    with pytest.warns(UserWarning, match="behaves differently"):
        assert approx_mapi.train(Shifted(), tmp_path, iterations=1, **SHARED)["processes"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "message"), [(lambda: os._exit(1), "has died"), (lambda: 1 / 0, "ZeroDivision")])
def test_a_fault_in_a_worker_ends_the_run(fault, message, tmp_path):
    parent = os.getpid()

    class Fragile(approx_mapi.Simulator):
        control_counts, discount = (2,), 0.5

        def base_policy(self, state):
            return [1]

        def initial(self, rng):
            return [0.0]

        def step(self, state, controls, rng):
            if os.getpid() != parent and (tmp_path / "last.ckpt").exists():
                fault()
            return [rng.random()], state[0] * controls[0]

    with pytest.raises(MapiError, match=message):
        approx_mapi.train(Fragile(), tmp_path, iterations=3, **SHARED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the problem has no base_policy")
def test_workers_play_episodes_of_an_environment(tmp_path):
    summary = approx_mapi.train(approx_mapi.Environment("CartPole-v1"), tmp_path, minutes=0.4, workers=2, quiet=True)
    assert summary["processes"] == 2 and summary["policies"]["network"]["reward"] > 150


@pytest.mark.parametrize(
    ("settings", "wanted", "count"),
    [
        ({}, None, 4),
        ({}, 3, 3),
        ({"minutes": 0.1}, None, 1),
        ({"improvement": {"states": 64}, "rounds": 2}, None, 2),
        ({"fitting": {"value_batch": 32}}, 8, 1),
    ],
)
def test_a_run_gets_the_processes_that_it_can_use(settings, wanted, count, monkeypatch):
    monkeypatch.setattr(cores, "memory_bytes", lambda device: 2**36)
    assert cores.worker_count(Settings.parse(settings), wanted, 4) == count
    monkeypatch.setattr(cores, "memory_bytes", lambda device: 2**31)
    assert cores.worker_count(Settings.parse(settings), None, 4) == 1


class Beside(Ranks):
    """A fake rank 0 of two. The other rank contributes `theirs` to every sum."""

    def __init__(self, theirs):
        super().__init__(Settings(device="cpu"))
        self.size, self.theirs = 2, torch.tensor(theirs)

    def _sum(self, values):
        return values + self.theirs


def test_the_ranks_mean_arrives_only_when_it_is_asked_for():
    weights = torch.tensor([4.0])
    take_over = Beside([10.0]).average_in_place_later([weights])
    assert weights.tolist() == [4]
    take_over()
    assert weights.tolist() == [7]


def test_the_iterations_of_a_timed_run_start_short_and_grow(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def rounds(budget, is_first):
        return sum(now.append(now.pop() + 1) is None for _ in budget.annealing(10, is_first))

    timed = Budget(Settings(minutes=10))
    lengths = [rounds(timed, number == 0) for number in range(12)]
    assert lengths[0] < 5 and lengths == sorted(lengths) and lengths[-1] == 10
    assert rounds(Budget(Settings(iterations=2)), True) == 10
    slowly_scored = Budget(Settings(minutes=10))
    slowly_scored.scoring_seconds = 1.1
    assert rounds(slowly_scored, False) > lengths[1]


def test_rounds_that_are_decided_ahead_have_the_same_rates_and_end(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def rates(ahead):
        now[0], iterations = 0.0, []
        budget, ranks = Budget(Settings(minutes=1)), Ranks(Settings(device="cpu"))
        while not budget.is_spent:
            is_early = ahead and bool(iterations)
            lr_factors = run._from_rank_0(ranks, budget.annealing(10, not iterations, is_early), is_early)
            iterations.append([now.append(now.pop() + 1) or factor for factor in lr_factors])
        return iterations

    assert rates(ahead=True) == rates(ahead=False) and 50 < now[0] <= 60


def test_a_run_leaves_the_garbage_collector_as_it_was():
    with young_garbage_only():
        frozen = gc.get_freeze_count()
        with young_garbage_only():
            pass
        assert frozen > 0 and gc.get_freeze_count() > 0
    assert gc.get_freeze_count() == 0


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max", "memory.max": "9000"}, 5000),
        ("4:memory:/docker/a\n3:cpu:/", {"memory/memory.limit_in_bytes": "7000\n"}, 7000),
    ],
)
def test_memory_is_the_containers(groups, files, limit, tmp_path):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{path}": content for path, content in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_bytes(tmp_path) == limit
