"""The phases of an iteration: their seeds, their times and what they measure."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean

from approx_mapi.errors import MapiError
from approx_mapi.learning.ranks import Ranks
from approx_mapi.runtime import noise

_TOTALS, _ADDED = ("seconds/", "states/"), ("states/", "throughput/")
"""Metrics that add up over the rounds, and over the ranks."""


class Log:
    def __init__(self, ranks: Ranks, seed: int) -> None:
        self._ranks, self._seed = ranks, seed
        self._records: defaultdict[str, list[float]] = defaultdict(list)
        self.seconds: dict[str, float] = {}
        """Of each phase in all, also where the time ran out in it."""
        self.played: dict[str, int] = {}

    @contextmanager
    def phase(self, name: str, iteration: int, round_: int = 0) -> Iterator[None]:
        """Each phase has a seed of its own, so no generator state needs saving."""
        self._place, self._started = f"iteration {iteration}, phase {name}", time.perf_counter()
        try:
            with noise.seeded(self._seed, iteration, round_, self._ranks.rank, name):
                yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + self.elapsed()
        self._records[f"seconds/{name}"].append(self.elapsed())

    def elapsed(self) -> float:
        """The seconds of this phase so far."""
        return time.perf_counter() - self._started

    def record(self, metrics: Mapping[str, float]) -> None:
        """One that is not finite stops the run."""
        for name, number in metrics.items():
            if not math.isfinite(number):
                raise MapiError(
                    f"{self._place}: {name} is NaN or infinite. "
                    "Check the problem's costs and features, or lower fitting.learning_rate"
                )
            self._records[name].append(number)

    def count(self, name: str, number: int) -> None:
        self.played[name] = self.played.get(name, 0) + number

    def collected(self) -> dict[str, float]:
        """Since this was last called: the total of each time and count of states, and the mean of each metric."""
        own = {name: (sum if name.startswith(_TOTALS) else fmean)(it) for name, it in self._records.items()}
        all_ranks = self._ranks.gathered(own) or [own]
        metrics = {
            name: (sum if name.startswith(_ADDED) else fmean)(it.get(name, number) for it in all_ranks)
            for name, number in own.items()
        }
        self._records.clear()
        return metrics | {f"played/{name}": total for name, total in self.played.items()}
