"""Estimate the long-run average cost per stage, from episodes that run until they have forgotten their start."""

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
"""The initial episode length in stages, and the number of block means kept as the length doubles."""
LONGEST = SHORTEST * 2**10
WARM_UP_SHARE = 0.25
_MAX_CORRELATION = 0.7
"""The autocorrelation between neighbouring thirtieths of an episode that is about ten correlation times long."""
_DIVERGING_STAGES, _DIVERGING_GROWTH = SHORTEST * 2**6, 1.8
"""A cost diverges linearly if, after this many stages, it still grows by this factor with each doubling."""
_WATCHED_STAGES = {"torch": SHORTEST * 2**7, "np": SHORTEST * 2**6, "python": SHORTEST * 2**3}
"""The minimum length while states drift or oscillate. States reveal that sooner than their noisy costs do."""
_CLOCK_SHARE = 1 / 16
"""The fraction of that length to wait if only clocks or counters move. They may be counting towards a failure."""
_STANDARD_ERRORS = 3.5
"""The significance, in standard errors, at which a state variable counts as moving."""

Blocks = Callable[[int, int], Iterator[tuple[Tensor, State]]]
"""Plays `count` blocks of `size` stages, and yields each one's mean costs [episodes]. The last has the final state."""


class LongRun(NamedTuple):
    costs: Tensor  # [episodes]: the means after the warm-up. Episodes are independent, even if stages are correlated
    stages: int
    settled: bool
    rise: float  # the mean's excess over that of the late warm-up if significant, otherwise 0
    diverges: bool
    states: State  # the episodes' last states


@torch.no_grad()
def long_run(
    problem: Problem,
    play: Blocks,
    longest: int = LONGEST,
    seconds: float = math.inf,
    watch: Callable[[float], None] | None = None,
) -> LongRun:
    """Double the episodes' length until their cost has settled, or the next would exceed `longest` or `seconds`."""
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
        is_watched = stages < _WATCHED_STAGES[traits_of(problem).library] * _watched_fraction(quarters)
        settled = not (drift or is_watched or _oscillates(series)) and _correlation(series) < _MAX_CORRELATION
        means.append(abs(float(costs.mean())))
        diverges = drift != 0 and len(means) > 2 and means[-1] > _DIVERGING_GROWTH**2 * means[-3]
        is_late = 2 * (time.perf_counter() - started) > seconds or 2 * stages > longest
        if settled or is_late or (diverges and stages >= _DIVERGING_STAGES):
            return LongRun(costs, stages, settled, max(drift, 0.0), diverges, state)
        quarters = quarters[1::2]
        blocks, size = [(one + other) / 2 for one, other in zip(blocks[::2], blocks[1::2], strict=True)], 2 * size


def _mean_and_drift(series: Tensor) -> tuple[Tensor, float]:
    """Return each episode's mean [episodes] of `series` [blocks, episodes] after the warm-up, and the drift.

    The drift is the change from the mean of the late warm-up, or 0 if that change is not significant.
    """
    warm_up = int(WARM_UP_SHARE * SHORTEST)
    costs, early = _window(warm_up, SHORTEST) @ series, _window(warm_up // 2, warm_up) @ series
    return costs, float((costs - early).mean()) * _differ(costs, early, 0.99)


def _oscillates(series: Tensor) -> bool:
    """Return whether the quarters after the warm-up differ, as they do while renewal cycles stay synchronised."""
    quarters = [
        _window(first, first + SHORTEST // 4) @ series for first in range(SHORTEST // 4, SHORTEST, SHORTEST // 4)
    ]
    return any(_differ(*pair, 0.995) for pair in itertools.combinations(quarters, 2))


def _differ(one: Tensor, other: Tensor, level: float) -> bool:
    return abs(float((one - other).mean())) > interval(one - other, level) + 2e-4 * float(one.abs().mean())


def _window(first: int, end: int) -> Tensor:
    """Return weights [blocks] for a mean from `first` to `end`. They taper, so a partial cycle adds little bias."""
    place = (torch.arange(SHORTEST, dtype=torch.float64, device="cpu") + 0.5 - first) / (end - first)
    weights = (torch.minimum(place, 1 - place) * 4).clamp(0, 1).mul(math.pi / 2).sin().square()
    return weights / weights.sum()


def _correlation(series: Tensor) -> float:
    """Return the lag-one autocorrelation of the costs after the warm-up, averaged over groups of six blocks."""
    parts = series[int(WARM_UP_SHARE * SHORTEST) :].unflatten(0, (-1, 6)).mean(1)
    parts = parts - parts.mean(0)
    rounding = 1e-12 * series.square().mean()
    return float((parts[1:] * parts[:-1]).mean() / (parts.square().mean() + rounding + 1e-300))


def _watched_fraction(seen: list[Mapping[str, Tensor]]) -> float:
    """Return the fraction of `_WATCHED_STAGES` to wait, or 0 if the leaves `seen` after each quarter are stationary."""
    fraction = 0.0
    for name, last in seen[-1].items():
        if len(last) > 1 and all(leaves[name].shape == last.shape for leaves in seen):
            values = torch.stack([leaves[name].double().nan_to_num(0, 0, 0).reshape(len(last), -1) for leaves in seen])
            changes = torch.cat([values.diff(dim=0), values[-1:] - values[:1]])  # [4, episodes, numbers]
            means, stds = changes.mean(1), changes.std(1)
            evidence = _STANDARD_ERRORS + math.log(values.shape[2]) / 3  # among many numbers, some stand out by chance
            bound = half_width(1, len(last), math.erf(evidence / 2**0.5)) * stds + 1e-4 * values.abs().mean((0, 1))
            is_steady = ((means[:3] - means[3] / 3).abs() <= means[3].abs() / 20).all(0)
            if (moves := (means.abs() > bound).any(0)).any():
                are_clocks = (is_steady | (stds == 0).all(0))[moves].all()
                fraction = max(fraction, _CLOCK_SHARE if are_clocks else 1)
    return fraction
