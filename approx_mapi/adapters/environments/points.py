"""Neighbouring numbers of an observation that behave as the two coordinates of points, and how those lie to each other.

These features come on top of the numbers themselves, so a wrong guess costs only time.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from approx_mapi.contract.devices import Tables

_OVERLAP, _TAIL = 0.5, 0.01
"""Two coordinates have so much of their ranges in common, without these tails."""
_LIKE_SPEED = 2.5
"""The most that the standard deviations of their changes differ, as a ratio."""
_FEWEST_LEVELS = 5
_FEWEST_POINTS, _MOST_POINTS = 3, 12
_UNITS = 3
"""Real points count as near each other within a standard deviation divided by this."""


class Plane(TypedDict):
    """Plain data, for a checkpoint."""

    firsts: list[int]
    """Each point's first column."""
    unit: float
    is_grid: bool


def find_planes(rows: Tensor, following: Tensor) -> list[Plane]:
    """From `rows` [stages, columns] and those one stage later. The points of a plane share their range."""
    deviations = rows.std(0, correction=0)
    # Points that hardly ever move are alike in that.
    spread, speed = deviations.tolist(), ((following - rows).std(0, correction=0) + deviations / 10).tolist()
    is_whole = (rows == rows.round()).all(0).tolist()
    low, high = rows.sort(0).values[[tail := int(_TAIL * len(rows)), -1 - tail]].tolist()
    varies = [len(column.unique()) >= _FEWEST_LEVELS for column in rows.T]

    def share_range(one: int, other: int) -> bool:
        lows, highs = sorted([low[one], low[other]]), sorted([high[one], high[other]])
        return is_whole[one] == is_whole[other] and highs[0] - lows[1] > _OVERLAP * (highs[1] - lows[0])

    groups: list[list[int]] = []
    first = 0
    while first + 1 < len(spread):
        is_point = varies[first] and varies[first + 1] and share_range(first, first + 1)
        if is_point := is_point and max(speeds := speed[first : first + 2]) <= _LIKE_SPEED * min(speeds):
            if (group := next((it for it in groups if any(share_range(first, one) for one in it)), None)) is None:
                groups.append(group := [])
            if not any(torch.equal(rows[:, first : first + 2], rows[:, it : it + 2]) for it in group):
                group.append(first)
        first += 1 + is_point
    return [
        Plane(firsts=it, unit=1.0 if is_whole[it[0]] else spread[it[0]] / _UNITS, is_grid=is_whole[it[0]])
        for it in groups
        if _FEWEST_POINTS <= len(it) <= _MOST_POINTS
    ]


class Offsets(Tables):
    """For each two points of a plane, and for each real point and the origin: the direction and the distance."""

    def __init__(self, planes: Sequence[Plane], columns: int) -> None:
        pairs: list[tuple[Plane, Any, int | None]] = [
            (plane, *pair)
            for plane in planes
            for pair in itertools.combinations([*plane["firsts"], *[None] * (not plane["is_grid"])], 2)
        ]
        self.differences = torch.zeros(columns, 2, len(pairs), dtype=torch.float32, device="cpu")
        for place, (plane, one, other) in enumerate(pairs):
            for axis in (0, 1):
                self.differences[one + axis, axis, place] = 1 / plane["unit"]
                if other is not None:
                    self.differences[other + axis, axis, place] = -1 / plane["unit"]
        self.is_grid = torch.tensor([it[0]["is_grid"] for it in pairs], device="cpu")

    def __call__(self, rows: Tensor) -> Tensor:
        """[batch, observers, 4 * pairs], from `rows` [batch, observers, columns]."""
        offsets = rows @ self.differences.flatten(1)
        across, along = offsets.chunk(2, 2)
        distance = (across.abs() + along.abs()).where(self.is_grid, (across * across + along * along).sqrt())
        return torch.cat([offsets.clamp(-1, 1), distance, (2 - distance).clamp(0, 1)], 2)
