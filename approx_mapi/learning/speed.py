"""Each rank's share of a round: small at first, and then as the speed that it has shown allows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from approx_mapi.learning.ranks import Later, Ranks

_SMOOTHING = 0.3
"""The weight of the latest round."""
_SCALES = 0.2, 1.5
"""Smaller rounds are all overhead, and larger ones outgrow the memory that was planned."""
_FIRST_SCALE, _GROWING_ROUNDS = 0.25, 40
"""The first rounds gain as much when they are small."""


class SpeedFollower:
    """Rounds were planned to take `round_seconds`. Without that, their sizes are fixed."""

    def __init__(self, ranks: Ranks, round_seconds: float | None) -> None:
        self.ranks, self.round_seconds, self.speed = ranks, round_seconds, 0.0
        self._reported: tuple[float, Later[Tensor]] | None = None
        """This rank's speed a round ago, and the mean of all."""

    def start(self) -> None:
        """For a new run."""
        if self.round_seconds:
            self.ranks.scale = _FIRST_SCALE

    @contextmanager
    def round(self, earlier: int, is_usual: bool) -> Iterator[None]:
        """Times a round that comes after so many `earlier` ones, unless it has more work than usual."""
        ranks = self.ranks
        started, waited = time.perf_counter(), ranks.seconds_waited
        yield
        if self.round_seconds and is_usual:
            busy = time.perf_counter() - started - (ranks.seconds_waited - waited)
            self.follow(ranks.scale * self.round_seconds / busy, earlier + 1)

    def follow(self, speed: float, rounds: int) -> None:
        """`speed` is 1 as planned. Four times that goes into twice as many rounds of twice the size.

        A rank that is slower than the others takes so much less, and all end their rounds together.
        Speeds are compared a round late, so that no rank waits for them.
        """
        self.speed += (speed - self.speed) * (_SMOOTHING if self.speed else 1)
        own, usual = (self._reported[0], float(self._reported[1]())) if self._reported else (1.0, 1.0)
        self._reported = self.speed, self.ranks.mean_later(torch.tensor([self.speed], device="cpu"))
        growth = min(_FIRST_SCALE + (1 - _FIRST_SCALE) * rounds / _GROWING_ROUNDS, 1)
        self.ranks.scale = min(max(growth * usual**0.5, _SCALES[0]), _SCALES[1]) * own / usual
