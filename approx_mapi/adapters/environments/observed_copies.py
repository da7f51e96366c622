"""Copies of an `Environment`, for simulated Q-factors and online rollout. Imports no torch."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from approx_mapi.adapters.environments.copied import NOTE, CopiedEnvironment, Seen
from approx_mapi.adapters.environments.pool import close_all
from approx_mapi.adapters.environments.protocols import Protocol
from approx_mapi.errors import MapiError


def packed(protocol: Protocol, origin: np.ndarray, seen: Sequence[Seen]) -> np.ndarray:
    """Return rows [states, numbers]: the observation minus `origin`, the mask, an ended flag and a truncated flag."""
    exists, size = protocol.actions.exists, protocol.size
    rows = np.empty((len(seen), size + exists.size + 2))
    rows[:, size:-2] = exists.ravel()
    for row, step in zip(rows, seen, strict=True):
        row[:size], row[-2], row[-1] = (
            protocol.numbers(step.observation),
            step.done or step.truncated,
            step.truncated > step.done,
        )
        if step.mask is not None:  # an agent with an empty mask has left or awaits its turn, and may take any action
            row[size:-2] = (step.mask | (exists & ~step.mask.any(1, keepdims=True))).ravel()
    _warn_of_unknown_values(protocol, rows)
    rows[:, :size] -= origin
    if not (is_finite := np.abs(rows[:, :size]) < np.finfo(np.float32).max).all():
        part = protocol.part_at(np.nonzero(~is_finite)[1][0])
        raise MapiError(f"{part.name('observation')} holds NaN or infinity, which no network can take")
    return rows.astype(np.float32)


def _warn_of_unknown_values(protocol: Protocol, rows: np.ndarray) -> None:
    """Warn of a discrete value outside its space, which has no one-hot flag. Skip absent agents and ended episodes."""
    places, low, high = protocol.discrete_limits
    if len(places) and (is_outside := ((numbers := rows[:, places]) < low) | (numbers > high)).any():
        is_outside &= (rows[:, -2:-1] == 0) & ((numbers != 0) | (protocol.names is None))
        for place in np.nonzero(is_outside)[1][:1]:
            part = protocol.part_at(places[place])
            warnings.warn(
                f"{part.name('observation')} takes values outside its space, {part.space}, "
                "and the networks cannot tell those apart: widen the space",
                stacklevel=1,
            )


class ObservedCopies(CopiedEnvironment):
    """The simulator of an `Environment`'s copies. Its `features` are the rows of `packed`."""

    maximize = True
    _cure = "Its Q-factors can only be learned from played episodes"

    def __init__(self, make_env: Callable[[], Any], protocol: Protocol, origin: np.ndarray) -> None:
        super().__init__(make_env)
        self.protocol, self.origin, self.control_ranges = protocol, origin, protocol.actions.ranges
        self.control_counts = protocol.actions.counts.tolist()
        weakref.finalize(self, close_all, [self.env])
        self._prove_copies()

    def features(self, state: Any) -> np.ndarray:
        return packed(self.protocol, self.origin, [self._seen(state)])[0]

    def _reset(self, env: Any, seed: int) -> Seen:
        return self.protocol.reset(env, seed)

    def _advance(self, env: Any, controls: Sequence[Any]) -> tuple[Seen, float]:
        seen, reward, _ = self.protocol.step(env, self.protocol.actions.values(np.asarray(controls)))
        return seen, float(np.sum(reward))

    def _adopted(self, given: Any) -> Any:
        env, seen = given
        copy = self._copies.adopted(env)[0]
        vars(copy)[NOTE] = tuple(seen)
        return copy
