"""Compare the stepping speed of batched simulators through their adapters and through their own batched calls."""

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

_REPEATS = 15
_STAGES = 5
"""The stages timed in each repeat. A repeat starts new episodes, and few of them end this soon."""
_CASES: dict[str, tuple[Callable[[], Worlds], int]] = {
    "vector_cart": (setups.vector_cart, 64),
    "vmas_balance": (setups.vmas_balance, 256),
    "gymnax_breakout": (setups.gymnax_breakout, 1024),
    "jumanji_connector": (setups.jumanji_connector, 1024),
    "jaxmarl_smax": (setups.jaxmarl_smax, 1024),
}


def _seconds(step: Callable[[], Any]) -> float:
    step()  # an untimed step, which also waits for work that JAX has queued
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
    """Record the microseconds for a step of the whole batch, alternating between the suite's loop and the adapter."""
    for name, (make_worlds, count) in _CASES.items():
        worlds = make_worlds()
        problem = worlds.problem()
        timings = [(_bare(worlds, count), _adapted(problem, count)) for _ in range(_REPEATS)]
        bare, adapted = (1e6 * median(times) for times in zip(*timings, strict=True))
        study.record(f"adapters/{name}", {"worlds": count, "bare": bare, "adapted": adapted, "ratio": bare / adapted})
