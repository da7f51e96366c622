"""A user's policies, threads, dtypes, launchers and libraries must not silently change a result."""

import dataclasses
import os
import subprocess
import sys
import threading
import warnings
from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats

import approx_mapi
from approx_mapi import FiniteHorizon, MapiError, Problem, evaluate, render
from approx_mapi.analysis.evaluation import play, results_of
from approx_mapi.config.settings import Settings
from approx_mapi.contract import dtypes
from approx_mapi.contract.states import take
from approx_mapi.learning.distributed import DistributedRanks, is_distributed, is_leader
from approx_mapi.runtime import hardware, noise, seeding
from approx_mapi.runtime.copies import altered
from approx_mapi.runtime.intervals import interval
from approx_mapi.simulation import compiling
from approx_mapi.simulation.episodes import chunk_size
from tests.support import ROOT, TINIEST


class Stock(NamedTuple):
    level: torch.Tensor


class Shop(Problem):
    control_counts, noise_size, discount = (2, 3), 2, 0.1

    def initial(self, batch):
        return Stock(torch.rand(batch, 2))

    def step(self, state, controls, noise):
        return Stock(noise), (state.level * (1 + controls)).sum(1)

    def base_policy(self, state):
        return torch.ones(len(state.level), 2, dtype=torch.long)


def shop(**members):
    return type("Changed", (Shop,), members)()


def always(*controls):
    return lambda state: torch.tensor(controls).expand(len(state.level), -1)


def cost(problem, seed=0):
    return evaluate(problem, {"base": problem.base_policy}, 16, seed)["base"]["cost"]


@pytest.mark.parametrize(
    ("problem", "policy", "complaint"),
    [
        (Shop(), always(2, 0), "mine breaks the mask: agent 0 takes control 2"),
        (Shop(), always(0, -1), "agent 1 takes control -1"),
        (Shop(), always(0.5, 0), "control 0.5"),
        (Shop(), always(0), r"\[batch, agents\]"),
        (Shop(), lambda state: None, "got NoneType"),
        (shop(feasible=lambda self, state, u: u.sum(1) < 3), always(1, 2), r"feasible refuses its controls \[1, 2\]"),
        (shop(control_ranges=[(0, 1)] * 2), always(0.5, 1.01), "control_ranges: agent 1"),
        (shop(control_ranges=[(0, 1)] * 2), always(torch.nan, 1), "control nan"),
        (shop(base_policy=lambda self, state: always(2, 2)(state)), always(0, 0), "base_policy breaks"),
        (shop(discount=1), always(0, 0), "never end"),
        (shop(average=True, horizon=3), always(0, 0), "cannot go with a horizon"),
        (shop(step=lambda self, state, u, noise: (state, noise[:, :1])), always(0, 0), r"the cost\) has shape"),
        (shop(step=lambda self, state, u, noise: (state, noise.sum())), always(0, 0), r"the cost\) has shape"),
        (shop(step=lambda self, state, u, w: (Stock(w[:, 0]), w[:, 0])), always(0, 0), "field level"),
        (shop(terminal=lambda self, state: state.level > 2), always(0, 0), "terminal has shape"),
        (Shop, always(0, 0), "pass an instance"),
    ],
)
def test_evaluate_refuses_what_would_give_a_wrong_figure(problem, policy, complaint):
    with pytest.raises(MapiError, match=complaint):
        evaluate(problem, {"mine": policy}, 8)


def test_numpy_integers_are_the_ints_that_they_equal():
    problem = shop(control_counts=np.array([2, 3]), noise_size=np.int32(2))
    assert cost(problem, np.int64(1)) == cost(Shop(), 1) != cost(Shop(), 2)
    assert Settings.parse({"seed": np.uint8(3), "horizon": np.int64(4)}) == Settings.parse({"seed": 3, "horizon": 4})


def draws():
    with noise.seeded("outer"):
        first = torch.rand(3)
        with noise.seeded("inner"):
            gamma = torch.distributions.Gamma(first + 1, 1).sample()
        rest = [torch.randperm(5), torch.randn_like(first), first.multinomial(2), torch.empty(2).exponential_()]
        rest += [torch.nn.Linear(2, 1).weight[0].detach(), torch.distributions.Dirichlet(gamma).sample()]
        return torch.cat([first, gamma, *rest, torch.poisson(9 * first), torch.randint(9, (3,))])


def test_a_thread_that_draws_all_the_time_changes_no_seeded_result():
    problem, over = shop(base_policy=Problem.base_policy), threading.Event()
    alone = draws(), cost(problem)

    def meddle():
        while not over.wait(1e-5):
            torch.rand(1)

    threading.Thread(target=meddle, daemon=True).start()
    try:
        assert all(torch.equal(draws(), alone[0]) and cost(problem) == alone[1] for _ in range(5))
    finally:
        over.set()


def test_every_gpu_is_seeded_once_cuda_has_started(monkeypatch):
    gpus = (torch.Generator(), torch.Generator())
    before = gpus[1].get_state()
    monkeypatch.setattr(threading, "enumerate", list)
    monkeypatch.setattr(torch.cuda, "default_generators", gpus)
    with noise.seeded(1):
        assert gpus[0].initial_seed() == gpus[1].initial_seed() == torch.initial_seed()
    assert torch.equal(gpus[1].get_state(), before)


def test_intervals_are_students():
    samples = torch.tensor([1.0, 4, 2, 8, 5])
    assert 4 + interval(samples) == pytest.approx(
        stats.ttest_1samp(samples.double().numpy(), 0).confidence_interval()[1]
    )


@pytest.mark.parametrize("exact_base", [None, 2.0])
def test_the_interval_of_the_gap_closed_covers_it(exact_base):
    """One stage costs 2 under the base policy, 1.5 under the other and 1 at best."""
    problem = FiniteHorizon(Shop(), 1)
    played = {
        name: play(problem, policy, slice(0, 50_000), 0, 1)
        for name, policy in {"base": always(1, 1), "half": always(0, 1)}.items()
    }
    covered = []
    for rows in torch.arange(50_000).view(-1, 100):
        some = {name: [episodes._replace(outcome=take(episodes.outcome, rows))] for name, episodes in played.items()}
        half = results_of(problem, some, 1.0, exact_base)["half"]
        covered.append(abs(half["gap_closed"] - 0.5) < half["gap_closed_ci95"])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.fixture
def doubles():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def test_a_problem_keeps_the_default_dtype_that_it_was_written_for(doubles):
    weights = torch.ones(2)
    problem = shop(step=lambda self, state, u, noise: (state, noise @ weights + torch.ones(2) @ weights))
    outside = cost(problem)
    with torch.inference_mode(), dtypes.standard_torch() as dtype:
        assert torch.ones(1, requires_grad=True).square().grad_fn and torch.ones(1).dtype == torch.float32
        assert cost(dtypes.running_in(dtype, problem)) == outside == pytest.approx(3 / 0.9, abs=0.3)
    assert torch.get_default_dtype() == torch.float64


def test_tensors_move_wherever_a_problem_keeps_them():
    @dataclasses.dataclass(frozen=True, slots=True)
    class Keeper(Shop):
        field: torch.Tensor
        shared = torch.ones(1)
        nested = ([torch.ones(1)], {"key": Stock(torch.ones(1))})
        module = torch.nn.Linear(1, 1)
        names = ("a", ["b"])

    def devices(keeper):
        return {
            t.device.type
            for t in (
                keeper.field,
                keeper.shared,
                keeper.nested[0][0],
                keeper.nested[1]["key"].level,
                keeper.module.bias,
            )
        }

    problem = Keeper(torch.ones(1))
    assert (devices(problem.to("meta")), devices(problem)) == ({"meta"}, {"cpu"})
    assert problem.to("meta").names is problem.names


def test_a_problem_holds_nothing_of_the_engines_but_its_device():
    problem = Shop()
    small = problem.to("cpu", 1)
    assert cost(problem) == cost(small)
    assert chunk_size(altered(small, discount=0.5).to("cpu")) == chunk_size(problem) // 256
    assert (vars(problem), set(vars(small))) == ({}, {"device"})


def test_a_problem_may_use_the_engines_words_for_its_own_data():
    problem = Shop()
    problem.memory_mb, problem.compiler = "of each server", "gcc"
    assert cost(problem.to("cpu", 1)) == cost(Shop()) and problem.to("cpu", 1).memory_mb == "of each server"


def test_a_copy_can_change_what_was_a_property():
    problem = shop(discount=property(lambda self: 0.5))
    assert (altered(problem, discount=0.9).discount, problem.discount) == (0.9, 0.5)


def test_mps_is_refused_with_the_reason():
    with pytest.raises(MapiError, match="float64"):
        hardware.resolve_device("mps")


def test_a_torch_without_its_private_functions_runs_eagerly(monkeypatch):
    monkeypatch.setattr(compiling, "_OPTIONS", {"an.option.that.is.gone": 1})
    monkeypatch.delattr(torch.cpu, "get_capabilities")
    problem = Shop()
    with pytest.warns(UserWarning, match="without torch.compile"):
        assert compiling.compiled(problem) is problem
    assert not hardware.has_fast_bf16(torch.device("cpu"))


def test_drawing_tensors_causes_no_warning(tmp_path):
    problem = shop(draw=lambda self, state, axes: axes.imshow(state.level.unsqueeze(0)))
    with warnings.catch_warnings(action="error"):
        render(problem, {"base": problem.base_policy}, tmp_path / "a.gif", stages=np.int64(1))
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF")


@pytest.mark.parametrize(
    "shell",
    [{"SLURM_JOB_NAME": "bash"}, {"SLURM_STEP_ID": "4294967290"}, {"SLURM_PTY_PORT": "1"}],
    ids=str,
)
def test_a_shell_in_a_slurm_allocation_is_one_process(shell, monkeypatch):
    job = {"SLURM_NTASKS": "4", "SLURM_NNODES": "1", "SLURM_STEP_ID": "0", "SLURM_PROCID": "1", "SLURM_JOB_NAME": "a"}
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    assert not is_leader() and is_distributed(Settings())
    for name, value in (shell | {"SLURM_PROCID": "0"}).items():
        monkeypatch.setenv(name, value)
    assert is_leader() and not is_distributed(Settings())


@pytest.mark.parametrize(("fault", "said"), [("Connection closed by peer", "has died"), ("out of memory", "of memory")])
def test_only_a_lost_connection_is_called_a_death(fault, said, monkeypatch):
    def fail(_):
        raise RuntimeError(fault)

    monkeypatch.setattr(torch.distributed, "all_reduce", fail)
    with pytest.raises(MapiError, match=said):
        DistributedRanks._sum(SimpleNamespace(device="cpu"), torch.ones(1))


TWO_RANKS = """
import pathlib, sys, time, torch
from approx_mapi.config.settings import Settings
from approx_mapi.learning.distributed import DistributedRanks

ranks, folder = DistributedRanks(Settings(devices=2, device="cpu")), pathlib.Path(sys.argv[1])
own = torch.tensor([ranks.rank + 1.0])
seen = [float(ranks.mean(own)), float(own), float(ranks.broadcast({"own": own})["own"]), ranks.gathered(ranks.rank)]
time.sleep(0.3 * (1 - ranks.rank))
(folder / f"{ranks.rank}.txt").write_text(str(seen))
ranks.barrier()
assert len(list(folder.glob("*.txt"))) == 2
ranks.barrier()
"""


@pytest.mark.slow
def test_two_ranks_exchange_values_and_wait_for_each_other(tmp_path):
    (tmp_path / "job.py").write_text(TWO_RANKS)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, tmp_path / "job.py", tmp_path], env=environment, check=True, timeout=200)
    assert (tmp_path / "0.txt").read_text() == "[1.5, 1.0, 1.0, [0, 1]]"
    assert (tmp_path / "1.txt").read_text() == "[1.5, 2.0, 1.0, []]"


def test_an_idle_thread_leaves_most_of_a_runs_operations_as_fast_as_they_are(tmp_path, monkeypatch):
    class Counting(seeding.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            counts["all"] += 1
            return function(*args, **kwargs or {})

    def redirected(*arguments):
        counts["redirected"] += 1
        return redirect(*arguments)

    counts, over, redirect = Counter(), threading.Event(), seeding._Redirect.__torch_function__
    monkeypatch.setattr(seeding._Redirect, "__torch_function__", redirected)
    threading.Thread(target=over.wait, daemon=True).start()
    try:
        with Counting():
            approx_mapi.train("spiders-small", tmp_path, **TINIEST | {"rounds": 2})
    finally:
        over.set()
    assert 0 < counts["redirected"] < counts["all"] / 2
