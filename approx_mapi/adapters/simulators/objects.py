"""The field of a batch that holds a simulator's objects."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from approx_mapi.adapters.simulators.calls import Rows, joined, taken
from approx_mapi.contract.states import Opaque
from approx_mapi.errors import MapiError


class Objects(Opaque):
    """Some states, as pickles or as live worlds, and what the simulator has said of them.

    Most successors in a sweep are only looked at, and pickling one costs more than making it. Those keep
    the step that made them as `origin`, and `replay` makes them again if they are wanted after all.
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
        """Whose answers `known` holds. Another simulator or schema may answer otherwise."""
        self.asked = asked
        """What the engine has wanted of these states or of rows taken from them. It will want it of the next."""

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
            {"states": it.pickles} | (it.known if it.owner is last.owner else {"done": it.known["done"]})
            for it in parts
        ]
        return type(self)(joined(known), last.owner, last.asked)

    @cached_property
    def nbytes(self) -> int:
        """Of the answers, and of the pickles or those that these states came from."""
        pickles: Any = self.known.get("states", (self.origin or {}).get("states", ()))
        answers = (it for one in self.known.values() for it in (one.values() if isinstance(one, dict) else [one]))
        return sum(map(len, pickles)) + sum(it.nbytes for it in answers)


class BatchedState(NamedTuple):
    stage: Tensor  # [batch]
    values: Objects
    done: Tensor  # [batch]


class NumbersState(NamedTuple):
    """States that are a fixed number of numbers. Their `objects` keep the types that the simulator gave those."""

    stage: Tensor  # [batch]
    values: Tensor  # [batch, ...], float64
    done: Tensor  # [batch]
    objects: Objects
