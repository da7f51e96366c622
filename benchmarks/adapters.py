"""How fast batched simulators step through their adapters, against their own batched calls."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch

from approx_mapi.contract.stages import advance
from approx_mapi.features.probing import typed
from benchmarks.study import Study
from benchmarks.suite import setups
from benchmarks.suite.worlds.base import Worlds

_TURNS, _STAGES = 15, 5
"""Each turn begins new episodes, of which few end within so many stages."""
_CASES: dict[str, tuple[Callable[[], Worlds], int]] = {
    "vector_cart": (setups.vector_cart, 64),
    "vmas_balance": (setups.vmas_balance, 256),
    "gymnax_breakout": (setups.gymnax_breakout, 1024),
    "jumanji_connector": (setups.jumanji_connector, 1024),
    "jaxmarl_smax": (setups.jaxmarl_smax, 1024),
}


def _seconds(step: Callable[[], Any]) -> float:
    step()  # this one also waits for the work that JAX has only queued
    started = time.perf_counter()
    for _ in range(_STAGES):
        step()
    return (time.perf_counter() - started) / _STAGES


def _bare(worlds: Worlds, count: int) -> float:
    worlds.reset(range(count))
    return _seconds(partial(worlds.step, worlds.start_actions()))


def _adapted(problem: Any, count: int) -> float:
    state = problem.initial(count)
    controls, noise = typed(problem, problem.base_policy(state)), torch.rand(count, problem.noise_size)

    def step() -> None:
        nonlocal state
        state, _ = advance(problem, state, controls, noise)

    return _seconds(step)


def stepping(study: Study) -> None:
    """Microseconds for a step of the whole batch, in the suite's plain loop and through the adapter, by turns."""
    for name, (make_worlds, count) in _CASES.items():
        worlds = make_worlds()
        problem = worlds.problem()
        turns = [(_bare(worlds, count), _adapted(problem, count)) for _ in range(_TURNS)]
        bare, adapted = (1e6 * median(times) for times in zip(*turns, strict=True))
        study.record(f"adapters/{name}", {"worlds": count, "bare": bare, "adapted": adapted, "ratio": bare / adapted})
