"""The instances of an environment that one process holds. Each plays one episode at a time. Imports no torch."""

import math
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from approx_mapi.errors import MapiError, blaming

_MOST_WORLDS = 64
_BATCH_SHARE, _UNBUDGETED_BATCH_SECONDS = 0.05, 20.0
"""For making the worlds of one batch, and playing an episode in each. With more, few episodes would ever end."""


class Findings(NamedTuple):
    """What the referee's trial episodes have shown of an environment."""

    repeats: bool = True
    """Whether a seed and the actions settle an episode."""
    needs_reseeding: bool = False
    """Whether they do only once the environment's own generators are seeded too."""
    coexists: bool = True
    """Whether a second instance could be made, and left the episode of the first as it was."""
    shows_time: bool = False
    """Whether a number of the observation counts the stages."""
    observations: tuple[Any, ...] = ()
    """Some, in their order, on which heuristics are tried."""


class Lease:
    """One episode in one instance, which goes back to its pool as soon as no state refers to it.

    An episode of the user's own loop has no pool, and perhaps no `env`.
    """

    def __init__(self, env: Any, pool: "Pool | None" = None, stage: int = 0) -> None:
        self.env, self.pool, self.stage = env, pool, stage
        self.heuristics: dict[Any, Callable[..., Any]] = {}
        """Those that belong to this episode alone."""

    def release(self) -> None:
        if self.pool is not None and self.env is not None:
            self.pool.idle.append(self.env)
        self.env = None

    __del__ = release


class Pool:
    """Its instances are closed when it is gone."""

    def __init__(
        self, make_env: Callable[[], Any], spec: Any = None, findings: Findings | None = None, at_once: int = 1
    ) -> None:
        self.make_env, self.findings = make_env, findings
        self.spec = spec
        """Gymnasium's entry for the environment's id, which a script may have registered in one process only."""
        self.at_once = at_once
        """The most episodes in a batch."""
        self.make_seconds, self.reset_seconds = math.inf, math.inf
        """The least so far. A making that imported modules does not count."""
        self.episode_seconds = 0.0
        """What the steps of a trial episode took, as far as it was followed."""
        self.idle: list[Any] = []
        self._open: list[Any] = []
        self._leases: weakref.WeakSet[Lease] = weakref.WeakSet()
        self._latest = None
        weakref.finalize(self, close_all, self._open)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process makes its own environments."""
        return Pool, (self.make_env, self.spec, self.findings, self.at_once)

    @property
    def is_exclusive(self) -> bool:
        """Whether a new episode takes the world of the one before, since two must not run side by side."""
        return self.findings is not None and not (self.findings.coexists and self.findings.repeats)

    @property
    def size(self) -> int:
        return len(self._open)

    def affordable(self, budget: float) -> int:
        """How many worlds a run of so many seconds has the time for in a batch."""
        allowance = _BATCH_SHARE * budget if math.isfinite(budget) else _UNBUDGETED_BATCH_SECONDS
        each = sum(seconds for seconds in (self.make_seconds, self.reset_seconds) if math.isfinite(seconds))
        return int(min(max(allowance / max(each + self.episode_seconds, 1e-9), 1), _MOST_WORLDS))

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
        """Ends all episodes. Later ones get new instances."""
        self._end_episodes()
        self.idle.clear()
        close_all(self._open)

    def disown(self) -> list[Any]:
        """Ends all episodes, and hands over the instances without closing them."""
        self._end_episodes()
        instances = self._open.copy()
        self.idle.clear()
        self._open.clear()
        return instances

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """The episodes inside are played by a new instance. The others wait, if they can exist beside it."""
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
        with suppress(Exception):  # one that has no `close`, or fails in it, must not keep the others open
            instances.pop().close()
