"""Tune MAPPO on each preset: a search with short trials, then a few long ones. Two trials run at a time."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch

from benchmarks import mappo
from benchmarks.contest import Contest
from benchmarks.study import Study

SHORT_SECONDS = {"spiders-small": 20, "spiders": 25, "spiders-large": 55, "foraging": 45}
LONG_SECONDS = 120
SEED = 99
STEPS: list[list[dict[str, Any]]] = [
    [{}, {"discount": 0.95}],
    [{"states": 1024}, {"epochs": 2}],
    [{"learning_rate": 0.003}, {"learning_rate": 0.03}],
    [{"entropy": 0.002}, {"entropy": 0.04}],
    [{"trace": 0.5}, {"minibatches": 4}],
]
"""The steps of the search. Each step tries its changes on the best settings so far."""


def _use_one_thread() -> None:
    torch.set_num_threads(1)


def _scored(study: Study, preset: str, seconds: float, tuning: mappo.Tuning) -> dict[str, Any]:
    contest = Contest(replace(study, seed=SEED), preset, seconds / 60)
    policy = mappo.train(contest.problem, contest.settings, tuning, lambda _: None)
    return {"seconds": seconds} | study.cost(contest.problem, policy, contest.entry.episodes // 5, SEED)


def _best(
    study: Study, name: str, preset: str, seconds: float, best: mappo.Tuning, steps: Sequence[list[dict[str, Any]]]
) -> mappo.Tuning:
    costs: dict[mappo.Tuning, float] = {}
    with ProcessPoolExecutor(2, get_context("spawn"), _use_one_thread) as pool:
        for step in steps:
            tried = [replace(best, **change) for change in step]
            for tuning, result in zip(tried, pool.map(partial(_scored, study, preset, seconds), tried), strict=True):
                study.record(f"{name}/{preset}/{len(costs)}", asdict(tuning) | result)
                costs[tuning] = result["cost"]
            best = min(costs, key=costs.__getitem__)
    return best


def search(study: Study) -> None:
    for preset in SHORT_SECONDS:
        best = _best(study, "search", preset, SHORT_SECONDS[preset], mappo.Tuning(), STEPS)
        study.record(f"searched/{preset}", asdict(best))


def refine(study: Study) -> None:
    """Retune with long trials. Short ones favour noisy steps and biased advantages, which make a long run plateau."""
    for preset in SHORT_SECONDS:
        found = mappo.Tuning(**study.results.get(f"searched/{preset}", {}))
        steps: list[list[dict[str, Any]]] = [
            [{"learning_rate": found.learning_rate / 3}, {"states": 4 * found.states}],
            [asdict(found), {"discount": (1 + found.discount) / 2, "trace": (1 + found.trace) / 2}],
        ]
        best = _best(study, "tuning", preset, LONG_SECONDS, found, steps)
        study.record(f"tuned/{preset}", asdict(best))
