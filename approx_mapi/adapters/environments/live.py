"""Environments that are stepped as they are, never copied. Those whose episodes are over start the next ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from approx_mapi.contract.states import Opaque
from approx_mapi.errors import MapiError, blaming

if TYPE_CHECKING:
    from approx_mapi.adapters.environments.copied import Seen


class Pool:
    """The environments that no episode uses."""

    def __init__(self, make_env: Callable[[], Any]) -> None:
        self.make_env, self._latest = make_env, None
        self.idle: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes its own environments."""
        return Pool, (self.make_env,)

    def lease(self) -> "Lease":
        if self.idle:
            return Lease(self.idle.pop(), self)
        with blaming("make_env"):
            env = self.make_env()
        if (own := getattr(env, "unwrapped", env)) is self._latest:
            raise MapiError("make_env gives the same environment each time: let it build a new one")
        self._latest = own
        return Lease(env, self)


@dataclass
class Lease:
    """An environment goes back to its pool as soon as no state refers to it."""

    env: Any
    pool: Pool

    def __del__(self) -> None:
        self.pool.idle.append(self.env)


@dataclass(slots=True)
class Timestep:
    """What an environment returned. Only the latest timestep of a running episode has the environment itself."""

    seen: "Seen"
    lease: Lease | None = None

    def handed_on(self) -> Lease:
        if (lease := self.lease) is None:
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
        return type(self)(np.concatenate([it.items for it in (self, *others)]))

    @property
    def nbytes(self) -> int:
        return self.items.nbytes
