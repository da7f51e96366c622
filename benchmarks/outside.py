"""Simulators that were not written for this library, with nothing set but the minutes."""

import gymnasium
import torch

import approx_mapi
from approx_mapi.gymnasium import GymSimulator
from approx_mapi.problems import Spiders
from approx_mapi.runtime.intervals import interval
from benchmarks import real_foraging, simple_spread
from benchmarks.study import SHIPPED, Study
from examples.workshop import Workshop


def _mean(name: str, values: torch.Tensor) -> dict[str, float]:
    return {"episodes": len(values), name: float(values.mean()), "ci95": interval(values)}


def workshop(study: Study) -> None:
    policy, took = study.train(Workshop(), 3)
    study.record("workshop", study.beside_base(policy, 300) | took)


def gymnasium_returns(study: Study) -> None:
    """Undiscounted returns in the real environments, after training from a random base policy."""
    for name, minutes, episodes in (("CartPole-v1", 1, 20), ("Taxi-v4", 3, 300)):
        (policy, took), env = study.train(GymSimulator(name), minutes), gymnasium.make(name)
        returns = torch.zeros(study.episodes(episodes))
        for episode in range(len(returns)):
            env.reset(seed=10_000 + episode)
            over = False
            while not over:
                _, reward, terminated, truncated, _ = env.step(policy.decide(env)[0])
                returns[episode] += float(reward)
                over = terminated or truncated
        study.record(f"gymnasium/{name}", _mean("return", returns) | took)


def spread(study: Study) -> None:
    """Three seeds, scored in the real simple_spread."""
    episodes = study.episodes(300)
    for seed in range(study.seed, study.seed + 3):
        policy, took = study.train(simple_spread.simulator(), 3, seed=seed)
        study.record(
            f"simple_spread/{seed}", _mean("cost", simple_spread.play(policy.problem, policy, episodes)) | took
        )
    base = simple_spread.play(policy.problem, policy.problem.base_policy, episodes)
    study.record("simple_spread/base", _mean("cost", base))


def carried_over(study: Study) -> None:
    """The shipped checkpoints, as they are, in the `lbforaging` package and on a team four times as large."""
    policy = approx_mapi.load(SHIPPED / "foraging.ckpt")
    for name, player in (("base", policy.problem.base_policy), ("network", policy.act)):
        returns = real_foraging.returns(policy.problem, player, study.episodes(500))
        study.record(f"lbforaging/{name}", _mean("return", returns))
    policy = approx_mapi.load(SHIPPED / "spiders-large.ckpt", problem=Spiders(40, 40, 64, 32))
    study.record("64 spiders", study.beside_base(policy, 1000))
