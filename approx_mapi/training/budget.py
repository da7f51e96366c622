"""A run's time and iterations."""

import math
import time

from approx_mapi.config.settings import Settings

FINAL_SHARE = 0.06
"""Of the time, for the last evaluation."""
_ANNEALED_SHARE = 0.7
"""Under a budget in minutes, the learning rate falls to nothing over this last share of the time."""
_GRACE_SECONDS = 2.0


class Budget:
    def __init__(self, settings: Settings) -> None:
        self.seconds = 60 * settings.minutes if settings.minutes else math.inf
        self.iterations = settings.iterations or math.inf
        self._started = time.perf_counter()

    @property
    def spent(self) -> float:
        return time.perf_counter() - self._started

    @property
    def for_training(self) -> float:
        return (1 - FINAL_SHARE) * self.seconds

    def add_spent(self, seconds: float) -> None:
        self._started -= seconds

    def share(self, part: float) -> float:
        """Seconds for a step that should take about this `part` of the time, but needs a moment in any case."""
        return max(part * self.seconds, 1.0)

    def until(self, seconds: float) -> float:
        """The seconds after which work that should end `seconds` into the run is given up."""
        return max(seconds - self.spent, 0) + _GRACE_SECONDS

    def annealing(self, rounds: int, seconds_each: float) -> list[float]:
        """The learning rate's factor in each round of the next iteration. The last one has the rounds that fit."""
        now, end = self.spent, self.for_training
        if seconds_each and (fitting := (end - now) / seconds_each) < 1.4 * rounds:
            rounds = max(int(fitting + 0.3), 0)
        shares = (max(1 - (now + index * seconds_each) / end, 0.0) for index in range(rounds))
        return [min(1.0, share / _ANNEALED_SHARE + 0.01) for share in shares]

    def done(self, iterations: int) -> float:
        return max(self.spent / self.seconds, iterations / self.iterations)
