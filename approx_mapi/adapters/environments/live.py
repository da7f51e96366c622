"""The states of environments that are stepped in place and never copied."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from approx_mapi.adapters.environments.copied import Seen
from approx_mapi.adapters.environments.pool import Lease
from approx_mapi.contract.states import Opaque
from approx_mapi.errors import MapiError


@dataclass(slots=True)
class Timestep:
    """What an environment returned. Only the latest timestep of a running episode holds the environment itself."""

    seen: Seen
    lease: Lease | None = None
    answers: dict[Any, Any] = field(default_factory=dict)
    """The cached results of the user's functions. A stateful heuristic must not be called twice for one timestep."""
    info: Any = field(default_factory=dict)
    """The info of the step that led here."""

    @property
    def is_live(self) -> bool:
        return self.lease is not None and self.lease.env is not None

    def handed_on(self) -> Lease:
        """Remove the lease from this timestep and return it, so that the timestep is stepped only once."""
        if (lease := self.lease) is None or lease.env is None:
            raise MapiError("this state has no environment that is still in it, so it cannot be stepped")
        self.lease = None
        return lease


class Timesteps(Opaque):
    """The field of a batch that holds a `Timestep` for each state, or None where only the numbers were kept."""

    def __init__(self, timesteps: Sequence[Timestep | None] | np.ndarray) -> None:
        self.items = np.asarray(timesteps, object)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: Tensor | slice | int) -> Self:
        index: Any = rows.cpu().numpy() if isinstance(rows, Tensor) else [rows] if isinstance(rows, int) else rows
        return type(self)(self.items[index])

    def followed_by(self, others: Sequence[Self]) -> Self:
        return type(self)(np.concatenate([batch.items for batch in (self, *others)]))

    @property
    def nbytes(self) -> int:
        return self.items.nbytes
