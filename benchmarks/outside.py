"""Simulators from outside, with nothing set but the minutes: `python -m benchmarks.outside PART [--seeds ...]`."""

import argparse
import json
import pickle
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from mpe2 import simple_spread_v4

import approx_mapi
from approx_mapi.config.settings import Settings
from approx_mapi.core import noise
from approx_mapi.core.intervals import interval
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.sweep import sweep
from approx_mapi.gymnasium import GymSimulator
from approx_mapi.pettingzoo import EnvSimulator
from approx_mapi.storage import catalog
from benchmarks import simple_spread
from examples.workshop import Workshop


def step_rates(simulator: approx_mapi.Simulator, folder: Path, states: int = 2048, rounds: int = 5) -> dict[str, float]:
    """`step` calls a second: in a bare loop of unpickle and step, and in a sweep, value network included."""
    threads, simulator.workers = torch.get_num_threads(), 1
    small = {
        "improvement": {"states": 64},
        "evaluation": {"states": 512},
        "scoring": {"episodes": 4, "final_episodes": 4},
    }
    approx_mapi.train(simulator, folder / "rates", iterations=1, quiet=True, **small)
    policy = approx_mapi.load(folder / "rates" / "last.ckpt", problem=simulator)
    problem: Any = policy.problem
    with noise.seeded("rates"):
        state = problem.initial(states)
        for _ in range(10):
            state, _ = problem.step(state, problem.base_policy(state), torch.rand(states, 2))
    controls, estimator = problem.base_policy(state), Estimator(problem, policy, 0, policy.cost_to_go, 2)
    pickles, rng = (
        list(map(pickle.dumps, problem._driver.caller.opened(state.values.pickles))),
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
    measured = [{name: _rate(it) for name, it in work.items()} for _ in range(1 + rounds)][1:]
    torch.set_num_threads(threads)
    return {name: median(it[name] for it in measured) for name in work} | {
        "one_worker_to_bare": median(it["one_worker"] / it["bare"] for it in measured),
        "two_workers_to_one": median(it["two_workers"] / it["one_worker"] for it in measured),
    }


def _rate(work: Callable[[], int]) -> float:
    began = time.perf_counter()
    return work() / (time.perf_counter() - began)


def trained(given: Any, folder: Path, minutes: float, seed: int) -> Any:
    out = Path(tempfile.mkdtemp(prefix=type(given).__name__, dir=folder))
    approx_mapi.train(given, out, minutes=minutes, seed=seed, quiet=True)
    return approx_mapi.load(out / "best.ckpt", problem=given)


def simulated(given: Any, folder: Path, minutes: float, seed: int, episodes: int = 2000) -> dict[str, Any]:
    """The base policy and the network on fresh episodes."""
    policy = trained(given, folder, minutes, seed)
    results = approx_mapi.evaluate(
        policy.problem, {"base": policy.problem.base_policy, "network": policy}, episodes, 777
    )
    return {name: {"cost": it["cost"], "ci95": it["ci95"]} for name, it in results.items()}


def gym_return(name: str, folder: Path, minutes: float, seed: int, episodes: int = 100) -> dict[str, float]:
    """The undiscounted return in the real environment, after training from a random base policy."""
    policy, env, returns = trained(GymSimulator(name), folder, minutes, seed), gymnasium.make(name), []
    for episode in range(episodes):
        env.reset(seed=10_000 + episode)
        total, over = 0.0, False
        while not over:
            _, reward, terminated, truncated, _ = env.step(policy.decide(env)[0])
            total, over = total + float(reward), terminated or truncated
        returns.append(total)
    return {"return": float(np.mean(returns)), "ci95": interval(torch.tensor(returns))}


def spread_cost(
    simulator: EnvSimulator, folder: Path, minutes: float, seed: int, episodes: int = 200
) -> dict[str, float]:
    """The cost in the real simple_spread."""
    policy = trained(simulator, folder, minutes, seed)
    costs = simple_spread.play(policy.problem, policy, episodes)
    return {"cost": float(costs.mean()), "ci95": interval(costs)}


class City(NamedTuple):
    couriers: Any  # [batch, 6, 2]
    requests: Any  # [batch, 10, 2]
    open: Any  # [batch, 10]


class Couriers(approx_mapi.Problem):
    """Couriers serve requests on a grid. The same lines run on torch and on NumPy."""

    control_counts, noise_size, discount = (5,) * 6, 3, 0.95

    def __init__(self, library: str) -> None:
        self.xp: Any = {"torch": torch, "numpy": np}[library]
        self.moves = self.xp.asarray([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])

    def initial(self, batch: int) -> City:
        fields = torch.randint(12, (batch, 6, 2)), torch.randint(12, (batch, 10, 2)), torch.rand(batch, 10) < 0.4
        return City(*map(self.xp.asarray, fields))

    def step(self, state: City, controls: Any, noise: Any) -> tuple[City, Any]:
        xp, couriers = self.xp, (state.couriers + self.moves[controls]).clip(0, 11)
        waiting = state.open & ~(couriers[:, :, None] == state.requests[:, None]).all(3).any(1)
        new = ~waiting & ((~waiting).cumsum(1) == 1) & (noise[:, :1] < 0.9)
        requests = xp.where(new[..., None], xp.asarray(12 * noise[:, None, 1:], dtype=xp.int64), state.requests)
        return City(couriers, requests, waiting | new), state.open.sum(1)

    def base_policy(self, state: City) -> Any:
        """Each takes the move that brings it closest to an open request."""
        after = (state.couriers[:, :, None] + self.moves)[:, :, :, None]
        distances = abs(after - state.requests[:, None, None]).sum(4) + 99 * ~state.open[:, None, None]
        return self.xp.amin(distances, 3).argmin(2)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outside", description=__doc__)
    parser.add_argument("part", choices=["rates", "simulator", "numpy", "cartpole", "taxi", "spread", "copied-spread"])
    parser.add_argument("--simulator", help="for rates and simulator: file.py:Class in place of the workshop example")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--scale", type=float, default=1.0, help="the share of each budget to use")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark-outside"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    folder, scale = Path(tempfile.mkdtemp(prefix=arguments.part, dir=arguments.out)), arguments.scale

    def simulator() -> Any:
        named = arguments.simulator and Settings.parse({"problem": {"name": arguments.simulator}})
        return catalog.build(named)[0].given if named else Workshop()

    parts: dict[str, Callable[[int], Any]] = {
        "rates": lambda seed: step_rates(simulator(), folder / str(seed)),
        "simulator": lambda seed: simulated(simulator(), folder, 3 * scale, seed),
        "numpy": lambda seed: {it: simulated(Couriers(it), folder, 2 * scale, seed) for it in ("torch", "numpy")},
        "cartpole": lambda seed: gym_return("CartPole-v1", folder, scale, seed, episodes=20),
        "taxi": lambda seed: gym_return("Taxi-v4", folder, 3 * scale, seed, episodes=300),
        "spread": lambda seed: spread_cost(simple_spread.simulator(), folder, 3 * scale, seed),
        "copied-spread": lambda seed: spread_cost(EnvSimulator(simple_spread_v4.parallel_env), folder, 3 * scale, seed),
    }
    for seed in arguments.seeds:
        print(arguments.part, seed, json.dumps(parts[arguments.part](seed)), flush=True)


if __name__ == "__main__":
    main()
