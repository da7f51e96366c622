"""Measure how much quality online rollout loses, and how many turns it saves, if only nearby agents take turns."""

import time

import torch

from approx_mapi import Rollout, evaluate
from approx_mapi.analysis.evaluation import Result
from approx_mapi.contract.states import select
from approx_mapi.problems import Spiders
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.intervals import interval
from benchmarks.study import Study

RADII = (None, 10, 5)
SAMPLES, JUDGING_SAMPLES, STAGES = 4, 64, 60


def measure(count: int = 64) -> dict[str, dict[str, float]]:
    """Measure one decision at each of `count` states, with 64 spiders and 32 flies on a 40x40 grid.

    `gain` is how much the decision lowers the base policy's Q-factor, estimated with fresh noise. `loss` is how much
    smaller that gain is than when all spiders take turns.
    """
    problem, results = Spiders(40, 40, 64, 32), {}
    with noise.seeded("proximity"):
        state, ages = problem.initial(count), torch.randint(16, (count,))
        for stage in range(16):
            following, _ = problem.step(state, problem.base_policy(state), torch.rand(count, problem.noise_size))
            state = select((stage < ages) & ~problem.terminal(following), following, state)
        compare_with_base, rows = (
            Estimator(problem, problem.base_policy, STAGES, None, JUDGING_SAMPLES).at(state),
            torch.arange(count),
        )
        base, gains = compare_with_base(rows, problem.base_policy(state)), []
    for radius in RADII:
        rollout, started = Rollout(problem, samples=SAMPLES, truncate=STAGES, radius=radius), time.process_time()
        with noise.seeded("decision"):
            controls = rollout(state)
        seconds = time.process_time() - started
        gains.append(base - compare_with_base(rows, controls))
        results[_name(radius)] = {
            "turns": rollout.turns / count,
            "q_factors": rollout.q_factors / count,
            "seconds": seconds / count,
            "gain": float(gains[-1].mean()),
            "gain_ci95": interval(gains[-1]),
            "loss": float((gains[0] - gains[-1]).mean()),
            "loss_ci95": interval(gains[0] - gains[-1]),
        }
    return results


def play(episodes: int = 16) -> dict[str, Result]:
    """Evaluate whole episodes, where small losses add up. Differences are relative to the fully sequential rollout."""
    problem = Spiders(40, 40, 64, 32)
    rollouts = {_name(radius): Rollout(problem, samples=SAMPLES, truncate=STAGES, radius=radius) for radius in RADII}
    return evaluate(problem, {**rollouts, "base": problem.base_policy}, episodes)


def groups(study: Study) -> None:
    for name, result in measure(study.episodes(64)).items():
        study.record(f"proximity/decisions/{name}", result)
    for name, played in play(study.episodes(16)).items():
        study.record(f"proximity/episodes/{name}", dict(played))


def _name(radius: float | None) -> str:
    return "in turn" if radius is None else f"radius {radius}"
