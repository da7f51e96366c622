"""The plain loop in which every policy of the suite is scored."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.suite.worlds.base import Worlds


def scores(
    worlds: Worlds, act: Callable[[], Any], seeds: range, on_reset: Callable[[Any], object] | None = None
) -> np.ndarray:
    """The score of each seed's episode. `act` gives the actions, and `on_reset` is handed the environment."""
    at_once = worlds.scored_at_once or len(seeds)
    found = []
    for first in range(0, len(seeds), at_once):
        batch = seeds[first : first + at_once]
        worlds.reset(batch)
        if on_reset:
            on_reset(worlds.environment())
        totals, running, stage = np.zeros(len(batch)), np.ones(len(batch), bool), 0
        while running.any():
            outcome = worlds.step(act())
            totals[running] += _weight(worlds, stage) * outcome.scores[running]
            running &= ~(outcome.terminated | outcome.truncated)
            stage += 1
        found.append(totals)
    return np.concatenate(found)


def _weight(worlds: Worlds, stage: int) -> float:
    if worlds.counted_stages:
        return (stage in worlds.counted_stages) / len(worlds.counted_stages)
    return worlds.discount**stage
