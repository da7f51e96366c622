"""Wraps a simulator whose states are impossible or expensive to copy, and steps them in place. Imports no torch."""

import itertools
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from approx_mapi.adapters.simulators.answers import Cost, state_and_costs
from approx_mapi.adapters.simulators.copying import Copier, Uncopyable, generators_of, surroundings
from approx_mapi.adapters.simulators.trials import require_like
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError
from approx_mapi.runtime import clock, generators

_CACHE_SIZE = 384
"""The number of live objects to cache: enough for the running episodes and the states that one call creates."""
_STEP_KINDS = generators.KINDS - {"spawn"}
_QUESTIONS = (
    *("terminal", "terminal_cost", "allowed", "feasible", "base_policy", "base_control"),
    *("things", "features", "agent_order", "draw"),
)


class Replayed(Simulator):
    """A simulator whose state is the episode's history: the start seed, then each stage's seed and controls.

    A history is stored as float64 bytes. The live objects of running episodes are cached, and the object of an earlier
    stage is rebuilt by replaying its episode.
    """

    workers, _replays = 1, True

    def __init__(self, inner: Simulator) -> None:
        self.inner, self._held, self._objects = inner, generators_of(inner), OrderedDict[bytes, Any]()
        for name in ("control_counts", "control_ranges", "discount", "horizon", "maximize", "average"):
            if hasattr(inner, name):
                setattr(self, name, getattr(inner, name))
        for name in _QUESTIONS:
            setattr(self, name, self._on_objects(getattr(inner, name)))
        if inner._lists_options:
            self._lists_options, self.options = True, self._on_objects(inner.options)  # type: ignore[attr-defined]
        self._outsiders = itertools.count(-1, -1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayed, (self.inner,)

    def initial(self, rng: np.random.Generator) -> bytes:
        history = np.array([seed := rng.integers(2**48)], float).tobytes()
        self._keep(history, self._start(seed))
        return history

    def step(self, state: bytes, controls: Sequence[Any], rng: np.random.Generator) -> tuple[bytes, Cost]:
        numbers, live = np.array([rng.integers(2**48), *controls], float), self._object(state)
        del self._objects[state]
        live, cost = self._stepped(live, numbers)
        self._keep(history := state + numbers.tobytes(), live)
        return history, cost

    def defines(self, method: str) -> bool:
        return self.inner.defines(method)

    def _start(self, seed: Any) -> Any:
        start = self.inner.initial(next(generators.seeding(np.array([seed], np.int64))))
        if any(start is live for live in self._objects.values()):
            raise MapiError("initial gives the same object each time, and it cannot be copied: make a new one")
        return start

    def _stepped(self, live: Any, numbers: np.ndarray) -> tuple[Any, Cost]:
        rng = next(generators.seeding(numbers[:1].astype(np.int64), _STEP_KINDS))
        controls = numbers[1:] if self.control_ranges is not None else numbers[1:].astype(int)
        return state_and_costs(self.inner.step(live, controls.tolist(), rng), self)

    def _object(self, history: bytes) -> Any:
        """Return the live object for `history`, replaying the episode if it is not cached."""
        if history not in self._objects:
            numbers = np.frombuffer(history)
            if numbers[0] < 0:
                raise MapiError("this state cannot be copied, so nothing can be simulated from it")
            with generators.borrowed(self._held):
                live = self._start(numbers[0])
                for stage in numbers[1:].reshape(-1, 1 + len(self.control_ranges or self.control_counts)):
                    clock.tick()
                    live = self._stepped(live, stage)[0]
            self._keep(history, live)
        self._objects.move_to_end(history)
        return self._objects[history]

    def _keep(self, history: bytes, live: Any) -> None:
        self._objects[history] = live
        while len(self._objects) > _CACHE_SIZE:
            self._objects.popitem(last=False)

    def _on_objects(self, method: Any) -> Any:
        return lambda history, *arguments: method(self._object(history), *arguments)

    def _copier(self) -> Copier:
        return Copier({})

    def _adopted(self, given: Any) -> bytes:
        """Cache a user-supplied state under a negative seed, which marks it as impossible to replay."""
        require_like(given, self._object(np.zeros(1).tobytes()))
        self._keep(history := np.array([next(self._outsiders)], float).tobytes(), given)
        return history

    def _views(self, states: list[Any]) -> list[Any]:
        return [self._object(history) for history in states]


def why_uncopyable(simulator: Simulator) -> str | None:
    """Return why a start state cannot be copied, or None if it can. Later checks report other errors."""
    with suppress(Exception), generators.borrowed(generators_of(simulator)):
        try:
            Copier(surroundings(simulator)).dumps(simulator.initial(next(generators.seeding(np.zeros(1, int)))))
        except Uncopyable as error:
            return error.cause
    return None
