"""Adapt each rank's part of a round: it starts small, and then follows the rank's measured speed."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from approx_mapi.learning.ranks import Later, Ranks

_SMOOTHING = 0.3
"""The weight of the latest round in the moving average of the speed."""
_SCALE_RANGE = 0.2, 1.5
"""Smaller rounds are mostly overhead, and larger ones exceed the planned memory."""
_FIRST_SCALE, _GROWING_ROUNDS = 0.25, 40
"""Rounds grow from this scale to full size over this many rounds, since early rounds gain as much when small."""


class SpeedFollower:
    """Sets `ranks.scale` from the measured time of rounds planned for `round_seconds`. With None, sizes are fixed."""

    def __init__(self, ranks: Ranks, round_seconds: float | None) -> None:
        self.ranks, self.round_seconds, self.speed = ranks, round_seconds, 0.0
        self._reported: tuple[float, Later[Tensor]] | None = None
        """This rank's speed one round ago, and the pending mean over all ranks."""

    def start(self) -> None:
        """Make the first rounds of a new run small."""
        if self.round_seconds:
            self.ranks.scale = _FIRST_SCALE

    @contextmanager
    def round(self, earlier: int, is_usual: bool) -> Iterator[None]:
        """Time a round that follows `earlier` rounds, and adapt the scale unless the round had unusual extra work."""
        ranks = self.ranks
        started, waited = time.perf_counter(), ranks.seconds_waited
        yield
        if self.round_seconds and is_usual:
            busy = time.perf_counter() - started - (ranks.seconds_waited - waited)
            self.follow(ranks.scale * self.round_seconds / busy, earlier + 1)

    def follow(self, speed: float, rounds: int) -> None:
        """Update the scale from `speed`, which is 1 as planned. Speed 4 gives twice as many rounds of twice the size.

        A slower rank gets proportionally less work, so that all ranks finish a round together. Speeds are compared one
        round late, so that no rank waits for the exchange.
        """
        self.speed += (speed - self.speed) * (_SMOOTHING if self.speed else 1)
        own, mean = (self._reported[0], float(self._reported[1]())) if self._reported else (1.0, 1.0)
        self._reported = self.speed, self.ranks.mean_later(torch.tensor([self.speed], device="cpu"))
        growth = min(_FIRST_SCALE + (1 - _FIRST_SCALE) * rounds / _GROWING_ROUNDS, 1)
        self.ranks.scale = min(max(growth * mean**0.5, _SCALE_RANGE[0]), _SCALE_RANGE[1]) * own / mean
