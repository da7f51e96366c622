"""A running instance of a vectorised environment, and the state field that refers to its worlds."""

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
    """An instance from a full reset onward. It returns to the pool as soon as no state refers to this object."""

    def __init__(self, library: Library, pool: Pool, seed: int, lease: Lease | None = None) -> None:
        self.library, self.generators = library, list[Any]()
        self.steps = 0
        with library.own_generators(self.generators, seed), blaming("the environment"):
            with generators.borrowed_for_making():
                self.lease = lease or pool.lease()
            self.shown = self.first = library.reset(self.lease.env, seed)
        self.has_ended = np.zeros(library.worlds, bool)
        """[worlds]: which worlds ended an episode in the latest step, and have not yet been reset."""

    def step(self, worlds: np.ndarray, controls: np.ndarray, seed: int) -> Stepped:
        """Step all worlds: `worlds` with `controls` [worlds, agents], and the unused rest with any allowed controls."""
        library, actions = self.library, self.library.layout.actions
        if not library.steps_ended_worlds and self.has_ended.any():
            self.restart(self.has_ended, seed + 1)
        all_controls = np.zeros((library.worlds, len(actions.counts)))
        if len(worlds) < library.worlds and self.shown.allowed is not None:
            all_controls[:] = self.shown.allowed.argmax(2)
        all_controls[worlds] = controls
        self.steps += 1
        with library.own_generators(self.generators, seed), blaming("the environment"):
            stepped = library.step(self.lease.env, actions.values(all_controls))
        self.shown = stepped.shown
        self.has_ended = (stepped.terminated | stepped.truncated) & (stepped.final is None)
        return stepped

    def restart(self, chosen: np.ndarray, seed: int) -> None:
        """Start new episodes in the worlds marked in `chosen` [worlds]."""
        with self.library.own_generators(self.generators, seed), blaming("the environment"):
            starts = self.library.restart(self.lease.env, chosen)
        self.shown, self.has_ended = merged(chosen, starts, self.shown), self.has_ended & ~chosen


def merged(chosen: np.ndarray, one: Shown, other: Shown) -> Shown:
    """Return the rows of `one` where `chosen` [worlds] is true, and the rows of `other` elsewhere."""
    numbers = np.where(chosen[:, None], one.numbers, other.numbers)
    if one.allowed is None or other.allowed is None:
        return Shown(numbers, other.allowed if one.allowed is None else one.allowed)
    return Shown(numbers, np.where(chosen[:, None, None], one.allowed, other.allowed))


class Places(Opaque):
    """A state field that locates each state: its index `worlds` in a running `batch`, and that batch's step count."""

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
        """Concatenate the rows. States from different batches or steps can be read together, but not stepped."""
        parts = [self, *others]
        moments = {(part.batch, part.steps) for part in parts if len(part)}
        batch, steps = moments.pop() if len(moments) == 1 else (None, 0)
        return type(self)(np.concatenate([part.worlds for part in parts]), batch, steps)

    @property
    def nbytes(self) -> int:
        return self.worlds.nbytes
