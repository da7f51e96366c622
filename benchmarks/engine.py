"""Compare the engine's speed with two upper bounds: a numba kernel, and a bare loop over a plain-Python simulator."""

import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch

import approx_mapi
from approx_mapi.contract.problem import Problem
from approx_mapi.problems import Spiders
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.rollout.sweep import sweep
from approx_mapi.runtime import noise
from approx_mapi.simulation.compiling import compiled
from approx_mapi.simulation.episodes import simulate
from benchmarks.study import Study
from examples.workshop import Workshop

DOWN, RIGHT = np.array([0, -1, 1, 0, 0]), np.array([0, 0, 0, -1, 1])
_ROUNDS = 8


@numba.njit(parallel=True)
def kernel(spiders: np.ndarray, flies: np.ndarray, side: int) -> int:
    """Run base-policy episodes on a square grid without walls, in place. Return the total number of stages."""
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
    """Return the median of each measurement over `rounds`, skipping the first round as a warm-up."""
    return dict(zip(names, np.median(rounds[1:], 0).tolist(), strict=True))


def simulation(study: Study) -> None:
    """Record stages a second for numba, eager and compiled code, alternating because a machine's speed drifts."""
    problem, episodes, rounds = Spiders(), 1_000_000, []
    fast = compiled(problem)
    for _ in range(_ROUNDS):
        starts = [field.contiguous().numpy() for field in problem.initial(episodes)[:2]]
        started = time.perf_counter()
        stages = kernel(*starts, problem.height)
        numba_rate = stages / (time.perf_counter() - started)
        rounds.append((numba_rate, *(_live_stages_per_second(variant, episodes) for variant in (problem, fast))))
    rates = _medians(("numba", "eager", "compiled"), rounds)
    study.record("simulation", rates | {"numba_mean_cost": stages / episodes})


def step_rates(study: Study, simulator: approx_mapi.Simulator | None = None) -> None:
    """Record `step` calls a second in a bare unpickle-and-step loop, and in a sweep including the value network."""
    simulator, folder, states = simulator or Workshop(), study.new_folder("rates"), 2048
    threads, simulator.workers = torch.get_num_threads(), 1
    small = {
        "improvement": {"states": 64},
        "evaluation": {"states": 512},
        "scoring": {"episodes": 4, "final_episodes": 4},
    }
    approx_mapi.train(simulator, folder, iterations=1, quiet=True, **small)
    policy = approx_mapi.load(folder / "last.ckpt", problem=simulator)
    problem: Any = policy.problem
    with noise.seeded("rates"):
        state = problem.initial(states)
        for _ in range(10):
            state, _ = problem.step(state, problem.base_policy(state), torch.rand(states, 2))
    controls, estimator = problem.base_policy(state), Estimator(problem, policy, 0, policy.cost_to_go, 2)
    pickles, rng = (
        [pickle.dumps(problem._batcher.caller.copier.load(stored)) for stored in state.values.pickles],
        np.random.default_rng(0),
    )

    def bare() -> int:
        for pickled, chosen in zip(10 * pickles, 10 * controls.tolist(), strict=True):
            simulator.step(pickle.loads(pickled), chosen, rng)
        return 10 * states

    def swept(workers: int) -> int:
        simulator.workers = workers
        torch.set_num_threads(workers)
        return estimator.draws * sweep(estimator.at(state), controls, problem.allowed(state)).computed

    work = {"bare": bare, "one_worker": lambda: swept(1), "two_workers": lambda: swept(2)}
    measured = [{name: _rate(run) for name, run in work.items()} for _ in range(2 * _ROUNDS)]
    torch.set_num_threads(threads)
    rounds = [
        (*rates.values(), rates["one_worker"] / rates["bare"], rates["two_workers"] / rates["one_worker"])
        for rates in measured
    ]
    study.record("rates", _medians((*work, "one_worker_to_bare", "two_workers_to_one"), rounds))


def _rate(work: Callable[[], int]) -> float:
    began = time.perf_counter()
    return work() / (time.perf_counter() - began)
