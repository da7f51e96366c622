"""What a second core gives a run, also while another program wants it. For Linux, which can pin a process."""

import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any

import torch

import approx_mapi
from approx_mapi.learning.learner import Iteration
from approx_mapi.problems import Spiders, Structure
from benchmarks.dispatch import Dispatch
from benchmarks.study import Study
from examples.workshop import Workshop

_PROBLEMS: dict[str, tuple[Any, int]] = {
    "spiders": (Spiders, 30_000),
    "dispatch": (Dispatch, 1000),
    "structure 50": (lambda: Structure(50, 48, False, 6, 30), 1000),
    "workshop": (Workshop, 300),
}
"""With the episodes behind a cost."""
_SEEDS = 3


def _run(study: Study, name: str, seed: int, cores: set[int]) -> dict[str, Any]:
    """A minute's run, in a process of its own."""
    os.sched_setaffinity(0, cores)
    torch.set_num_threads(len(cores))
    (make, episodes), totals, first = _PROBLEMS[name], Counter[str](), list[float]()
    started = time.perf_counter()

    def count(iteration: Iteration) -> None:
        first.append(time.perf_counter() - started)
        totals.update({it: iteration.metrics[f"states/{it}"] for it in ("improved", "sampled")})

    folder, problem = study.new_folder(name), make()
    summary = approx_mapi.train(problem, folder, minutes=study.scale, seed=seed, on_iteration=count, quiet=True)
    policy = approx_mapi.load(folder / "best.ckpt", problem=problem)
    torch.set_num_threads(1)
    took = {"samples": policy.settings.improvement.samples, "processes": summary["processes"]}
    return {**totals, **took, "first_iteration": first[0], **summary["seconds_in"]} | study.cost(
        problem, policy, episodes
    )


def _spin(core: int, delay: float) -> None:
    os.sched_setaffinity(0, {core})
    time.sleep(delay)
    while True:
        pass


def _runs(study: Study, name: str, cores: set[int], busy_from: float | None = None) -> dict[str, Any]:
    """The medians over the seeds, and each seed's run."""
    context, runs = multiprocessing.get_context("spawn"), []
    for seed in range(study.seed, study.seed + _SEEDS):
        with ProcessPoolExecutor(1, context) as pool:
            pool.submit(study.episodes, 1).result()  # it has started
            spinner = multiprocessing.get_context("fork").Process(target=_spin, args=(max(cores), busy_from))
            if busy_from is not None:
                spinner.start()
            try:
                runs.append(pool.submit(_run, study, name, seed, cores).result())
            finally:
                if spinner.is_alive():
                    spinner.kill()
    return {key: median(it.get(key, 0) for it in runs) for key in runs[0]} | {"runs": runs}


def speed_ups(study: Study, names: tuple[str, ...]) -> None:
    two = set(sorted(os.sched_getaffinity(0))[:2])
    for name in names:
        study.record(f"cores/{name}/1", _runs(study, name, {min(two)}))
        study.record(f"cores/{name}/2", _runs(study, name, two))


def busy(study: Study) -> None:
    """Another program spins on one of two cores, from the start and from the tenth second."""
    for delay in (0, 10):
        runs = _runs(study, "spiders", set(sorted(os.sched_getaffinity(0))[:2]), delay * study.scale)
        study.record(f"cores/spiders/busy from {delay}", runs)
