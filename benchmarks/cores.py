"""Measure what a run gains from a second core. This needs Linux."""

import multiprocessing
import os
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any

import torch

import approx_mapi
from approx_mapi.learning.learner import Iteration
from approx_mapi.problems import Spiders, Structure
from benchmarks.dispatch import Dispatch
from benchmarks.study import SHIPPED, Study
from examples.workshop import Workshop

_PROBLEMS: dict[str, tuple[Any, int]] = {
    "spiders": (Spiders, 20_000),
    "dispatch": (Dispatch, 400),
    "structure 50": (lambda: Structure(50, 48, False, 6, 30), 400),
    "workshop": (Workshop, 100),
}
"""Each problem's factory, and the number of episodes that its cost is measured on."""
_BURSTS, _BURST_SECONDS = 9, 1.5


def _train_one_minute(study: Study, name: str) -> dict[str, Any]:
    (make, episodes), totals, first = _PROBLEMS[name], Counter[str](), list[float]()
    started = time.perf_counter()

    def count(iteration: Iteration) -> None:
        first.append(time.perf_counter() - started)
        totals.update({kind: iteration.metrics[f"states/{kind}"] for kind in ("improved", "sampled")})

    folder, problem = study.new_folder(name), make()
    summary = approx_mapi.train(problem, folder, minutes=study.scale, seed=study.seed, on_iteration=count, quiet=True)
    policy = approx_mapi.load(folder / "best.ckpt", problem=problem)
    torch.set_num_threads(1)
    took = {"processes": summary["processes"], "first_iteration": first[0], **summary["seconds_in"]}
    return {**totals, **took} | study.cost(problem, policy, episodes)


def _pin(cores: set[int]) -> None:
    os.sched_setaffinity(0, cores)
    torch.set_num_threads(len(cores))


def _train_in_new_process(study: Study, name: str, count: int) -> dict[str, Any]:
    """Train for a minute on `count` cores."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(_pin, set(sorted(os.sched_getaffinity(0))[:count])).result()
        return pool.submit(_train_one_minute, study, name).result()


def medians(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: _median([run.get(key) for run in runs]) for key in runs[0] if key != "curve"} | {"runs": runs}


def _median(figures: list[Any]) -> Any:
    """Return the median, counting None (a goal that was never reached) as the largest value."""
    return sorted(figures, key=lambda figure: (figure is None, figure))[len(figures) // 2]


def minutes(study: Study, names: Sequence[str]) -> None:
    """Record what a minute of training achieves. The conditions alternate, because a shared machine's speed drifts."""
    for name in names:
        rows = [[_train_in_new_process(seeded, name, count) for count in (1, 2)] for seeded in study.seeds()]
        for count, runs in enumerate(zip(*rows, strict=True), 1):
            study.record(f"cores/{name}/{count}", medians(runs))


def _episodes_a_second() -> float:
    policy, started, count = approx_mapi.load(SHIPPED / "spiders.ckpt"), time.perf_counter(), 0
    while (seconds := time.perf_counter() - started) < _BURST_SECONDS:
        count += 1000
        approx_mapi.evaluate(policy.problem, {"it": policy}, 1000, quiet=True)
    return count / seconds


def ceiling(study: Study) -> None:
    """Record the throughput of two independent processes relative to one. The two cores may share hardware."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in range(2)]
        for pool, core in zip(pools, sorted(os.sched_getaffinity(0)), strict=False):
            pool.submit(_pin, {core}).result()

        def rate(count: int) -> float:
            return sum(future.result() for future in [pool.submit(_episodes_a_second) for pool in pools[:count]])

        ratios = [rate(2) / rate(1) for _ in range(_BURSTS + 1)][1:]
    study.record("cores/ceiling", {"ratio": _median(ratios), "runs": ratios})
