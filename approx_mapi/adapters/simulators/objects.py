"""The batched state types of a simulator, and the field that holds its Python objects."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from approx_mapi.adapters.simulators.calls import Rows, joined, taken
from approx_mapi.contract.states import Opaque
from approx_mapi.errors import MapiError


class Objects(Opaque):
    """A batch of states, as pickles or live worlds, with the simulator's cached answers about them in `known`.

    Most successors in a sweep are only evaluated, and pickling one costs more than computing it. Such states keep only
    the inputs of their step, as `origin`, and `replay` recomputes them if they are needed after all.
    """

    def __init__(
        self,
        known: Rows,
        owner: object,
        asked: set[str],
        origin: Rows | None = None,
        replay: Callable[[Rows], np.ndarray] | None = None,
    ) -> None:
        self.known, self.origin, self.replay = known, origin, replay
        self.owner = owner
        """The batcher whose answers `known` holds. Another simulator or schema may give different answers."""
        self.asked = asked
        """The questions asked about these states or any slice of them. They are prefetched for the next batch."""

    @property
    def can_be_opened(self) -> bool:
        return "states" in self.known or "worlds" in self.known or self.origin is not None

    @property
    def pickles(self) -> np.ndarray:
        self.asked.add("states")
        if "states" not in self.known and "worlds" in self.known:
            self.known["states"] = np.array([world.pickled for world in self.known["worlds"]], object)
        if not self.can_be_opened:
            raise MapiError("these states were played and not copied, so only what the networks see of them is left")
        if "states" not in self.known:
            assert self.replay is not None and self.origin is not None
            self.known["states"] = self.replay(self.origin)
        return self.known["states"]

    def __len__(self) -> int:
        return len(self.known["done"])

    def __getitem__(self, rows: Tensor | slice | int) -> Self:
        index: Any = rows.cpu().numpy() if isinstance(rows, Tensor) else [rows] if isinstance(rows, int) else rows
        if isinstance(index, slice) and index.indices(len(self)) == (0, len(self), 1):
            return self
        origin = None if self.origin is None or "states" in self.known else taken(self.origin, index)
        return type(self)(taken(self.known, index), self.owner, self.asked, origin, self.replay)

    def followed_by(self, others: Sequence[Self]) -> Self:
        parts = [part for part in (self, *others) if len(part)] or [self]
        last = parts[-1]
        if all(part.owner is last.owner and part.origin is None for part in parts):
            return type(self)(joined([part.known for part in parts]), last.owner, last.asked)
        known = [
            {"states": part.pickles} | (part.known if part.owner is last.owner else {"done": part.known["done"]})
            for part in parts
        ]
        return type(self)(joined(known), last.owner, last.asked)

    @cached_property
    def nbytes(self) -> int:
        """The size of the cached answers plus the pickles, or the predecessors' pickles if these states have none."""
        pickles: Any = self.known.get("states", (self.origin or {}).get("states", ()))
        arrays = (
            array
            for answer in self.known.values()
            for array in (answer.values() if isinstance(answer, dict) else [answer])
        )
        return sum(map(len, pickles)) + sum(array.nbytes for array in arrays)


class BatchedState(NamedTuple):
    stage: Tensor  # [batch]
    values: Objects
    done: Tensor  # [batch]


class NumbersState(NamedTuple):
    """A batch of states that are fixed-shape numbers. `objects` holds them in the simulator's original types."""

    stage: Tensor  # [batch]
    values: Tensor  # [batch, ...], float64
    done: Tensor  # [batch]
    objects: Objects
