"""A run's time and iterations."""

import itertools
import math
import time
from collections.abc import Iterator

from approx_mapi.config.settings import Settings

FINAL_SHARE, _LONGEST_FINAL_SHARE = 0.06, 0.3
"""Of the time, for the last evaluation: as a rule, and where a few episodes take longer."""
_ANNEALED_SHARE = 0.7
"""Under a budget in minutes, the learning rate falls to nothing over this last share of the time."""
_LEAST_RATE = 0.01
_LONGEST_SHARE = 0.2
"""Of the time, for an iteration: a run that is stopped loses no more."""
_WORTH_A_ROUND, _WORTH_AN_ITERATION = 0.7, 0.4
"""The shares of their usual times that must be left for another. Less is added to the last iteration."""
_FIRST_SHARE, _FIRST_SECONDS = 0.02, 3.0
"""The first iteration ends by the sooner of these, so that a run soon has something to show."""
_GROWTH = 0.3
"""Of the time so far, for an iteration: the early ones, which gain the most, are scored and kept soon."""
_FEWEST_SCORINGS = 6
"""But the rounds of one take at least so many times as long as its scoring."""
_GRACE_SECONDS = 2.0


class Budget:
    def __init__(self, settings: Settings) -> None:
        self.seconds = 60 * settings.minutes if settings.minutes else math.inf
        self.iterations = settings.iterations or math.inf
        self.scoring_seconds = self._round_seconds = 0.0
        self._final_share, self._started = FINAL_SHARE, time.perf_counter()

    @property
    def spent(self) -> float:
        return time.perf_counter() - self._started

    @property
    def for_training(self) -> float:
        return (1 - self._final_share) * self.seconds

    def reserve(self, seconds: float) -> None:
        """Leave the last evaluation so long, within reason."""
        if math.isfinite(self.seconds):
            self._final_share = min(max(seconds / self.seconds, FINAL_SHARE), _LONGEST_FINAL_SHARE)

    def add_spent(self, seconds: float) -> None:
        self._started -= seconds

    def share(self, part: float) -> float:
        """Seconds for a step that should take about this `part` of the time, but needs a moment in any case."""
        return max(part * self.seconds, 1.0)

    def until(self, seconds: float) -> float:
        """The seconds after which work that should end `seconds` into the run is given up."""
        return max(seconds - self.spent, 0) + _GRACE_SECONDS

    @property
    def is_spent(self) -> bool:
        """Whether there is no time for another round and its scoring."""
        return self._is_spent_at(self.spent)

    def _is_spent_at(self, seconds: float) -> bool:
        return seconds + _WORTH_A_ROUND * self._round_seconds + self.scoring_seconds > self.for_training

    def annealing(self, rounds: int, is_first: bool = False, ahead: bool = False) -> Iterator[float]:
        """The learning rate's factor in each round of an iteration, which has `rounds` unless the time says otherwise.

        One that takes too long ends early, so that there is something to keep. The last one uses all that is left.
        With `ahead`, each factor but the first is asked for when the round before it begins.
        """
        now = started = self.spent
        longest = _LONGEST_SHARE * self.seconds
        if math.isfinite(longest):
            first = min(_FIRST_SHARE * self.seconds, _FIRST_SECONDS)
            grown = min(max(first, _GROWTH * started), longest)
            longest = first if is_first else max(grown, _FEWEST_SCORINGS * self.scoring_seconds)
        for begun in itertools.count(1):
            yield min(1.0, max(1 - now / self.for_training, 0) / _ANNEALED_SHARE + _LEAST_RATE)
            if done := begun - ahead:
                self._round_seconds = (self.spent - started) / done
            now = self.spent + ahead * self._round_seconds
            taken = now - started
            is_last = self.for_training - now < _WORTH_AN_ITERATION * taken
            if self._is_spent_at(now) or (not is_last and (begun >= rounds or taken > longest)):
                return

    def done(self, iterations: int) -> float:
        return max(self.spent / self.seconds, iterations / self.iterations)
