"""Worker processes give the same results as a single process, wherever the simulator is defined."""

import os
import random
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import approx_mapi
from approx_mapi import Batched, MapiError, Simulator
from approx_mapi.adapters.simulators import dispatch
from approx_mapi.contract.adapter import reader_of
from approx_mapi.runtime import clock, noise
from examples import workshop


@pytest.fixture(autouse=True)
def send_everything(monkeypatch):
    monkeypatch.setattr(dispatch, "_TRIP_SECONDS", -1.0)


class Probe(Simulator):
    control_counts, discount, workers = (1,), 0.5, 2

    def __init__(self, cost):
        self.cost = cost

    def initial(self, rng):
        return {}

    def step(self, state, controls, rng):
        rng.random()
        return state, self.cost()


def costs(problem, count=12):
    return problem.step(problem.initial(count), torch.zeros(count, 1).long(), torch.rand(count, 2))[1].tolist()


def played(simulator, count):
    simulator.workers = count
    problem = Batched(simulator)
    with noise.seeded(0):
        state, total = problem.initial(30), 0
        for _ in range(12):
            state, cost = problem.step(state, problem.base_policy(state), torch.rand(30, 2))
            total = total + cost
    return total.tolist(), {name: leaf.tolist() for name, leaf in reader_of(problem).leaves(state).items()}


def test_workers_give_the_same_states_and_see_a_changed_module(monkeypatch):
    first = played(workshop.Workshop(), 2)
    assert first == played(workshop.Workshop(), 1)
    monkeypatch.setattr(workshop, "RETOOLING", 0)
    assert first != played(workshop.Workshop(), 2) == played(workshop.Workshop(), 1)


def test_workers_do_the_work_without_torch_and_see_a_changed_simulator(monkeypatch):
    monkeypatch.setattr(dispatch, "_POOLS", {})  # workers left by other tests may have imported torch
    parent, probe = os.getpid(), Probe(lambda: 0)
    problem = Batched(probe)
    assert costs(problem) == costs(problem) == [0] * 12
    probe.cost = lambda: (os.getpid() != parent) + 2 * ("torch" in sys.modules)
    assert costs(problem) == [1] * 12


def test_a_class_first_met_in_a_worker_comes_back():
    class Late(Probe):
        def step(self, state, controls, rng):
            class Mark:
                value = 3

            return {"mark": Mark()}, state["mark"].value if state else rng.random()

    problem, controls = Batched(Late(None)), torch.zeros(12, 1).long()
    state, _ = problem.step(problem.initial(12), controls, torch.rand(12, 2))
    problem.simulator.workers = 1
    assert problem.step(state, controls, torch.rand(12, 2))[1].tolist() == [3] * 12


@pytest.mark.parametrize("seconds", [0, 1e-6, 1e-3, 5])
@pytest.mark.parametrize(("count", "workers"), [(2, 2), (7, 3), (5000, 2), (5000, 16)])
def test_pieces_hold_each_row_once_and_shrink(count, seconds, workers):
    pieces = [range(count)[rows] for rows in dispatch._pieces(count, seconds, workers)]
    sizes = [len(piece) for piece in pieces]
    assert [row for piece in pieces for row in piece] == list(range(count)) and len(pieces) >= workers
    assert sizes == sorted(sizes, reverse=True) and (sizes[0] - 1) * seconds <= dispatch._PIECE_SECONDS


def test_cheap_work_stays_here(monkeypatch):
    monkeypatch.setattr(dispatch, "_TRIP_SECONDS", 0.1)
    parent = os.getpid()
    assert costs(Batched(Probe(lambda: os.getpid() != parent)), 100) == [0] * 100


def test_a_simulator_that_cannot_be_sent_runs_here():
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="runs in one process"):
        assert costs(Batched(Probe(lambda: 1 + lock.locked()))) == [1] * 12


def test_a_fault_in_a_worker_is_named_and_a_deadline_holds():
    problem = Batched(probe := Probe(lambda: 0))
    costs(problem)
    probe.cost = lambda: 1 / 0
    with pytest.raises(MapiError, match=r"ZeroDivisionError.*test_workers"):
        costs(problem)
    problem, began = Batched(Probe(lambda: time.sleep(0.02) or random.random())), time.perf_counter()
    with pytest.raises(clock.OutOfTime), clock.deadline(1):
        costs(problem, 2000)
    assert time.perf_counter() - began < 5


SCRIPT = """
import enum, functools, os, random, torch, approx_mapi

class Side(enum.Enum):
    HEADS, TAILS = 0, 1

class Coin:
    side = Side.HEADS

@functools.cache
def price(side):
    return side is Side.TAILS

class Tosses(approx_mapi.Simulator):
    control_counts, horizon, parent, dies = (1,), 4, os.getpid(), False

    def initial(self, rng):
        return [Coin()]

    def step(self, coins, controls, rng):
        if self.dies and os.getpid() != self.parent:
            os._exit(1)
        coins[0].side = random.choice(list(Side))
        return coins, price(coins[0].side)

def cost(workers):
    Tosses.workers = workers
    problem = approx_mapi.Batched(Tosses())
    return approx_mapi.evaluate(problem, {"base": problem.base_policy}, 1000)["base"]["cost"]

assert cost(2) == cost(1)
Tosses.dies = True
cost(2)
"""


@pytest.mark.slow
def test_a_script_without_a_main_guard_works_and_a_dead_worker_ends_it(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(approx_mapi.__file__).parent.parent)}
    command = [sys.executable, "-W", "error::UserWarning", "script.py"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
    assert "MapiError: a worker process of the simulator died" in result.stderr


@pytest.mark.parametrize("draw", [random.random, random.gauss, np.random.normal, stats.norm().rvs], ids=range(4))
def test_workers_seed_the_generator_that_an_imported_function_holds(draw):
    problem, noise = Batched(Probe(draw)), torch.rand(6, 2).repeat(2, 1)
    drawn = problem.step(problem.initial(12), torch.zeros(12, 1).long(), noise)[1]
    assert torch.equal(drawn[:6], drawn[6:]) and len(drawn.unique()) == 6


def test_noise_that_is_not_common_in_workers_keeps_the_work_here():
    parent = os.getpid()
    with pytest.warns(UserWarning, match="noise cannot be seeded there"):
        assert costs(Batched(Probe(lambda: (os.getpid() != parent) * random.SystemRandom().random()))) == [0] * 12
