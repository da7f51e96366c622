"""The processes of one run. Each works on its share of the states, and they average their networks after each fit."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.contract.devices import moved
from approx_mapi.learning.vectors import as_vector, copy_into
from approx_mapi.runtime.hardware import has_fast_bf16, resolve_device

T = TypeVar("T")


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
        if self.size == 1:
            return values
        with self._waiting():
            return self._sum(values.detach()) / self.size

    def average(self, *numbers: float) -> list[float]:
        return self.mean(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def average_in_place(self, tensors: Sequence[Tensor]) -> None:
        """Each rank weighs as much as its share."""
        if self.size > 1:
            total = self.mean(self.scale * as_vector([*tensors, tensors[0].new_ones(1)]))
            copy_into(tensors, total[:-1] / total[-1])

    def barrier(self) -> None:
        """Wait until every rank has come this far."""
        self.average(0.0)

    # Values travel with their tensors on the CPU: a pickled GPU tensor would land on its sender's device.
    def leaders(self, value: T) -> T:
        """Rank 0's `value`."""
        if self.size == 1:
            return value
        with self._waiting():
            return self._broadcast(moved(value, "cpu") if self.rank == 0 else None)

    def gathered(self, value: T) -> list[T]:
        """On rank 0, each rank's `value`. The others get an empty list."""
        if self.size == 1:
            return [moved(value, "cpu")]
        with self._waiting():
            return self._gather(moved(value, "cpu"))

    def everyones(self, value: T) -> list[T]:
        """Each rank's `value`."""
        return self.leaders(self.gathered(value))

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds_waited += time.perf_counter() - started

    def _sum(self, values: Tensor) -> Tensor:
        return values

    def _broadcast(self, value: Any) -> Any:
        return value

    def _gather(self, value: Any) -> list[Any]:
        return [value]
