"""Each rank's share of a round follows the speed that it has shown."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from approx_mapi.learning.ranks import Ranks

_SMOOTHING = 0.3
"""The weight of the latest round."""
_LEAST_CHANGE = 0.06
"""Each new size of a batch costs new kernels."""
_SCALES = 0.25, 1.5
"""Smaller rounds are all overhead, and larger ones outgrow the memory that was planned."""


class SpeedFollower:
    """Rounds were planned to take `round_seconds`. Without that, their sizes are fixed."""

    def __init__(self, ranks: Ranks, round_seconds: float | None) -> None:
        self.ranks, self.round_seconds, self.speed = ranks, round_seconds, 0.0

    @contextmanager
    def round(self) -> Iterator[None]:
        ranks = self.ranks
        started, waited = time.perf_counter(), ranks.seconds_waited
        yield
        if self.round_seconds:
            busy = time.perf_counter() - started - (ranks.seconds_waited - waited)
            self.follow(ranks.scale * self.round_seconds / busy)

    def follow(self, speed: float) -> None:
        """`speed` is 1 as planned. Four times that goes into twice as many rounds of twice the size.

        A rank that is slower than the others takes so much less, and all end their rounds together.
        """
        self.speed += (speed - self.speed) * (_SMOOTHING if self.speed else 1)
        (usual,) = self.ranks.average(self.speed)
        scale = min(max(usual**0.5, _SCALES[0]), _SCALES[1]) * self.speed / usual
        if abs(scale / self.ranks.scale - 1) > _LEAST_CHANGE:
            self.ranks.scale = scale
