"""Applies an `Environment`'s `feasible` function to batches. Imports no torch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from approx_mapi.adapters.environments.protocols import Protocol
from approx_mapi.errors import MapiError, blaming

_MAX_CACHED_ACTIONS = 4096


class Constraint:
    def __init__(self, feasible: Callable[[Any, Any], Any], protocol: Protocol) -> None:
        self.feasible, self.protocol = feasible, protocol
        self._actions: dict[Any, Any] = {}
        """A cache: searches try the same few actions at many states, and building one costs more than checking it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Constraint, (self.feasible, self.protocol)

    def __call__(self, observations: Sequence[Any], controls: np.ndarray) -> list[bool]:
        """Return whether each row of `controls` [batch, agents] is feasible at its observation."""
        protocol, verdicts = self.protocol, []
        if len(self._actions) > _MAX_CACHED_ACTIONS:
            self._actions.clear()
        with blaming("feasible"):
            for observation, values in zip(observations, protocol.actions.values(controls), strict=True):
                key = values.tobytes(), protocol.names and tuple(observation)
                if key not in self._actions:
                    self._actions[key] = protocol.action(values, observation)
                if (verdict := self.feasible(protocol.as_given(observation), self._actions[key])) is None:
                    raise MapiError("feasible must return True or False; got None")
                verdicts.append(bool(verdict))
        return verdicts
