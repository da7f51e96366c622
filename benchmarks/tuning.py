"""A coordinate search over MAPPO's settings on each preset, two one-thread trials at a time."""

import dataclasses
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch

from approx_mapi.learning.team import Team
from approx_mapi.settings import Settings
from benchmarks import mappo
from benchmarks.contest import Contest, cost_of
from benchmarks.study import Study

TRIAL_SECONDS = {"spiders-small": 20, "spiders": 25, "spiders-large": 55, "foraging": 45}
SEED = 99
STEPS: list[list[dict[str, Any]]] = [
    [{}, {"discount": 0.95}],
    [{"states": 1024}, {"epochs": 2}],
    [{"learning_rate": 0.003}, {"learning_rate": 0.03}],
    [{"entropy": 0.002}, {"entropy": 0.04}],
    [{"trace": 0.5}, {"minibatches": 4}],
]
"""Each step tries its changes on the best settings so far."""


def _warm_up() -> None:
    torch.set_num_threads(1)
    Team(Settings())  # so that no trial pays for importing Lightning


def _trial(study: Study, preset: str, tuning: mappo.Tuning) -> dict[str, Any]:
    contest = Contest(study, preset, SEED, TRIAL_SECONDS[preset] / 60)
    policy = mappo.train(contest.problem, contest.settings, tuning, lambda _: None)
    return cost_of(contest.problem, policy, 2 * contest.curve_episodes, SEED)


def tune_mappo(study: Study) -> None:
    with ProcessPoolExecutor(2, get_context("spawn"), _warm_up) as pool:
        for preset in (name for name in study.presets if name in TRIAL_SECONDS):
            best, costs = mappo.Tuning(), {}
            for step in STEPS:
                tried = [dataclasses.replace(best, **change) for change in step]
                for tuning, result in zip(tried, pool.map(partial(_trial, study, preset), tried), strict=True):
                    study.record(f"tuning/{preset}/{len(costs)}", dataclasses.asdict(tuning) | result)
                    costs[tuning] = result["cost"]
                best = min(costs, key=costs.__getitem__)
            study.record(f"tuned/{preset}", dataclasses.asdict(best))
