"""User-defined statistics of episodes, such as a service level, with confidence intervals."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import generators
from approx_mapi.runtime.intervals import interval

Statistics = Callable[[Any], Mapping[str, Any]]
"""Maps an episode's last state, or an environment's last `info`, to named numbers."""
_LARGEST = 1e100
"""Larger values count as missing: they are usually sentinels, and their squares could overflow."""


class StatisticsError(MapiError):
    """The user's statistics function has failed."""


class Statistic(TypedDict):
    """One statistic, over the `episodes` in which it was finite. Intervals are 95% half-widths."""

    mean: float
    ci95: float
    episodes: int
    difference: NotRequired[float]
    difference_ci95: NotRequired[float]


def require_fit(problem: Problem, function: Statistics | None) -> None:
    """Raise a MapiError if the statistics `function` cannot be used with `problem`."""
    if function is None:
        return
    if not callable(function):
        raise MapiError(f"statistics: must be a function that returns numbers by name; got {function!r:.60}")
    if problem.average:
        raise MapiError("statistics: the episodes of a long-run average have no last state; give the problem a horizon")
    if reader_of(problem).shows_at_end is None:
        raise MapiError("statistics: a batch of worlds and a JAX environment keep no last info of an episode")


class Tally:
    """Records the statistics of `count` episodes as each ends. Without a `function`, it records an `info`'s numbers."""

    def __init__(self, problem: Problem, function: Statistics | None, count: int) -> None:
        self.reader, self.function = reader_of(problem), function
        self.is_needed = function is not None or self.reader.shows_at_end == "info"
        self.episodes: list[dict[str, float]] = [{}] * count

    def __call__(self, rows: Tensor, last: State) -> None:
        try:
            with generators.borrowed(), blaming("statistics"):
                for row, shown in zip(rows.tolist(), self.reader.at_end(last), strict=True):
                    self.episodes[row] = self._numbers(shown)
        except MapiError as error:
            raise StatisticsError(str(error)) from error.__cause__

    def _numbers(self, shown: Any) -> dict[str, float]:
        if self.function is None:
            with suppress(Exception):  # these were not requested, so an unusual info must not stop an evaluation
                return {name: number for name, value in _leaves(shown) if (number := _number(value)) is not None}
            return {}
        if not isinstance(given := self.function(shown), Mapping):
            raise MapiError(f"statistics: must return a dict of numbers by name; got {type(given).__name__}")
        numbers = {}
        for name, value in _leaves(given):
            if (number := math.nan if value is None else _number(value)) is None:
                raise MapiError(f"statistics: '{name}' must be one number; got {value!r:.60}")
            numbers[name] = number
        return numbers


def _leaves(nest: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nest.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _number(value: Any) -> float | None:
    """Return a number, a bool or a one-element array as a float, and None for anything else."""
    with suppress(AttributeError, TypeError, ValueError, RuntimeError):
        value = value.item()
    if not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < _LARGEST else math.nan


def summarised(
    episodes: Sequence[Mapping[str, float]], first: Sequence[Mapping[str, float]] | None
) -> dict[str, Statistic]:
    """Summarise each statistic that at least two `episodes` have, with its paired difference from `first`."""
    statistics = {}
    for name in dict.fromkeys(name for numbers in episodes for name in numbers):
        values = _column(episodes, name)
        if len(known := values[values.isfinite()]) < 2:
            continue
        statistics[name] = statistic = Statistic(mean=float(known.mean()), ci95=interval(known), episodes=len(known))
        differences = values - _column(first, name) if first else values[:0]
        if len(paired := differences[differences.isfinite()]) > 1:
            statistic["difference"], statistic["difference_ci95"] = float(paired.mean()), interval(paired)
    return statistics


def _column(episodes: Sequence[Mapping[str, float]], name: str) -> Tensor:
    return torch.tensor([numbers.get(name, math.nan) for numbers in episodes], dtype=torch.float64, device="cpu")
