"""How a run uses the machine: with processes of one thread each, since threads wait for each other at every step."""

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
"""Of a run that repays its workers, which take some seconds to start."""
_WORKER_BYTES = 3 * 2**29
"""Ample for a process, unless its team has many hundreds of agents: a thousand have taken 2 GB."""
_REPAYING_STARTS = 4
"""A run on several devices must last so many times as long as they took to start."""


@contextmanager
def one_thread(settings: Settings) -> Iterator[int]:
    """Gives the cores that the run may use. Several devices keep the threads that their launcher gives them."""
    threads = torch.get_num_threads()
    if not is_distributed(settings):
        torch.set_num_threads(1)
    try:
        yield min(threads, loky.cpu_count())
    finally:
        torch.set_num_threads(threads)


@contextmanager
def started_ranks(problem: Problem, assignment: Assignment, cores: int, function: str) -> Iterator[Ranks]:
    """A worker calls `function`, which is `module:name`. The assignment's device is not `auto`."""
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
    """The processes of a run on the CPU, its own included."""
    if wanted is None:
        is_short = settings.minutes is not None and 60 * settings.minutes < _SHORTEST_SECONDS
        wanted = 1 if is_short else int(min(cores, memory_bytes(torch.device("cpu")) / _WORKER_BYTES))
    # Sizes that the user has fixed may be too small to share.
    states = (settings.improvement.states, settings.evaluation.states)
    shares = [it // (settings.rounds or 1) // LEAST_STATES for it in states if it]
    return max(1, min(wanted, *shares, (settings.fitting.value_batch or LEAST_BATCH * wanted) // LEAST_BATCH))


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
