"""One instance of a batched environment from a reset of all its worlds on, and the states' places in it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from approx_mapi.adapters.batches.libraries import Library, Shown, Stepped
from approx_mapi.adapters.environments.pool import Lease, Pool
from approx_mapi.contract.states import Opaque
from approx_mapi.errors import blaming
from approx_mapi.runtime import generators


class RunningBatch:
    """Every step moves all worlds. The instance goes back to the pool as soon as no state refers to this."""

    def __init__(self, library: Library, pool: Pool, seed: int, lease: Lease | None = None) -> None:
        self.library, self.generators = library, list[Any]()
        self.steps = 0
        with library.own_generators(self.generators, seed), blaming("the environment"):
            with generators.borrowed_for_making():
                self.lease = lease or pool.lease()
            self.shown = self.first = library.reset(self.lease.env, seed)
        self.has_ended = np.zeros(library.worlds, bool)
        """[worlds]: which have ended an episode in the latest step, and do not show their next one yet."""

    def step(self, worlds: np.ndarray, controls: np.ndarray, seed: int) -> Stepped:
        """These `worlds` take `controls` [worlds, agents]. The others, which nobody follows, take any allowed ones."""
        library, actions = self.library, self.library.layout.actions
        if not library.steps_ended_worlds and self.has_ended.any():
            self.restart(self.has_ended, seed + 1)
        everyones = np.zeros((library.worlds, len(actions.counts)))
        if len(worlds) < library.worlds and self.shown.allowed is not None:
            everyones[:] = self.shown.allowed.argmax(2)
        everyones[worlds] = controls
        self.steps += 1
        with library.own_generators(self.generators, seed), blaming("the environment"):
            stepped = library.step(self.lease.env, actions.values(everyones))
        self.shown = stepped.shown
        self.has_ended = (stepped.terminated | stepped.truncated) & (stepped.final is None)
        return stepped

    def restart(self, chosen: np.ndarray, seed: int) -> None:
        """Begin new episodes in the worlds that are `chosen` [worlds]."""
        with self.library.own_generators(self.generators, seed), blaming("the environment"):
            starts = self.library.restart(self.lease.env, chosen)
        self.shown, self.has_ended = merged(chosen, starts, self.shown), self.has_ended & ~chosen


def merged(chosen: np.ndarray, one: Shown, other: Shown) -> Shown:
    """The rows of `one` that are `chosen` [worlds], and else those of the `other`."""
    numbers = np.where(chosen[:, None], one.numbers, other.numbers)
    if one.allowed is None or other.allowed is None:
        return Shown(numbers, other.allowed if one.allowed is None else one.allowed)
    return Shown(numbers, np.where(chosen[:, None, None], one.allowed, other.allowed))


class Places(Opaque):
    """The field that says which `worlds` of a running batch some states are in, after so many of its `steps`."""

    def __init__(self, worlds: np.ndarray, batch: RunningBatch | None = None, steps: int = 0) -> None:
        self.worlds, self.batch, self.steps = worlds, batch, steps

    @property
    def is_live(self) -> bool:
        return self.batch is not None and self.batch.steps == self.steps and self.batch.lease.env is not None

    def __len__(self) -> int:
        return len(self.worlds)

    def __getitem__(self, rows: Tensor | slice | int) -> Self:
        index: Any = rows.cpu().numpy() if isinstance(rows, Tensor) else [rows] if isinstance(rows, int) else rows
        return type(self)(self.worlds[index], self.batch, self.steps)

    def followed_by(self, others: Sequence[Self]) -> Self:
        """States of several batches or steps can be read together, but not stepped."""
        parts = [self, *others]
        moments = {(part.batch, part.steps) for part in parts if len(part)}
        batch, steps = moments.pop() if len(moments) == 1 else (None, 0)
        return type(self)(np.concatenate([part.worlds for part in parts]), batch, steps)

    @property
    def nbytes(self) -> int:
        return self.worlds.nbytes
