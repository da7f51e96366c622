"""The instances of an environment that one process holds. Each plays one episode at a time. Imports no torch."""

import math
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from approx_mapi.errors import MapiError, blaming

_MAX_INSTANCES = 64
_BATCH_FRACTION, _UNBUDGETED_BATCH_SECONDS = 0.05, 20.0
"""The fraction of the time budget, or the seconds without one, for making a batch of instances and one episode in each.

With larger batches, few episodes would ever end.
"""


class Findings(NamedTuple):
    """What the referee's trial episodes have shown about an environment."""

    repeats: bool = True
    """Whether the seed and the actions determine an episode."""
    needs_reseeding: bool = False
    """Whether episodes repeat only if the environment's own generators are seeded too."""
    coexists: bool = True
    """Whether a second instance could be made in the time budget, and did not disturb the first one's episode."""
    shows_time: bool = False
    """Whether a component of the observation counts the stages."""
    observations: tuple[Any, ...] = ()
    """Sample observations, in episode order, on which heuristics are tested."""


class Lease:
    """The use of one instance for one episode. The instance returns to its pool when no state refers to the lease.

    An episode of the user's own loop has no pool, and may have no `env`.
    """

    def __init__(self, env: Any, pool: "Pool | None" = None, stage: int = 0) -> None:
        self.env, self.pool, self.stage = env, pool, stage
        self.heuristics: dict[Any, Callable[..., Any]] = {}
        """The heuristics that belong to this episode alone."""

    def release(self) -> None:
        if self.pool is not None and self.env is not None:
            self.pool.idle.append(self.env)
        self.env = None

    __del__ = release


class Pool:
    """A pool of instances of an environment, which are closed when the pool is garbage collected."""

    def __init__(
        self, make_env: Callable[[], Any], spec: Any = None, findings: Findings | None = None, at_once: int = 1
    ) -> None:
        self.make_env, self.findings = make_env, findings
        self.spec = spec
        """Gymnasium's registry entry for the environment, which a script may have registered in one process only."""
        self.at_once = at_once
        """The maximum number of episodes in a batch."""
        self.make_seconds, self.reset_seconds = math.inf, math.inf
        """The shortest times so far. A call of `make_env` that imported modules does not count."""
        self.episode_seconds = 0.0
        """The time that the steps of a trial episode took, as far as it was played."""
        self.idle: list[Any] = []
        self._open: list[Any] = []
        self._leases: weakref.WeakSet[Lease] = weakref.WeakSet()
        self._latest = None
        weakref.finalize(self, close_all, self._open)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the pool without its instances, since another process makes its own."""
        return Pool, (self.make_env, self.spec, self.findings, self.at_once)

    @property
    def is_exclusive(self) -> bool:
        """Whether a new episode takes over the previous one's instance, since two must not run at the same time."""
        return self.findings is not None and not (self.findings.coexists and self.findings.repeats)

    @property
    def size(self) -> int:
        return len(self._open)

    def affordable(self, budget: float) -> int:
        """Return how many instances a batch may have in a run of `budget` seconds."""
        allowance = _BATCH_FRACTION * budget if math.isfinite(budget) else _UNBUDGETED_BATCH_SECONDS
        setup_seconds = sum(seconds for seconds in (self.make_seconds, self.reset_seconds) if math.isfinite(seconds))
        return int(min(max(allowance / max(setup_seconds + self.episode_seconds, 1e-9), 1), _MAX_INSTANCES))

    def lease(self) -> Lease:
        if self.is_exclusive:
            self._end_episodes()
        self._leases.add(lease := Lease(self.idle.pop() if self.idle else self._made(), self))
        return lease

    def _made(self) -> Any:
        if self.spec is not None:
            import gymnasium

            gymnasium.registry.setdefault(self.spec.id, self.spec)
        started, modules = time.perf_counter(), len(sys.modules)
        beside = f", asked for one more beside {len(self._open)} open instances," if self._open else ""
        with blaming(f"make_env{beside}"):
            env = self.make_env()
        if len(sys.modules) == modules:
            self.make_seconds = min(self.make_seconds, time.perf_counter() - started)
        if (own := getattr(env, "unwrapped", env)) is self._latest:
            raise MapiError("make_env gives the same environment each time: let it build a new one")
        self._latest = own
        self._open.append(env)
        return env

    def _end_episodes(self) -> None:
        for lease in list(self._leases):
            lease.release()

    def close(self) -> None:
        """End all episodes and close the instances. Later episodes get new instances."""
        self._end_episodes()
        self.idle.clear()
        close_all(self._open)

    def disown(self) -> list[Any]:
        """End all episodes, and hand over the instances without closing them."""
        self._end_episodes()
        instances = self._open.copy()
        self.idle.clear()
        self._open.clear()
        return instances

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """End all episodes, and use new instances inside the block. The old ones are kept if instances can coexist."""
        waiting = self.disown() if self.findings and self.findings.coexists else []
        self.close()
        try:
            yield
        finally:
            self.close()
            self._open += waiting
            self.idle += waiting


def close_all(instances: list[Any]) -> None:
    while instances:
        with suppress(Exception):  # a missing or failing `close` must not leave the other instances open
            instances.pop().close()
