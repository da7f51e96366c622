"""A run's budget of time and iterations, and the learning-rate schedule that follows from it."""

import itertools
import math
import time
from collections.abc import Iterator

from approx_mapi.config.settings import Settings

FINAL_SHARE, _LONGEST_FINAL_SHARE = 0.06, 0.3
"""The fraction of the time for the final evaluation: by default, and at most if its episodes are slow."""
_ANNEALED_SHARE = 0.7
"""Under a budget in minutes, the learning rate decays to almost zero over this last fraction of the time."""
_MIN_LR_FACTOR = 0.01
_LONGEST_SHARE = 0.2
"""The largest fraction of the time for one iteration, which bounds what a stopped run loses."""
_WORTH_A_ROUND, _WORTH_AN_ITERATION = 0.7, 0.4
"""The fraction of its usual time that must be left to start a round, or an iteration. Less extends the last one."""
_FIRST_SHARE, _FIRST_SECONDS = 0.02, 3.0
"""The first iteration ends at this fraction of the time or these seconds, if sooner, to give an early result."""
_GROWTH = 0.3
"""An iteration may take this fraction of the time so far. Early ones gain the most, and are thus saved soon."""
_MIN_TRAINING_TO_SCORING = 6
"""An iteration's time limit is at least this multiple of the time that scoring it takes."""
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
        """Reserve `seconds` for the final evaluation, clamped to the allowed fractions of the time."""
        if math.isfinite(self.seconds):
            self._final_share = min(max(seconds / self.seconds, FINAL_SHARE), _LONGEST_FINAL_SHARE)

    def add_spent(self, seconds: float) -> None:
        self._started -= seconds

    def share(self, part: float) -> float:
        """Return the fraction `part` of the time in seconds, but at least one second."""
        return max(part * self.seconds, 1.0)

    def until(self, seconds: float) -> float:
        """Return the timeout, with a grace period, for work that should end `seconds` into the run."""
        return max(seconds - self.spent, 0) + _GRACE_SECONDS

    @property
    def is_spent(self) -> bool:
        """Whether there is no time for another round and its scoring."""
        return self._is_spent_at(self.spent)

    def _is_spent_at(self, seconds: float) -> bool:
        return seconds + _WORTH_A_ROUND * self._round_seconds + self.scoring_seconds > self.for_training

    def annealing(self, rounds: int, is_first: bool = False, ahead: bool = False) -> Iterator[float]:
        """Yield the learning-rate factor of each round of an iteration, which normally has `rounds` rounds.

        A slow iteration ends early, so that there is a checkpoint. The last iteration uses all the remaining time.
        With `ahead`, each factor after the first is requested at the start of the preceding round.
        """
        now = started = self.spent
        longest = _LONGEST_SHARE * self.seconds
        if math.isfinite(longest):
            first = min(_FIRST_SHARE * self.seconds, _FIRST_SECONDS)
            grown = min(max(first, _GROWTH * started), longest)
            longest = first if is_first else max(grown, _MIN_TRAINING_TO_SCORING * self.scoring_seconds)
        for begun in itertools.count(1):
            yield min(1.0, max(1 - now / self.for_training, 0) / _ANNEALED_SHARE + _MIN_LR_FACTOR)
            if done := begun - ahead:
                self._round_seconds = (self.spent - started) / done
            now = self.spent + ahead * self._round_seconds
            taken = now - started
            is_last = self.for_training - now < _WORTH_AN_ITERATION * taken
            if self._is_spent_at(now) or (not is_last and (begun >= rounds or taken > longest)):
                return

    def done(self, iterations: int) -> float:
        """Return the fraction of the budget that is used."""
        return max(self.spent / self.seconds, iterations / self.iterations)
