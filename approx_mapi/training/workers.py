"""Ranks on the cores of one machine: worker processes of one thread each, which are sent the problem."""

import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from loky.backend.context import get_context
from torch import Tensor

from approx_mapi.adapters.simulators.processes import ONE_THREAD, packed, serve
from approx_mapi.config.settings import Settings
from approx_mapi.contract.adapter import stepper_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.errors import MapiError, describe
from approx_mapi.features.probing import typed
from approx_mapi.learning.ranks import Later, Ranks
from approx_mapi.runtime import clock, noise
from approx_mapi.runtime.archive import tensors_of
from approx_mapi.simulation.episodes import start_states

T = TypeVar("T")
_LATEST_START = 0.15
"""Of the run's time."""
_POLL_SECONDS = 0.1
_CLOSING_SECONDS = 3.0
"""For dismissed workers to close their worlds."""
_KILL = signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL
_SAMPLE_EPISODES, _SAMPLE_WORLDS, _SAMPLE_STAGES = 2, 8, 3


class Assignment(NamedTuple):
    """What a worker starts with."""

    settings: Settings
    dtype: torch.dtype
    """The default that the problem's own methods see."""
    folder: Path
    is_fresh: bool


def sample_of(problem: Problem) -> list[Tensor]:
    """The first stages of some seeded episodes, which show whether two processes hold the same problem."""
    episodes = min(_SAMPLE_WORLDS, stepper_of(problem).at_once) if _has_history(problem) else _SAMPLE_EPISODES
    with noise.seeded("workers"), torch.no_grad():
        state, numbers = start_states(problem, episodes), list[Tensor]()
        for _ in range(_SAMPLE_STAGES):
            if not ended(problem, state).any():
                draws = torch.rand(episodes, problem.noise_size)
                state, cost = advance(problem, state, typed(problem, problem.base_policy(state)), draws)
                numbers += [cost, *tensors_of(state).values()]
    return numbers


def _has_history(problem: Problem) -> bool:
    """Whether its worlds outlast their episodes, so that what they played before may now and then show."""
    return traits_of(problem).has_resources


def _agree_in_an_episode(one: list[Tensor], other: list[Tensor]) -> bool:
    stages = min(len(one), len(other))
    return stages == 0 or any(
        _agree(*([numbers[episode] for numbers in sample[:stages]] for sample in (one, other)))
        for episode in range(min(len(one[0]), len(other[0])))
    )


def _agree(one: list[Tensor], other: list[Tensor]) -> bool:
    return len(one) == len(other) and all(
        a.shape == b.shape and a.double().allclose(b.double(), equal_nan=True) for a, b in zip(one, other, strict=True)
    )


def _send(connection: Connection, value: Any) -> None:
    """`Connection.send` would put tensors in shared memory, of which a container has little."""
    with suppress(OSError):  # the next answer tells why
        connection.send_bytes(pickle.dumps(value))


def _receive(connection: Connection) -> Any:
    try:
        while not connection.poll(_POLL_SECONDS):
            clock.tick()
        value = pickle.loads(connection.recv_bytes())
    except (EOFError, OSError):
        raise MapiError("a worker process of this run has died; set workers=1 to see why") from None
    if isinstance(value, BaseException):
        raise value
    return value


class _PipedRanks(Ranks):
    """A thread makes the exchanges, while the rank works on."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=__name__)
        self._fault: BaseException | None = None

    def _begin(self, exchange: Callable[[], T]) -> Later[T]:
        future = self._thread.submit(self._unless_failed, exchange)

        def result() -> T:
            while wait([future], _POLL_SECONDS).not_done:
                clock.tick()
            return future.result()

        return result

    def _unless_failed(self, exchange: Callable[[], T]) -> T:
        """A worker's fault arrives only once, and a later exchange may be awaited first."""
        if self._fault is None:
            try:
                return exchange()
            except BaseException as error:
                self._fault = error
        raise self._fault


class Leader(_PipedRanks):
    """Rank 0. Its workers start at once, and count from `assemble` on. If they cannot help, it works alone."""

    def __init__(self, problem: Problem, assignment: Assignment, count: int, function: str) -> None:
        super().__init__(assignment.settings)
        self._problem, self._started = problem, time.perf_counter()
        self._processes: list[Any] = []
        self._connections: list[Connection] = []
        try:
            parcels = list(_parcels(problem))
            for _ in range(1, count):
                own, theirs = Pipe()
                arguments = os.getpid(), theirs, function, pickle.dumps(assignment), parcels
                process = get_context("loky").Process(target=serve, args=arguments, env=ONE_THREAD)
                with theirs:
                    process.start()
                self._processes.append(process)
                self._connections.append(own)
        except Exception as error:  # anything may be in a problem
            self._go_alone(f"the problem cannot be sent to others ({describe(error)})")

    def assemble(self) -> int:
        if self._connections and (obstacle := self._obstacle()):
            self._go_alone(obstacle)
        self.size = 1 + len(self._connections)
        for rank, connection in enumerate(self._connections, 1):
            _send(connection, (rank, self.size))
        return self.size

    def _obstacle(self) -> str | None:
        own = sample_of(self._problem)
        try:
            with clock.deadline(_LATEST_START * max(clock.budget(), 60) - (time.perf_counter() - self._started)):
                samples = [_receive(it) for it in self._connections]
        except clock.OutOfTime:
            return "others take too long to start"
        except Exception as error:
            return f"the problem does not work in others ({describe(error)})"
        # A problem that differs from itself has noise that cannot be seeded, and cannot be compared.
        agree = _agree_in_an_episode if _has_history(self._problem) else _agree
        differs = not all(agree(own, sample) for sample in samples) and _agree(own, sample_of(self._problem))
        return "the problem behaves differently in others" if differs else None

    @contextmanager
    def watching_the_problem(self) -> Iterator[None]:
        """For the user's callback, whose changes to the problem would not reach the workers."""
        before = self.size > 1 and next(_parcels(self._problem))
        yield
        if before and before != next(_parcels(self._problem)):
            self._go_alone("on_iteration has changed the problem")

    def dismiss(self) -> None:
        if traits_of(self._problem).has_resources:
            for connection in self._connections:
                _send(connection, MapiError("the run has ended"))
            end = time.perf_counter() + _CLOSING_SECONDS
            for process in self._processes:
                process.join(max(end - time.perf_counter(), 0))
        for process, connection in zip(self._processes, self._connections, strict=True):
            if process.is_alive():
                os.kill(process.pid, _KILL)
            connection.close()
            process.join()
        self._thread.shutdown(cancel_futures=True)
        self._processes, self._connections, self.size = [], [], 1

    def _go_alone(self, reason: str) -> None:
        warnings.warn(f"training runs in one process, since {reason}", stacklevel=1)
        self.dismiss()

    def _sum(self, values: Tensor) -> Tensor:
        total = sum((_receive(it) for it in self._connections), values.numpy())
        return torch.as_tensor(self._broadcast(total), device="cpu")

    def _broadcast(self, value: Any) -> Any:
        for connection in self._connections:
            _send(connection, value)
        return value

    def _gather(self, value: Any) -> list[Any]:
        return [value, *map(_receive, self._connections)]


class Worker(_PipedRanks):
    """Any other rank, in its own process."""

    def __init__(self, settings: Settings, connection: Connection, problem: Problem) -> None:
        super().__init__(settings)
        self._connection = connection
        _send(connection, sample_of(problem))
        self.rank, self.size = _receive(connection)

    def dismiss(self) -> None:
        """Finishes the exchanges under way, so that a fault can be sent after them."""
        self._begin(lambda: None)()

    def _sum(self, values: Tensor) -> Tensor:
        _send(self._connection, values.numpy())
        return torch.as_tensor(_receive(self._connection), device="cpu")

    def _broadcast(self, value: Any) -> Any:
        return _receive(self._connection)

    def _gather(self, value: Any) -> list[Any]:
        _send(self._connection, value)
        return []


def _parcels(problem: Problem) -> Iterator[bytes]:
    """The problem with the user's modules as they are now, and with their names alone, as far as either can be."""
    try:
        whole = packed(problem, True)
    except Exception:
        yield packed(problem, False)
        return
    yield whole
    with suppress(Exception):
        yield packed(problem, False)


def unpacked(parcels: list[bytes]) -> Problem:
    for parcel in parcels[:-1]:
        with suppress(Exception):
            return pickle.loads(parcel)
    return pickle.loads(parcels[-1])
