"""The long-run cost of a stage, from episodes that go on until they have forgotten their start."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State
from approx_mapi.runtime.intervals import half_width, interval

SHORTEST = 240
"""Stages. Episodes double from this length, and their costs are kept as the means of so many blocks."""
LONGEST = SHORTEST * 2**10
WARM_UP_SHARE = 0.25
_CORRELATION = 0.7
"""Of the mean costs of neighbouring thirtieths of an episode, once that is about ten correlation times long."""
_DIVERGING_STAGES, _DIVERGING_GROWTH = SHORTEST * 2**6, 1.8
"""A cost that grows so much with each doubling, for so long, grows in proportion to the time."""
_WATCHED_STAGES = {"torch": SHORTEST * 2**7, "np": SHORTEST * 2**6, "python": SHORTEST * 2**3}
"""How long to wait for states that drift or swing, which they show sooner than their noisy costs do."""
_CLOCK_SHARE = 1 / 16
"""Of that, for numbers that move as a clock or a counter does. They may yet be a fault on its way."""
_EVIDENCE = 3.5
"""Standard errors."""

Blocks = Callable[[int, int], Iterator[tuple[Tensor, State]]]
"""Plays so many blocks of so many stages, and gives each one's mean costs [episodes]. The last has its own state."""


class LongRun(NamedTuple):
    costs: Tensor  # [episodes]: each one's mean after the warm-up. They are independent, however correlated in time
    stages: int
    settled: bool
    rise: float  # by how much the mean clearly exceeds that of the late warm-up, or 0
    diverges: bool
    states: State  # where the episodes stand


@torch.no_grad()
def long_run(
    problem: Problem,
    play: Blocks,
    longest: int = LONGEST,
    seconds: float = math.inf,
    watch: Callable[[float], None] | None = None,
) -> LongRun:
    """Double the episodes until their cost has settled, or the next length would pass `longest` or `seconds`."""
    started, blocks, size, means = time.perf_counter(), list[Tensor](), 1, list[float]()
    quarters = list[Mapping[str, Tensor]]()
    while True:
        while len(blocks) < SHORTEST:
            for block, state in play(SHORTEST // 4, size):  # noqa: B007
                blocks.append(block)
                if watch:
                    watch(len(blocks) / SHORTEST)
            quarters.append(reader_of(problem).leaves(state))
        series, stages = torch.stack(blocks).cpu(), size * SHORTEST
        costs, drift = _mean_and_drift(series)
        is_watched = stages < _WATCHED_STAGES[traits_of(problem).library] * _patience(quarters)
        settled = not (drift or is_watched or _swings(series)) and _correlation(series) < _CORRELATION
        means.append(abs(float(costs.mean())))
        diverges = drift != 0 and len(means) > 2 and means[-1] > _DIVERGING_GROWTH**2 * means[-3]
        is_late = 2 * (time.perf_counter() - started) > seconds or 2 * stages > longest
        if settled or is_late or (diverges and stages >= _DIVERGING_STAGES):
            return LongRun(costs, stages, settled, max(drift, 0.0), diverges, state)
        quarters = quarters[1::2]
        blocks, size = [(one + other) / 2 for one, other in zip(blocks[::2], blocks[1::2], strict=True)], 2 * size


def _mean_and_drift(series: Tensor) -> tuple[Tensor, float]:
    """Each episode's mean [episodes] of `series` [blocks, episodes], and by how much that clearly exceeds the mean
    late in the warm-up: 0 if it may not.
    """
    warm_up = int(WARM_UP_SHARE * SHORTEST)
    costs, early = _window(warm_up, SHORTEST) @ series, _window(warm_up // 2, warm_up) @ series
    return costs, float((costs - early).mean()) * _differ(costs, early, 0.99)


def _swings(series: Tensor) -> bool:
    """Whether the quarters after the warm-up differ, as they do while renewals that began together stay in step."""
    quarters = [
        _window(first, first + SHORTEST // 4) @ series for first in range(SHORTEST // 4, SHORTEST, SHORTEST // 4)
    ]
    return any(_differ(*pair, 0.995) for pair in itertools.combinations(quarters, 2))


def _differ(one: Tensor, other: Tensor, level: float) -> bool:
    return abs(float((one - other).mean())) > interval(one - other, level) + 2e-4 * float(one.abs().mean())


def _window(first: int, end: int) -> Tensor:
    """Weights [blocks] of a mean from `first` to `end`. They fade in and out, so that a part of a cycle has no say."""
    place = (torch.arange(SHORTEST, dtype=torch.float64, device="cpu") + 0.5 - first) / (end - first)
    weights = (torch.minimum(place, 1 - place) * 4).clamp(0, 1).mul(math.pi / 2).sin().square()
    return weights / weights.sum()


def _correlation(series: Tensor) -> float:
    parts = series[int(WARM_UP_SHARE * SHORTEST) :].unflatten(0, (-1, 6)).mean(1)
    parts = parts - parts.mean(0)
    rounding = 1e-12 * series.square().mean()
    return float((parts[1:] * parts[:-1]).mean() / (parts.square().mean() + rounding + 1e-300))


def _patience(seen: list[Mapping[str, Tensor]]) -> float:
    """The share of the watched stages that the leaves after each quarter call for: 0 if they are alike on the whole."""
    patience = 0.0
    for name, last in seen[-1].items():
        if len(last) > 1 and all(it[name].shape == last.shape for it in seen):
            values = torch.stack([it[name].double().nan_to_num(0, 0, 0).reshape(len(last), -1) for it in seen])
            changes = torch.cat([values.diff(dim=0), values[-1:] - values[:1]])  # [4, episodes, numbers]
            means, spreads = changes.mean(1), changes.std(1)
            evidence = _EVIDENCE + math.log(values.shape[2]) / 3  # among many numbers, some stand out by chance
            bound = half_width(1, len(last), math.erf(evidence / 2**0.5)) * spreads + 1e-4 * values.abs().mean((0, 1))
            is_steady = ((means[:3] - means[3] / 3).abs() <= means[3].abs() / 20).all(0)
            if (moves := (means.abs() > bound).any(0)).any():
                are_clocks = (is_steady | (spreads == 0).all(0))[moves].all()
                patience = max(patience, _CLOCK_SHARE if are_clocks else 1)
    return patience
