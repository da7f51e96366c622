"""The seeds, timings and metrics of the phases of an iteration."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean

from approx_mapi.errors import MapiError
from approx_mapi.learning.ranks import Ranks
from approx_mapi.runtime import noise

_SUMMED_OVER_ROUNDS = ("seconds/", "states/")
_SUMMED_OVER_RANKS = ("states/", "throughput/")


class Log:
    def __init__(self, ranks: Ranks, seed: int) -> None:
        self._ranks, self._seed = ranks, seed
        self._records: defaultdict[str, list[float]] = defaultdict(list)
        self.seconds: dict[str, float] = {}
        """The total time of each phase, including a phase that the deadline interrupted."""
        self.played: dict[str, int] = {}

    @contextmanager
    def phase(self, name: str, iteration: int, round_: int = 0) -> Iterator[None]:
        """Time a phase and seed it. Each phase has its own seed, so checkpoints need no generator state."""
        self._place, self._started = f"iteration {iteration}, phase {name}", time.perf_counter()
        try:
            with noise.seeded(self._seed, iteration, round_, self._ranks.rank, name):
                yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + self.elapsed()
        self._records[f"seconds/{name}"].append(self.elapsed())

    def elapsed(self) -> float:
        """Return the seconds since the current phase began."""
        return time.perf_counter() - self._started

    def record(self, metrics: Mapping[str, float]) -> None:
        """Record `metrics`, and raise a `MapiError` if one is not finite."""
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
        """Return the metrics since the last call, aggregated over rounds and ranks. All ranks must call this."""
        own = {
            name: (sum if name.startswith(_SUMMED_OVER_ROUNDS) else fmean)(values)
            for name, values in self._records.items()
        }
        all_ranks = self._ranks.gathered(own) or [own]
        metrics = {
            name: (sum if name.startswith(_SUMMED_OVER_RANKS) else fmean)(
                other.get(name, number) for other in all_ranks
            )
            for name, number in own.items()
        }
        self._records.clear()
        return metrics | {f"played/{name}": total for name, total in self.played.items()}
