"""Spread a run over single-threaded processes. Threads would wait for each other at every operation."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import loky
import torch

from approx_mapi.adapters.simulators.dispatch import dispatching
from approx_mapi.config import notices
from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.learning.distributed import DistributedRanks, is_distributed
from approx_mapi.learning.ranks import Ranks
from approx_mapi.runtime import clock
from approx_mapi.runtime.hardware import memory_bytes
from approx_mapi.training.plan import LEAST_BATCH, LEAST_STATES
from approx_mapi.training.workers import Assignment, Leader

_SHORTEST_SECONDS = 10
"""The shortest run for which workers pay off, since they take some seconds to start."""
_WORKER_BYTES = 3 * 2**29
"""The memory allowed for each process. It is ample unless the team has many hundreds of agents."""
_REPAYING_STARTS = 4
"""A run on several devices pays off only if it lasts this many times as long as their start-up."""


@contextmanager
def one_thread(settings: Settings) -> Iterator[int]:
    """Limit torch to one thread, and yield the number of usable cores. Distributed runs keep their threads."""
    threads = torch.get_num_threads()
    if not is_distributed(settings):
        torch.set_num_threads(1)
    try:
        yield min(threads, loky.cpu_count())
    finally:
        torch.set_num_threads(threads)


@contextmanager
def started_ranks(problem: Problem, assignment: Assignment, cores: int, function: str) -> Iterator[Ranks]:
    """Start the run's processes. Each worker calls `function` (`module:name`). The device must not be `auto`."""
    settings = assignment.settings
    if is_distributed(settings):
        yield _on_devices(settings)
        return
    wanted = settings.workers or traits_of(problem).workers
    count = worker_count(settings, wanted, cores) if settings.device == "cpu" else 1
    ranks = Leader(problem, assignment, count, function) if count > 1 else Ranks(settings)
    try:
        with dispatching(1 if count > 1 else wanted or cores):
            yield ranks
    finally:
        ranks.dismiss()


def worker_count(settings: Settings, wanted: int | None, cores: int) -> int:
    """Return the number of processes for a run on the CPU, including this one."""
    if wanted is None:
        is_short = settings.minutes is not None and 60 * settings.minutes < _SHORTEST_SECONDS
        wanted = 1 if is_short else int(min(cores, memory_bytes(torch.device("cpu")) / _WORKER_BYTES))
    # Sizes that the user has fixed may be too small to split among processes.
    states = (settings.improvement.states, settings.evaluation.states)
    limits = [count // (settings.rounds or 1) // LEAST_STATES for count in states if count]
    return max(1, min(wanted, *limits, (settings.fitting.value_batch or LEAST_BATCH * wanted) // LEAST_BATCH))


def _on_devices(settings: Settings) -> Ranks:
    started = time.perf_counter()
    ranks = DistributedRanks(settings)
    seconds = time.perf_counter() - started
    if settings.devices > 1 and ranks.rank == 0 and _REPAYING_STARTS * seconds > clock.budget():
        notices.notify(
            f"devices: they took {seconds:.0f} s to start, which so short a run will not repay. "
            "Without devices, a run on the CPU uses all cores"
        )
    return ranks
