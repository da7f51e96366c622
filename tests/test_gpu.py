"""Every kind of problem works on a GPU: a real one if there is one, and otherwise the mock in `stand_in.py`."""

import random
import subprocess
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import torch
from gymnasium import spaces

import approx_mapi
from approx_mapi import Environment, MapiError, Rollout, Unfolded
from approx_mapi.adapters.conversion import as_problem
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import overridden, read_settings
from approx_mapi.gymnasium import GymSimulator
from approx_mapi.learning.learner import Learner
from approx_mapi.learning.ranks import Ranks
from approx_mapi.problems import Foraging, Queues, Repair, Spiders, Structure
from approx_mapi.simulation.episodes import chunk_size
from approx_mapi.simulation.placement import device_for
from approx_mapi.training.budget import Budget
from approx_mapi.training.preparation import prepare
from examples.drones import Drones
from examples.linear_quadratic import Rooms
from examples.patrol import Patrol
from examples.wildfire import Wildfire
from examples.workshop import Workshop
from tests.stand_in import standing_in
from tests.support import ROOT, TINIEST, TINY, slow_but
from tests.toy_environments import Choir, Corridor, Echo

pytestmark = pytest.mark.filterwarnings("ignore:the problem has no base_policy")

HAS_GPU = torch.cuda.is_available()
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
BRIEF = TINIEST | {"workers": 1, "fitting.policy_batch": 16, "fitting.value_batch": 64}


class Tills(approx_mapi.Simulator):
    control_counts, discount = (3, 3), 0.5

    def initial(self, rng):
        return {"cashiers": [0, 1], "queues": [random.randint(0, 5) for _ in range(3)]}

    def step(self, shop, controls, rng):
        for now, wanted in zip(shop["cashiers"], controls, strict=True):
            if now == wanted and shop["queues"][now]:
                shop["queues"][now] -= 1
        queues = [length + (random.random() < 0.4) for length in shop["queues"]]
        return {"cashiers": controls, "queues": queues}, sum(queues)

    def base_policy(self, shop):
        return sorted(range(3), key=lambda till: -shop["queues"][till])[:2]


class UncopyableTills(Tills):
    def initial(self, rng):
        return super().initial(rng) | {"days": (day for day in range(9))}


class Wear(NamedTuple):
    level: torch.Tensor  # [batch, machines]


class Machines(approx_mapi.Problem):
    """One machine has 3 levels of wear and the other 6, so swapping them can put an index out of range."""

    control_counts, noise_size, discount = (2, 2), 2, 0.5
    small, large, worst = torch.arange(3.0), torch.arange(6.0), torch.tensor([2, 5])

    def __init__(self):
        self.impossible_on = set()

    def initial(self, batch):
        return Wear((torch.rand(batch, 2) * (self.worst + 1)).long())

    def step(self, state, controls, noise):
        if (state.level > self.worst).any():
            self.impossible_on.add(state.level.device.type)
            raise IndexError("a level is out of range")
        cost = self.small[state.level[:, 0]] + self.large[state.level[:, 1]] + 2 * controls.sum(1)
        return Wear((state.level * (1 - controls) + (noise < 0.5)).minimum(self.worst)), cost

    def base_policy(self, state):
        return (state.level == self.worst).long()


class OneRepairAtATime(Machines):
    def feasible(self, state, controls):
        return controls.sum(1) <= 1

    def base_policy(self, state):
        worn = super().base_policy(state)
        return worn * (worn.cumsum(1) == 1)


class MachinesInNumPy(approx_mapi.Problem):
    control_counts, noise_size, discount = (2, 2), 2, 0.5

    def initial(self, batch):
        return Wear(np.random.randint(4, size=(batch, 2)))

    def step(self, state, controls, noise):
        return Wear(np.minimum(state.level * (1 - controls) + (noise < 0.5), 3)), (state.level + 2.0 * controls).sum(1)

    def base_policy(self, state):
        return (state.level == 3).astype(int)


class MachinesForTheCpu(Machines):
    def step(self, state, controls, noise):
        following, cost = super().step(state, controls, noise)
        return following, cost + torch.ones(len(cost))


WAYS_IN = {
    "own features": (lambda: Spiders(4, 4, 3, 2, [(1, 1)], 0.5), {}),
    "derived features": (lambda: Spiders(4, 4, 3, 2, [(1, 1)], 0.5), {"network.features": "derived"}),
    "sequential heads": (lambda: Foraging(6, 6, horizon=6), {"network.heads": "sequential"}),
    "a graph": (lambda: Repair(2, 2, 3, discount=0.5), {"network.features": "derived"}),
    "independent agents": (lambda: Structure(12, 10), {}),
    "a shared cost": (lambda: Structure(3, 2, campaign=True), {}),
    "a long-run average": (lambda: Queues(arrivals=[0.3, 0, 0.3]), {"evaluation.far": True}),
    "full evaluation": (Machines, {"evaluation.kind": "full", "improvement.estimator": "truncated"}),
    "learned Q-factors": (Machines, {"improvement.q_factors": "learned"}),
    "a constraint": (OneRepairAtATime, {}),
    "real controls": (Rooms, {}),
    "named things": (Drones, {}),
    "guessed nodes": (Patrol, {}),
    "a grid": (Wildfire, {}),
    "unfolded": (lambda: Unfolded(Spiders(3, 3, 2, 1, discount=0.5)), {}),
    "NumPy": (MachinesInNumPy, {}),
    "a simulator": (Tills, {}),
    "objects": (Workshop, {"horizon": 6}),
    "no copies": (UncopyableTills, {}),
    "Gymnasium": (lambda: Environment(Corridor), {}),
    "real actions": (lambda: Environment(lambda: Echo(spaces.Box(-1, 1, (2,)))), {}),
    "PettingZoo": (lambda: Environment(lambda: Choir(spaces.Discrete(3))), {}),
    "copies of an environment": (lambda: Environment(Corridor), {"improvement.q_factors": "simulated"}),
    "GymSimulator": (lambda: GymSimulator("FrozenLake-v1", 0.5), {}),
}


@pytest.mark.parametrize("way", slow_but(WAYS_IN, "Gymnasium"))
def test_a_run_trains_and_resumes_on_a_gpu_and_acts_there_as_on_a_cpu(way, gpu, tmp_path):
    make, settings = WAYS_IN[way]
    approx_mapi.train(make(), tmp_path, device="cuda", **BRIEF | settings)
    summary = approx_mapi.resume(tmp_path, problem=make(), iterations=2, quiet=True)
    assert (summary["iterations"], summary["device"]) == (2, "cuda:0")

    on_cpu, on_gpu = (approx_mapi.load(tmp_path / "last.ckpt", problem=make(), device=name) for name in ("cpu", "cuda"))
    states = on_cpu.problem.initial(32)
    assert on_gpu.problem.device.type == "cuda"
    assert torch.allclose(on_cpu.cost_to_go(states), on_gpu.cost_to_go(states), rtol=1e-3, atol=1e-3)
    assert torch.isclose(on_cpu(states), on_gpu(states), atol=1e-3).float().mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("way", ["a constraint", "derived features", "Gymnasium"])
def test_a_policy_on_a_gpu_is_evaluated_and_exported_as_on_a_cpu(way, gpu, tmp_path):
    make, settings = WAYS_IN[way]
    approx_mapi.train(problem := make(), tmp_path, device="cpu", **BRIEF | settings)
    policies = {
        name: approx_mapi.load(tmp_path / "last.ckpt", problem=problem, device=name) for name in ("cpu", "cuda")
    }
    results = approx_mapi.evaluate(problem, policies, episodes=16, quiet=True)
    assert results["cuda"]["cost"] == pytest.approx(results["cpu"]["cost"], rel=0.02)

    approx_mapi.export(policies["cuda"], tmp_path / "policy.pt2")
    program = torch.export.load(tmp_path / "policy.pt2")
    held = [*program.state_dict.values(), *program.constants.values(), *program.example_inputs[0]]
    assert {tensor.device.type for tensor in held} == {"cpu"}
    assert policies["cuda"].problem.device.type == "cuda"


def test_lookahead_on_a_gpu_decides_for_a_problem_on_the_cpu(gpu):
    problem = Machines()
    policies = {"base": problem.base_policy, "rollout": Rollout(problem.to("cuda"), truncate=4, samples=8)}
    results = approx_mapi.evaluate(problem, policies, episodes=64, quiet=True)
    assert results["rollout"]["difference"] < 0 < results["rollout"]["q_factors_per_decision"]


def test_impossible_states_are_tried_on_the_cpu_alone(gpu, tmp_path):
    approx_mapi.train(problem := Machines(), tmp_path, device="cuda", **BRIEF)
    assert problem.impossible_on == {"cpu"}


def test_a_problem_with_stray_cpu_tensors_is_refused_on_cuda_and_stays_on_the_cpu_by_default(gpu, tmp_path):
    with pytest.raises(MapiError, match=r"on cuda step raised RuntimeError.*device=self\.device"):
        approx_mapi.train(MachinesForTheCpu(), tmp_path, device="cuda", **BRIEF)
    with pytest.warns(UserWarning, match="running on the CPU"):
        assert approx_mapi.train(MachinesForTheCpu(), tmp_path, **BRIEF)["device"] == "cpu"


@pytest.mark.parametrize("way", ["a simulator", "NumPy", "Gymnasium", "a long-run average", "a constraint"])
def test_auto_takes_the_gpu_only_for_batches_of_tensors_with_short_episodes(way, gpu):
    problem = as_problem(WAYS_IN[way][0]())
    assert device_for(problem, "auto").type == ("cuda" if way == "a constraint" else "cpu")


@pytest.mark.slow
def test_a_run_under_auto_stores_that_and_not_its_device(gpu, tmp_path):
    assert approx_mapi.train(Machines(), tmp_path, **BRIEF)["device"] == "cuda:0"
    assert read_settings(tmp_path / "config.yaml").device == "auto"


def test_a_gpu_takes_larger_chunks_unless_the_memory_is_given(gpu):
    problem = Spiders()
    assert chunk_size(problem.to("cuda")) >= 4 * chunk_size(problem)
    assert chunk_size(problem.to("cuda", 64)) == chunk_size(problem.to("cpu", 64))


def transfers_of_a_round(problem, agents):
    """Return the GPU reads and uploads that one more round adds to an iteration, counted by source line."""
    sizes = {"improvement.agents": agents, "improvement.states": 32, "evaluation.states": 64}
    settings = overridden(Settings(), sizes | {"device": "cuda", "scoring.episodes": 2, "scoring.stages": 1})
    with standing_in() as stand_in:
        prepared = prepare(problem, settings, None, ranks := Ranks(settings), Budget(settings))
        learner = Learner(prepared.policy, ranks, prepared.cap)
        position, counts = learner.iterate(learner.start(prepared.probed))[1], []
        for rounds in (1, 2):
            with stand_in.counting():
                position = learner.iterate(position, [1.0] * rounds)[1]
            counts.append((Counter(stand_in.reads), Counter(stand_in.uploads)))
    return counts[1][0] - counts[0][0], counts[1][1] - counts[0][1]


@pytest.mark.skipif(HAS_GPU, reason="the stand-in counts them")
@pytest.mark.parametrize("name", ["structure", "spiders"])
@pytest.mark.slow
def test_a_round_waits_for_no_agent_and_uploads_only_its_start_states(name):
    problem = Structure(12, 10) if name == "structure" else Spiders(6, 6, 12, 2, [(1, 1)])
    (reads, uploads), (reads_of_more_agents, _) = (transfers_of_a_round(problem, agents) for agents in (2, 10))
    assert reads == reads_of_more_agents
    assert 0 < reads.total() <= 16, reads
    assert uploads.total() == len(problem.example()), uploads


@needs_gpu
def test_a_gpu_learns_and_its_checkpoint_holds_no_gpu_tensor(tmp_path):
    assert approx_mapi.train("spiders", tmp_path, iterations=5, device="cuda", quiet=True, **TINY)["beats_base"]
    for name in ("best.ckpt", "last.ckpt", "dataset.pt"):
        places = set()
        torch.load(tmp_path / name, lambda storage, place, places=places: places.add(place) or storage)
        assert places == {"cpu"}


@pytest.mark.slow
def test_a_run_on_the_cpu_does_not_start_cuda(tmp_path):
    script = f"""
import torch, approx_mapi
torch.cuda.is_available = lambda: True
def refuse(): raise SystemExit("CUDA was started")
torch.cuda.init = torch.cuda._lazy_init = refuse
approx_mapi.train("spiders-small", {str(tmp_path)!r}, device="cpu", **{BRIEF!r})
policy = approx_mapi.load({str(tmp_path / "last.ckpt")!r})
approx_mapi.evaluate(policy.problem, {{"network": policy}}, 4)
assert not torch.cuda.is_initialized()
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
