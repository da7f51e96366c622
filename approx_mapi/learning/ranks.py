"""The processes of one run. Each works on its share of the states, and they average their networks after each fit."""

import math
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
"""An exchange that is under way. A call waits for its result."""


class Ranks:
    """One process alone. A subclass adds others, by the three exchanges at the end."""

    are_programs = False
    """Whether each rank is a copy of the user's program, which must end as rank 0 does."""

    def __init__(self, settings: Settings) -> None:
        self.rank, self.size, self.device = 0, 1, resolve_device(settings.device)
        self._bf16 = has_fast_bf16(self.device) if settings.precision == "auto" else settings.precision == "bf16"
        self.scale = 1.0
        """Of this rank's share of a round, which follows its speed."""
        self.seconds_waited = 0.0

    def assemble(self) -> int:
        """Wait for the others, and return how many ranks there are."""
        return self.size

    def dismiss(self) -> None:
        """Training is over, and rank 0 needs no others."""

    def watching_the_problem(self) -> AbstractContextManager[None]:
        """For the user's callback, which may change the problem."""
        return nullcontext()

    def use_fp32(self) -> None:
        self._bf16 = False

    def autocast(self) -> AbstractContextManager[Any]:
        """Lowers the precision of a network's arithmetic, if the run's `precision` says so."""
        return torch.autocast(self.device.type, torch.bfloat16) if self._bf16 else nullcontext()

    def even_share(self, total: int) -> int:
        return -(-total // self.size)

    def share(self, total: int) -> int:
        """This rank's part of `total` states, at its present speed."""
        return math.ceil(self.even_share(total) * self.scale)

    def mean(self, values: Tensor) -> Tensor:
        return self.mean_later(values)()

    def mean_later(self, values: Tensor) -> Later[Tensor]:
        if (size := self.size) == 1:
            return lambda: values
        return self._exchange(lambda: self._sum(values.detach()) / size)

    def average(self, *numbers: float) -> list[float]:
        return self.mean(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def average_in_place_later(self, tensors: Sequence[Tensor]) -> Later[None]:
        """Each rank weighs as much as its share. Until the call, `tensors` stay its own, and must not change."""
        if self.size == 1:
            return lambda: None
        mean = self.mean_later(self.scale * as_vector([*tensors, tensors[0].new_ones(1)]))

        def take_over() -> None:
            total = mean()
            copy_into(tensors, total[:-1] / total[-1])

        return take_over

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.average(0.0)

    # Values travel with their tensors on the CPU: a pickled GPU tensor would land on its sender's device.
    def leaders(self, value: T) -> T:
        """Rank 0's `value`."""
        return self.leaders_later(value)()

    def leaders_later(self, value: T) -> Later[T]:
        if self.size == 1:
            return lambda: value
        sent = moved(value, "cpu") if self.rank == 0 else None
        return self._exchange(lambda: self._broadcast(sent))

    def gathered(self, value: T) -> list[T]:
        """On rank 0, each rank's `value`. The others get an empty list."""
        sent = moved(value, "cpu")
        return [sent] if self.size == 1 else self._exchange(lambda: self._gather(sent))()

    def everyones(self, value: T) -> list[T]:
        """Each rank's `value`."""
        return self.leaders(self.gathered(value))

    def _exchange(self, exchange: Callable[[], T]) -> Later[T]:
        begun = self._waited_for(lambda: self._begin(exchange))
        return lambda: self._waited_for(begun)

    def _waited_for(self, work: Callable[[], T]) -> T:
        started, result = time.perf_counter(), work()
        self.seconds_waited += time.perf_counter() - started
        return result

    def _begin(self, exchange: Callable[[], T]) -> Later[T]:
        """Exchanges happen in the order in which they begin: here at once, and in a subclass beside the work."""
        result = exchange()
        return lambda: result

    def _sum(self, values: Tensor) -> Tensor:
        return values

    def _broadcast(self, value: Any) -> Any:
        return value

    def _gather(self, value: Any) -> list[Any]:
        return [value]
