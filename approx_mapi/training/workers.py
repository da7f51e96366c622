"""Process ranks on one machine: single-threaded workers, each of which receives a copy of the problem."""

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
"""The fraction of the run's time, taken as at least a minute, within which the workers must start."""
_POLL_SECONDS = 0.1
_CLOSING_SECONDS = 3.0
"""The time that dismissed workers get to close their environments."""
_KILL = signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL
_SAMPLE_EPISODES, _SAMPLE_WORLDS, _SAMPLE_STAGES = 2, 8, 3


class Assignment(NamedTuple):
    """What a worker starts with."""

    settings: Settings
    dtype: torch.dtype
    """The default dtype under which the problem's own methods run."""
    folder: Path
    is_fresh: bool


def sample_of(problem: Problem) -> list[Tensor]:
    """Play the first stages of some seeded episodes, to check that two processes hold the same problem."""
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
    """Return whether environments outlive their episodes, so that earlier play may sometimes affect later play."""
    return traits_of(problem).has_resources


def _agree_in_an_episode(one: list[Tensor], other: list[Tensor]) -> bool:
    common = min(len(one), len(other))
    return common == 0 or any(
        _agree(*([numbers[episode] for numbers in sample[:common]] for sample in (one, other)))
        for episode in range(min(len(one[0]), len(other[0])))
    )


def _agree(one: list[Tensor], other: list[Tensor]) -> bool:
    return len(one) == len(other) and all(
        a.shape == b.shape and a.double().allclose(b.double(), equal_nan=True) for a, b in zip(one, other, strict=True)
    )


def _send(connection: Connection, value: Any) -> None:
    """Send `value` as a plain pickle. `Connection.send` would use shared memory, of which a container has little."""
    with suppress(OSError):  # the next receive reports the failure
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
    """Ranks that communicate through pipes, in a background thread, so that computation continues meanwhile."""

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
        """Run `exchange`, or repeat an earlier error: a worker's arrives once, and a later exchange may be awaited."""
        if self._fault is None:
            try:
                return exchange()
            except BaseException as error:
                self._fault = error
        raise self._fault


class Leader(_PipedRanks):
    """Rank 0. It starts its workers at once, and they join at `assemble`. If they cannot be used, it works alone."""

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
        except Exception as error:  # pickling a user's problem can raise anything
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
                samples = [_receive(connection) for connection in self._connections]
        except clock.OutOfTime:
            return "others take too long to start"
        except Exception as error:
            return f"the problem does not work in others ({describe(error)})"
        # A problem that disagrees with itself has noise that cannot be seeded, so it cannot be compared.
        agree = _agree_in_an_episode if _has_history(self._problem) else _agree
        differs = not all(agree(own, sample) for sample in samples) and _agree(own, sample_of(self._problem))
        return "the problem behaves differently in others" if differs else None

    @contextmanager
    def watching_the_problem(self) -> Iterator[None]:
        """Drop the workers if the user's callback changes the problem, since the change would not reach them."""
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
        total = sum((_receive(connection) for connection in self._connections), values.numpy())
        return torch.as_tensor(self._broadcast(total), device="cpu")

    def _broadcast(self, value: Any) -> Any:
        for connection in self._connections:
            _send(connection, value)
        return value

    def _gather(self, value: Any) -> list[Any]:
        return [value, *map(_receive, self._connections)]


class Worker(_PipedRanks):
    """A rank other than 0, in its own process."""

    def __init__(self, settings: Settings, connection: Connection, problem: Problem) -> None:
        super().__init__(settings)
        self._connection = connection
        _send(connection, sample_of(problem))
        self.rank, self.size = _receive(connection)

    def dismiss(self) -> None:
        """Finish the pending exchanges, so that an error can be sent after them."""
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
    """Yield the problem pickled with the user's modules by value, and then by name. A form that fails is skipped."""
    try:
        whole = packed(problem, True)
    except Exception:
        yield packed(problem, False)
        return
    yield whole
    with suppress(Exception):
        yield packed(problem, False)


def unpacked(parcels: list[bytes]) -> Problem:
    """Return the problem from the first of the `parcels` that unpickles."""
    for parcel in parcels[:-1]:
        with suppress(Exception):
            return pickle.loads(parcel)
    return pickle.loads(parcels[-1])
