"""The engine against its limits: a numba kernel, and the machine's rate of matrix products."""

import time
from collections.abc import Sequence

import numba
import numpy as np
import torch

import approx_mapi
from approx_mapi.config.settings import Settings
from approx_mapi.core import noise
from approx_mapi.core.hardware import compiled, has_fast_bf16
from approx_mapi.core.problem import Problem
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import simulate
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.problems import Spiders
from benchmarks.study import Study, seconds_of

DOWN, RIGHT = np.array([0, -1, 1, 0, 0]), np.array([0, 0, 0, -1, 1])
_ROUNDS = 12


@numba.njit(parallel=True)
def kernel(spiders: np.ndarray, flies: np.ndarray, side: int) -> int:
    """Plays base-policy episodes on an open square grid, in place. Returns their stages."""
    stages = 0
    for episode in numba.prange(len(spiders)):
        team, swarm, alive = spiders[episode], flies[episode], flies.shape[1]
        bits = np.uint64(episode + 1) * np.uint64(0x9E3779B97F4A7C15)
        while alive:
            stages += 1
            for spider in range(len(team)):
                least, down, right = 2 * side, 0, 0
                for fly in range(len(swarm)):
                    rows, columns = swarm[fly, 0] - team[spider, 0], swarm[fly, 1] - team[spider, 1]
                    if swarm[fly, 0] >= 0 and abs(rows) + abs(columns) < least:
                        least, down, right = abs(rows) + abs(columns), rows, columns
                team[spider, 0] += np.sign(down)
                team[spider, 1] += np.sign(right) * (down == 0)
            for fly in range(len(swarm)):
                if swarm[fly, 0] >= 0:
                    bits = bits * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                    move = ((bits >> np.uint64(32)) * np.uint64(5)) >> np.uint64(32)
                    row = min(max(swarm[fly, 0] + DOWN[move], 0), side - 1)
                    column = min(max(swarm[fly, 1] + RIGHT[move], 0), side - 1)
                    caught = False
                    for spider in range(len(team)):
                        caught |= (team[spider, 0] == row) & (team[spider, 1] == column)
                    swarm[fly, 0], swarm[fly, 1], alive = -1 if caught else row, column, alive - caught
    return stages


def _live_stages_per_second(problem: Problem, episodes: int) -> float:
    state, keys = problem.initial(episodes), noise.new_keys(episodes, problem.device)
    started = time.perf_counter()
    stages = float(simulate(problem, problem.base_policy, state, keys, 1000).stages.sum())
    return stages / (time.perf_counter() - started)


def _medians(names: Sequence[str], rounds: Sequence[Sequence[float]]) -> dict[str, float]:
    """The median of each figure over `rounds`, without the first, which warms up."""
    return dict(zip(names, np.median(rounds[1:], 0).tolist(), strict=True))


def simulation(study: Study) -> None:
    """The three take turns, because a shared machine's speed drifts."""
    problem, episodes, rounds = Spiders(), 1_000_000, []
    fast = compiled(problem)
    for _ in range(_ROUNDS):
        starts = [field.contiguous().numpy() for field in problem.initial(episodes)[:2]]
        started = time.perf_counter()
        stages = kernel(*starts, problem.height)
        numba_rate = stages / (time.perf_counter() - started)
        rounds.append((numba_rate, *(_live_stages_per_second(it, episodes) for it in (problem, fast))))
    rates = _medians(("numba", "eager", "compiled"), rounds)
    study.record("simulation", rates | {"numba_mean_cost": stages / episodes})


def networks(study: Study) -> None:
    """The arithmetic of the value network's layers during sweeps, over the time spent in that network.

    Sweeps take turns with a large matrix product, for the same reason as in `simulation`.
    """
    problem, dtype = Spiders(), torch.bfloat16 if has_fast_bf16(torch.device("cpu")) else torch.float32
    square = torch.randn(2048, 2048).to(dtype)
    policy = NetworkPolicy(problem, Settings())
    policy.autocast = lambda: torch.autocast("cpu", enabled=dtype == torch.bfloat16)
    network, spent, operations = policy.value_network, [], []
    per_row = sum(2 * layer.weight.numel() for layer in network.encoder.layers)
    per_state = 2 * (network.combine.weight.numel() + network.output.weight.numel())

    def count(module: torch.nn.Module, inputs: Sequence[approx_mapi.Entities], values: torch.Tensor) -> None:
        spent.append(time.perf_counter())
        operations.append(per_row * int(inputs[0].present.sum()) + per_state * len(values))

    network.register_forward_pre_hook(lambda *_: spent.append(-time.perf_counter()))
    network.register_forward_hook(count)
    state, estimator = problem.initial(8192), Estimator(problem, policy, 0, policy.cost_to_go, 5)
    rounds = []
    for _ in range(_ROUNDS):
        peak = 2 * 2048**3 / seconds_of(lambda: square @ square, 3)
        spent.clear()
        operations.clear()
        started = time.perf_counter()
        improve(estimator, state, problem.base_policy(state))
        rounds.append((peak, sum(operations) / sum(spent), sum(spent) / (time.perf_counter() - started)))
    study.record("networks", {"dtype": str(dtype), **_medians(("peak", "in_sweep", "share_of_sweep"), rounds)})


class PlainSpiders(approx_mapi.Simulator):
    """The preset `spiders` as one would write it in plain Python."""

    control_counts = (5,) * 4

    def initial(self, rng: np.random.Generator) -> list[int]:
        return [*rng.integers(10, size=12), 1, 1]

    def step(self, state: np.ndarray, controls: Sequence[int], rng: np.random.Generator) -> tuple[np.ndarray, float]:
        places, moves = state[:12].reshape(6, 2), [*controls, *rng.integers(5, size=2)]
        places[:] = (places + np.stack([DOWN[moves], RIGHT[moves]], 1)).clip(0, 9)
        state[12:] *= (places[4:, None] != places[:4]).any(2).all(1)
        return state, 1.0

    def terminal(self, state: np.ndarray) -> bool:
        return not state[12:].any()

    def base_policy(self, state: np.ndarray) -> np.ndarray:
        offsets = state[8:12].reshape(2, 2) - state[:8].reshape(4, 1, 2)
        down, right = offsets[range(4), (abs(offsets).sum(2) - 99 * state[12:]).argmin(1)].T
        return np.where(down != 0, 1 + (down > 0), (3 + (right > 0)) * (right != 0))


def plain_python(study: Study) -> None:
    rates = {}
    for workers in (1, 2):
        simulator = PlainSpiders()
        simulator.workers = workers
        problem = approx_mapi.Batched(simulator)
        _live_stages_per_second(problem, 2000)  # starts the workers
        rates[f"{workers} workers"] = _live_stages_per_second(problem, 2000)
    study.record("plain", rates)
