"""The processes (ranks) of one run. Each works on its part of the states, and they average networks after each fit."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.contract.devices import moved
from approx_mapi.learning.vectors import as_vector, copy_into
from approx_mapi.runtime.hardware import has_fast_bf16, resolve_device

T = TypeVar("T")
Later = Callable[[], T]
"""A collective operation in progress. Calling it waits for the result."""


class Ranks:
    """A single process. Subclasses add more by overriding `_sum`, `_broadcast` and `_gather`."""

    are_programs = False
    """Whether each rank runs its own copy of the user's program, which must finish in the same way as rank 0's."""

    def __init__(self, settings: Settings) -> None:
        self.rank, self.size, self.device = 0, 1, resolve_device(settings.device)
        self._bf16 = has_fast_bf16(self.device) if settings.precision == "auto" else settings.precision == "bf16"
        self.seconds_waited = 0.0

    def assemble(self) -> int:
        """Wait for the other ranks to start, and return the number of ranks."""
        return self.size

    def dismiss(self) -> None:
        """Release the other ranks when training is over."""

    def watching_the_problem(self) -> AbstractContextManager[None]:
        """Return the context in which to run the user's callback, which may change the problem."""
        return nullcontext()

    def use_fp32(self) -> None:
        self._bf16 = False

    def autocast(self) -> AbstractContextManager[Any]:
        """Return a context that runs networks in bf16, if the run uses that precision."""
        return torch.autocast(self.device.type, torch.bfloat16) if self._bf16 else nullcontext()

    def share(self, total: int) -> int:
        """Return each rank's part of `total` states, rounded up."""
        return -(-total // self.size)

    def mean(self, values: Tensor) -> Tensor:
        return self._mean_later(values)()

    def _mean_later(self, values: Tensor) -> Later[Tensor]:
        if (size := self.size) == 1:
            return lambda: values
        return self._exchange(lambda: self._sum(values.detach()) / size)

    def average(self, *numbers: float) -> list[float]:
        return self.mean(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def average_in_place_later(self, tensors: Sequence[Tensor]) -> Later[None]:
        """Start averaging `tensors` across ranks.

        The returned function writes the average into them. Until it is called, they must not change.
        """
        if self.size == 1:
            return lambda: None
        mean = self._mean_later(as_vector(tensors))
        return lambda: copy_into(tensors, mean())

    def barrier(self) -> None:
        """Wait until every rank has reached this point."""
        self.average(0.0)

    # Tensors are sent on the CPU, because a pickled GPU tensor would be unpickled onto its sender's device.
    def broadcast(self, value: T) -> T:
        """Return rank 0's `value` on every rank."""
        return self.broadcast_later(value)()

    def broadcast_later(self, value: T) -> Later[T]:
        if self.size == 1:
            return lambda: value
        sent = moved(value, "cpu") if self.rank == 0 else None
        return self._exchange(lambda: self._broadcast(sent))

    def gathered(self, value: T) -> list[T]:
        """Gather: return every rank's `value` on rank 0, and an empty list on the others."""
        sent = moved(value, "cpu")
        return [sent] if self.size == 1 else self._exchange(lambda: self._gather(sent))()

    def all_gather(self, value: T) -> list[T]:
        """Return every rank's `value` on every rank."""
        return self.broadcast(self.gathered(value))

    def _exchange(self, exchange: Callable[[], T]) -> Later[T]:
        begun = self._waited_for(lambda: self._begin(exchange))
        return lambda: self._waited_for(begun)

    def _waited_for(self, work: Callable[[], T]) -> T:
        started, result = time.perf_counter(), work()
        self.seconds_waited += time.perf_counter() - started
        return result

    def _begin(self, exchange: Callable[[], T]) -> Later[T]:
        """Start a collective. They run in the order started: at once here, and in the background in some subclasses."""
        result = exchange()
        return lambda: result

    def _sum(self, values: Tensor) -> Tensor:
        return values

    def _broadcast(self, value: Any) -> Any:
        return value

    def _gather(self, value: Any) -> list[Any]:
        return [value]
