"""Sends a simulator's calls to worker processes when their measured cost outweighs the overhead."""

import io
import math
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import blake2b
from typing import Any

import loky
import numpy as np

from approx_mapi.adapters.simulators.calls import Caller, Job, Rows, joined, taken
from approx_mapi.adapters.simulators.copying import holds_sets
from approx_mapi.adapters.simulators.processes import ONE_THREAD, Packer, follow, packing
from approx_mapi.errors import MapiError, describe
from approx_mapi.runtime import clock

_START_SECONDS = 1.0
"""Unless the simulator sets `workers`, the workers start only after this much parallelisable work."""
_TRIP_SECONDS = 0.002
"""The assumed overhead of a round trip to a worker."""
_PIECE_SECONDS = 0.2
"""The longest expected time of a piece of work. It bounds how long a worker continues after a cancellation."""
_SHORTEST_PIECE = 4 * _TRIP_SECONDS
_IDLE_SECONDS = 300
_CHECKED_ROWS = 4

_LOCK = threading.Lock()
_POOLS: dict[int, Any] = {}
_OPENED: dict[bytes, Caller] = {}
"""In a worker, the latest unpickled caller, keyed by the digest of its pickle."""
_ALLOWED: ContextVar[int | None] = ContextVar("allowed", default=None)


@contextmanager
def dispatching(workers: int) -> Iterator[None]:
    """Override the worker count of all simulators, for a run that has already divided the cores among its processes."""
    token = _ALLOWED.set(workers)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def allowed_workers() -> int | None:
    return _ALLOWED.get()


class Dispatcher:
    """Runs jobs in this process or in workers, with the same results."""

    def __init__(self) -> None:
        self.seconds: dict[Any, float] = {}
        """The most recently measured time per row, for each kind of job."""
        self._shareable, self._packing, self._digest = 0.0, 0.0, b""
        self._ways = [True, False]
        """The values of `with_modules` that have not failed: send the user's modules, or let workers import them."""
        self._proved: set[bool] = set()

    def run(self, caller: Caller, job: Job, rows: Rows, workers: int) -> Rows:
        count, kind = len(rows["seeds"]), (job.method, job.ahead) if isinstance(job.method, str) else None
        if kind not in self.seconds and count > 2:
            first = self.run(caller, job, taken(rows, slice(2)), 1)
            return joined([first, self.run(caller, job, taken(rows, slice(2, None)), workers)])
        seconds = self.seconds.get(kind, math.inf)
        if kind and kind in self.seconds and self._is_worth_sending(caller, count * seconds, min(workers, count)):
            answers = self._try_workers(caller, job, rows, workers)
            if answers is not None:
                return answers
        answers, self.seconds[kind] = _timed(caller, job, rows, seconds)
        return answers

    def _is_worth_sending(self, caller: Caller, seconds: float, workers: int) -> bool:
        if workers < 2 or not self._ways or seconds * (1 - 1 / workers) < 2 * (_TRIP_SECONDS + self._packing):
            return False
        self._shareable += seconds
        return bool(caller.simulator.workers) or self._shareable > _START_SECONDS

    def _try_workers(self, caller: Caller, job: Job, rows: Rows, workers: int) -> Rows | None:
        """Run the job in workers, or warn and return None if the simulator does not work there.

        After a `MapiError` the job is rerun in this process, so that a bug in the simulator raises with its traceback.
        """
        while self._ways:
            try:
                if job.method == "step" and self._ways[0] not in self._proved:
                    self._prove(caller, job, rows, workers)
                return self._send(caller, job, rows, workers)
            except KeyboardInterrupt:  # workers ignore SIGINT, and their step may never end, so kill them
                _pool(workers).shutdown(wait=False, kill_workers=True)
                del _POOLS[workers]
                raise
            except BrokenExecutor:
                _POOLS.pop(workers, None)
                raise MapiError("a worker process of the simulator died; set workers = 1 to see why") from None
            except Exception as error:
                if isinstance(error, MapiError):
                    caller.run(job, rows)
                del self._ways[0]
                reason = describe(error)
        name = type(caller.simulator).__name__
        warnings.warn(f"{name} runs in one process, since it does not work in others ({reason})", stacklevel=1)
        return None

    def _prove(self, caller: Caller, job: Job, rows: Rows, workers: int) -> None:
        """Check that seeding works in the workers: repeated rows must give equal results there if they do locally."""
        count, job = min(len(rows["seeds"]), _CHECKED_ROWS), job._replace(ahead=frozenset({"states"}))
        twice = taken(rows, np.tile(np.arange(count), 2 * workers))
        self.seconds.setdefault((job.method, job.ahead), _TRIP_SECONDS)
        for name, remote in self._send(caller, job, twice, workers).items():
            if name == "states" and holds_sets(remote):  # set order differs between processes
                continue
            if (remote[:count] != remote[count : 2 * count]).any():
                local = caller.run(job, taken(twice, slice(2 * count)))[name]
                if (local[:count] == local[count:]).all():
                    raise RuntimeError("its noise cannot be seeded there")
        self._proved.add(self._ways[0])

    def _send(self, caller: Caller, job: Job, rows: Rows, workers: int) -> Rows:
        began = time.perf_counter()
        parcel = _packed(caller, self._ways[0])  # packed for every job, since the simulator may have changed
        took = time.perf_counter() - began
        self._packing = min(took, self._packing or took) if self._digest else 0.0  # the slow first packing is ignored
        digest, count, kind = blake2b(parcel).digest(), len(rows["seeds"]), (job.method, job.ahead)
        known, self._digest, seconds = digest == self._digest, digest, self.seconds[kind]
        pieces = list(_pieces(count, seconds, workers))
        waiting = [(index, not known) for index in reversed(range(len(pieces)))]
        running: dict[Future[Any], int] = {}
        results, pool = {}, _pool(workers)
        while waiting or running:
            while waiting and len(running) < workers + 1:
                index, with_parcel = waiting.pop()
                piece = taken(rows, pieces[index])
                running[pool.submit(_work, digest, with_parcel and (sys.path, parcel), job, piece, seconds)] = index
            for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                if future.result() is None:
                    waiting.append((index, True))
                else:
                    results[index] = future.result()
            clock.tick()
        self.seconds[kind] = sum(results[i][1] * (piece.stop - piece.start) for i, piece in enumerate(pieces)) / count
        return joined([results[index][0] for index in range(len(pieces))])


def _pieces(count: int, seconds: float, workers: int) -> Iterator[slice]:
    """Yield slices of `count` rows that take `seconds` each.

    The slices shrink, so that all workers finish together (guided scheduling).
    """
    start, row_seconds = 0, seconds + 1e-9
    min_size = min(_SHORTEST_PIECE / row_seconds, count / workers)
    while start < count:
        size = math.ceil(max(min((count - start) / (2 * workers), _PIECE_SECONDS / row_seconds), min_size))
        yield slice(start, start := min(start + size, count))


def _timed(caller: Caller, job: Job, rows: Rows, expected: float) -> tuple[Rows, float]:
    """Run the job, and return its results and the measured seconds per row."""
    began = time.perf_counter()
    answers = caller.run(job, rows, expected)
    return answers, (time.perf_counter() - began) / len(rows["seeds"])


def _pool(workers: int) -> Any:
    with _LOCK:
        if workers not in _POOLS:
            _POOLS[workers] = loky.ProcessPoolExecutor(
                workers, timeout=_IDLE_SECONDS, initializer=follow, initargs=(os.getpid(),), env=ONE_THREAD
            )
        return _POOLS[workers]


def _packed(caller: Caller, with_modules: bool) -> bytes:
    with packing(with_modules):
        packer = Packer(file := io.BytesIO())
        packer.dump(caller.simulator)
        for definition in packer.definitions:
            if isinstance(definition, type) and id(definition) not in caller.copier.names:
                caller.copier.learn(definition)
        packer.dump(caller)
    return file.getvalue()


def _work(digest: bytes, parcel: Any, job: Job, rows: Rows, seconds: float) -> tuple[Rows, float] | None:
    """Run a job in a worker. Return None if the caller is not cached, to request its pickle in `parcel`."""
    if digest not in _OPENED:
        if not parcel:
            return None
        sys.path[:], packed = parcel
        _OPENED.clear()  # unpickling overwrites the attributes of the cached caller's classes
        unpickler = pickle.Unpickler(io.BytesIO(packed))
        unpickler.load()
        _OPENED[digest] = unpickler.load()
    return _timed(_OPENED[digest], job, rows, seconds)
