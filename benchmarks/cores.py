"""What a second core gives a run, also while another program wants it. For Linux, which can pin a process."""

import json
import multiprocessing
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

import torch

import approx_mapi
from approx_mapi.learning.learner import Iteration
from approx_mapi.problems import Spiders, Structure
from benchmarks import contest
from benchmarks.dispatch import Dispatch
from benchmarks.figures import time_to_match
from benchmarks.study import RECORDED, SHIPPED, Study, frozen
from examples.workshop import Workshop

_PROBLEMS: dict[str, tuple[Any, int]] = {
    "spiders": (Spiders, 20_000),
    "dispatch": (Dispatch, 400),
    "structure 50": (lambda: Structure(50, 48, False, 6, 30), 400),
    "workshop": (Workshop, 100),
}
"""With the episodes behind a cost."""
_RACE_SECONDS = {"spiders": 30, "dispatch": 25, "repair, derived": 60}
"""After which a run of the usual minutes is stopped."""
_BURSTS, _BURST_SECONDS = 9, 1.5

Run = Callable[[Study, str], dict[str, Any]]


def _minute(study: Study, name: str) -> dict[str, Any]:
    (make, episodes), totals, first = _PROBLEMS[name], Counter[str](), list[float]()
    started = time.perf_counter()

    def count(iteration: Iteration) -> None:
        first.append(time.perf_counter() - started)
        totals.update({it: iteration.metrics[f"states/{it}"] for it in ("improved", "sampled")})

    folder, problem = study.new_folder(name), make()
    summary = approx_mapi.train(problem, folder, minutes=study.scale, seed=study.seed, on_iteration=count, quiet=True)
    policy = approx_mapi.load(folder / "best.ckpt", problem=problem)
    torch.set_num_threads(1)
    took = {"samples": policy.settings.improvement.samples, "processes": summary["processes"]}
    return {**totals, **took, "first_iteration": first[0], **summary["seconds_in"]} | study.cost(
        problem, policy, episodes
    )


def _race(study: Study, name: str) -> dict[str, Any]:
    """When the cost fell to MAPPO's last for good, on the episodes of MAPPO's curve."""
    entry, started, iterates = contest.ENTRIES[name], time.perf_counter(), []
    problem, settings = contest.built(study, name, entry.minutes)

    def note(iteration: Iteration) -> None:
        iterates.append((time.perf_counter() - started, frozen(iteration.policy)))
        if iterates[-1][0] > study.scale * _RACE_SECONDS[name]:
            raise TimeoutError

    with suppress(TimeoutError):
        given = settings.model_dump(exclude={"problem"})
        approx_mapi.train(problem, study.new_folder("race"), on_iteration=note, quiet=True, **given)
    curve = [(seconds, 0, study.cost(problem, it, entry.episodes // 10)["cost"]) for seconds, it in iterates]
    goal = json.loads(RECORDED.read_text())[f"mappo/{name}"]["curve"][-1][2]
    return {"goal": goal, "seconds": time_to_match(curve, goal), "curve": curve}


def _pin(cores: set[int]) -> None:
    os.sched_setaffinity(0, cores)
    torch.set_num_threads(len(cores))


def _spin(core: int, delay: float) -> None:
    os.sched_setaffinity(0, {core})
    time.sleep(delay)
    while True:
        pass


def _apart(run: Run, study: Study, name: str, count: int, busy_from: float | None = None) -> dict[str, Any]:
    """A run in a process of its own, on `count` cores. Another program spins on the last from `busy_from` seconds."""
    cores = set(sorted(os.sched_getaffinity(0))[:count])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(_pin, cores).result()
        spinner = multiprocessing.get_context("fork").Process(target=_spin, args=(max(cores), busy_from))
        if busy_from is not None:
            spinner.start()
        try:
            return pool.submit(run, study, name).result()
        finally:
            if spinner.is_alive():
                spinner.kill()


def _medians(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: _median([it.get(key) for it in runs]) for key in runs[0] if key != "curve"} | {"runs": runs}


def _median(figures: list[Any]) -> Any:
    """None, which stands for never, counts as the largest."""
    return sorted(figures, key=lambda it: (it is None, it))[len(figures) // 2]


def minutes(study: Study, names: Sequence[str]) -> None:
    """What a minute gives. The conditions take turns, because a shared machine's speed drifts."""
    for name in names:
        conditions: dict[str, tuple[Any, ...]] = {"1": (1,), "2": (2,)}
        if name == "spiders":
            conditions |= {f"busy from {delay}": (2, delay * study.scale) for delay in (0, 10)}
        rows = [[_apart(_minute, seeded, name, *it) for it in conditions.values()] for seeded in study.seeds()]
        for condition, runs in zip(conditions, zip(*rows, strict=True), strict=True):
            study.record(f"cores/{name}/{condition}", _medians(runs))


def _episodes_a_second() -> float:
    policy, started, count = approx_mapi.load(SHIPPED / "spiders.ckpt"), time.perf_counter(), 0
    while (seconds := time.perf_counter() - started) < _BURST_SECONDS:
        count += 1000
        approx_mapi.evaluate(policy.problem, {"it": policy}, 1000, quiet=True)
    return count / seconds


def ceiling(study: Study) -> None:
    """What the machine gives two programs that never meet, against one alone. Its cores may share their circuits."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))) for _ in range(2)]
        for pool, core in zip(pools, sorted(os.sched_getaffinity(0)), strict=False):
            pool.submit(_pin, {core}).result()

        def rate(count: int) -> float:
            return sum(it.result() for it in [pool.submit(_episodes_a_second) for pool in pools[:count]])

        ratios = [rate(2) / rate(1) for _ in range(_BURSTS + 1)][1:]
    study.record("cores/ceiling", {"ratio": _median(ratios), "runs": ratios})


def race(study: Study) -> None:
    for name in _RACE_SECONDS:
        study.record(f"cores/{name}/race", _medians([_apart(_race, it, name, 2) for it in study.seeds()]))
