"""Measure the engine's overhead relative to the time spent in a plain-Python simulator."""

import json
import time
from statistics import median
from typing import Any

import numpy as np

import approx_mapi
from benchmarks.study import Study
from benchmarks.suite.cases.bins import Bins
from benchmarks.suite.cases.job_shop import JobShop
from benchmarks.suite.cases.workshop import Workshop

_REPEATS = 3


def _bare_seconds(simulator: Any, rule: Any, episodes: int, stages: int) -> float:
    """Return the seconds for one stage in the plain loop that a user would write."""
    played, started = 0, time.perf_counter()
    for episode in range(episodes):
        rng, total = np.random.default_rng(episode), 0.0
        state = simulator.initial(rng)
        for _ in range(stages):
            if simulator.terminal(state):
                break
            state, cost = simulator.step(state, rule(state), rng)
            total, played = total + cost, played + 1
    return (time.perf_counter() - started) / played


def evaluation(study: Study) -> None:
    """Record the microseconds for a stage of a simple rule, alternating between a bare loop and `evaluate`."""
    shop, bins, workshop = JobShop(), Bins(), Workshop()
    cases = {
        "job_shop": (shop, lambda state: [shop.best_place(state)], 300, 10_000),
        "bins": (bins, bins.base_policy, 2000, 240),
        "workshop": (workshop, workshop.base_policy, 1500, 180),
    }
    for name, (simulator, rule, episodes, stages) in cases.items():
        bare, ours = [], []
        for _ in range(_REPEATS):
            bare.append(1e6 * _bare_seconds(simulator, rule, episodes, stages))
            result = approx_mapi.evaluate(simulator, {"rule": rule}, episodes, quiet=True)["rule"]
            ours.append(1e6 / result["decisions_per_second"])
        ratio = median(one / other for one, other in zip(bare, ours, strict=True))
        study.record(f"share/{name}", {"bare": median(bare), "evaluate": median(ours), "ratio": ratio})


def played(study: Study) -> None:
    """Record how many stages a minute of training on the job shop plays, on one core and on two."""
    for workers in (1, 2):
        counts: list[float] = []
        settings = {"improvement": {"q_factors": "learned"}, "workers": workers}

        def count(iteration: Any, counts: list[float] = counts) -> None:
            counts.append(iteration.metrics["played/steps"])

        _, took = study.train(JobShop(), 1, on_iteration=count, **settings)
        summary = json.loads((study.folder / took["run"] / "summary.json").read_text())
        study.record(f"played/{workers}", {"stages": counts[-1], "prepare": summary["seconds_in"]["prepare"]})
