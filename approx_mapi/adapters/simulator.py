"""Plain-Python simulators, one state at a time, spread over worker processes."""

import multiprocessing
import os
import signal
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from approx_mapi.core.problem import Problem
from approx_mapi.core.states import checked_field, checked_state, slices
from approx_mapi.errors import MapiError, blaming

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_WORTH_SENDING = 16


class Simulator(ABC):
    """A problem written for one state at a time. A state is a sequence of numbers of fixed length.

    The attributes and methods mean what they do in `Problem`, without the batch axis. Methods
    receive the state as a float64 array of their own, and draw random numbers from `rng` alone.
    """

    control_counts: Sequence[int]
    discount: float = 1.0
    horizon: int | None = None
    deterministic: bool = False
    """Set this if `step` never uses `rng`: one sample of each Q-factor is then enough."""
    workers: int | None = None
    """Worker processes; by default one for each of torch's threads."""

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> ArrayLike: ...

    @abstractmethod
    def step(self, state: np.ndarray, controls: Sequence[int], rng: np.random.Generator) -> tuple[ArrayLike, float]: ...

    def terminal(self, state: np.ndarray) -> bool:
        return False

    def terminal_cost(self, state: np.ndarray) -> float:
        return 0.0

    def allowed(self, state: np.ndarray) -> ArrayLike:
        return np.arange(max(self.control_counts)) < np.array(self.control_counts)[:, None]

    def base_policy(self, state: np.ndarray) -> ArrayLike:
        """Leave this alone for random allowed controls."""
        return [0] * len(self.control_counts)

    def features(self, state: np.ndarray) -> ArrayLike:
        return state

    def draw(self, state: np.ndarray, axes: "Axes") -> None:
        raise MapiError(f"{type(self).__name__} cannot be drawn: give it a draw(state, axes) method")

    def _as_problem(self) -> Problem:
        return Batched(self)

    def defines(self, method: str) -> bool:
        """Whether this simulator overrides an optional method."""
        return getattr(type(self), method, None) is not getattr(Simulator, method, None)


class BatchedState(NamedTuple):
    """The simulator's states, with all else that it says of them, so that one trip to a worker serves."""

    stage: Tensor  # [batch]
    values: Tensor  # [batch, numbers]
    done: Tensor  # [batch]
    allowed: Tensor  # [batch, agents, controls]
    base: Tensor  # [batch, agents]
    features: Tensor  # [batch, ...]


class Batched(Problem):
    """A `Simulator` as a `Problem`."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.control_counts, self.discount, self.horizon = (
            simulator.control_counts,
            simulator.discount,
            simulator.horizon,
        )
        self.noise_size = 0 if simulator.deterministic else 2
        self._pool: list[ProcessPoolExecutor] = []  # a list, so that copies of this problem share it

    def initial(self, batch: int) -> BatchedState:
        seeds = torch.randint(2**62, (batch,))
        return BatchedState(torch.zeros(batch, dtype=torch.long), *self._run(_initial, seeds)[1:])

    def step(self, state: BatchedState, controls: Tensor, noise: Tensor) -> tuple[BatchedState, Tensor]:
        digits = (noise * 2**24).long()
        seeds = digits[:, 0] * 2**24 + digits[:, 1] if self.noise_size else torch.zeros_like(state.stage)
        cost, *described = self._run(_step, state.values, state.done, controls, seeds)
        return BatchedState(state.stage + 1, *described), cost

    def terminal(self, state: BatchedState) -> Tensor:
        return state.done

    def terminal_cost(self, state: BatchedState) -> Tensor:
        return (
            torch.tensor([self.simulator.terminal_cost(row) for row in state.values.cpu().numpy().copy()])
            .float()
            .to(self.device)
        )

    def allowed(self, state: BatchedState) -> Tensor:
        return state.allowed

    def base_policy(self, state: BatchedState) -> Tensor:
        return state.base if self.defines("base_policy") else super().base_policy(state)

    def features(self, state: BatchedState) -> Tensor:
        return state.features

    def draw(self, state: BatchedState, axes: "Axes") -> None:
        self.simulator.draw(state.values.numpy(), axes)

    def defines(self, method: str) -> bool:
        return self.simulator.defines(method)

    def state_from(self, **fields: Any) -> BatchedState:
        """From the simulator's own states `values` [batch, numbers] and, under a horizon, their `stage`."""
        if set(fields) - {"stage"} != {"values"}:
            return super().state_from(**fields)
        values = checked_field("values", fields["values"], self.example().values)
        if self.horizon is not None and "stage" not in fields:
            raise MapiError("stage: a problem with a horizon needs each state's stage")
        stage = checked_field("stage", fields.get("stage", [0] * len(values)), self.example().stage)
        return checked_state(BatchedState(stage.to(self.device), *self._run(_as_given, values)[1:]))

    def _run(self, job: Any, *columns: Tensor) -> list[Tensor]:
        arrays, rows = [column.cpu().numpy() for column in columns], len(columns[0])
        workers = self.simulator.workers or torch.get_num_threads()
        if workers == 1 or rows < _ROWS_WORTH_SENDING * workers:
            parts = [_work(job, arrays, self.simulator)]
        else:
            if not self._pool:
                # Forking spares the simulator from having to be picklable.
                method = "fork" if "fork" in multiprocessing.get_all_start_methods() else None
                context = multiprocessing.get_context(method)
                self._pool.append(ProcessPoolExecutor(workers, context, _adopt, (self.simulator,)))
            shares = [[array[part] for array in arrays] for part in slices(rows, -(-rows // workers))]
            try:
                parts = list(self._pool[0].map(_work, [job] * len(shares), shares))
            except BrokenExecutor:
                raise MapiError("a worker process of the simulator died") from None
        return [torch.from_numpy(np.concatenate(pieces)).to(self.device) for pieces in zip(*parts, strict=True)]


_adopted: list[Simulator] = []


def _adopt(simulator: Simulator) -> None:
    """Set up a worker, which leaves signals to its parent and ends with it."""
    _adopted.append(simulator)
    torch.set_num_threads(1)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(job: Any, columns: list[np.ndarray], simulator: Simulator | None = None) -> list[np.ndarray]:
    simulator = simulator or _adopted[0]
    methods, records = (simulator.terminal, simulator.allowed, simulator.base_policy, simulator.features), []
    with blaming(type(simulator).__name__):
        for row in zip(*columns, strict=True):
            state, cost = job(simulator, *row)
            state = np.array(state, dtype=np.float64)
            records.append((cost, state, *(method(state.copy()) for method in methods)))
        kinds = (np.float32, np.float64, bool, bool, np.int64, np.float32)
        return [np.array(column, dtype=kind) for column, kind in zip(zip(*records, strict=True), kinds, strict=True)]


def _initial(simulator: Simulator, seed: int) -> tuple[ArrayLike, float]:
    return simulator.initial(np.random.default_rng(seed)), 0.0


def _step(
    simulator: Simulator, state: np.ndarray, done: bool, controls: np.ndarray, seed: int
) -> tuple[ArrayLike, float]:
    return (state, 0.0) if done else simulator.step(state.copy(), controls.tolist(), np.random.default_rng(seed))


def _as_given(simulator: Simulator, state: np.ndarray) -> tuple[ArrayLike, float]:
    return state, 0.0
