"""Finds adjacent numbers of an observation that behave like the coordinates of points, and computes their offsets.

These features are added to the raw numbers, so a wrong guess costs only time.
"""

import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from approx_mapi.contract.devices import Tables

_OVERLAP, _TAIL = 0.5, 0.01
"""The ranges of two coordinates must overlap by this fraction, after this fraction is trimmed from each tail."""
_MAX_SPEED_RATIO = 2.5
"""The maximum ratio between the standard deviations of two coordinates' changes per stage."""
_MIN_DISTINCT_VALUES = 5
_MIN_POINTS, _MAX_POINTS = 3, 12
_UNITS_PER_STD = 3
"""The unit of distance between continuous points is a coordinate's standard deviation divided by this."""


class Plane(TypedDict):
    """A group of points that share a coordinate range, as plain data for a checkpoint."""

    firsts: list[int]
    """Each point's first column."""
    unit: float
    is_grid: bool


def find_planes(rows: Tensor, following: Tensor) -> list[Plane]:
    """Return the planes found in `rows` [stages, columns], given the same rows one stage later."""
    deviations = rows.std(0, correction=0)
    # The added term gives similar speeds to coordinates that hardly ever move.
    stds, speed = deviations.tolist(), ((following - rows).std(0, correction=0) + deviations / 10).tolist()
    is_integer = (rows == rows.round()).all(0).tolist()
    low, high = rows.sort(0).values[[tail := int(_TAIL * len(rows)), -1 - tail]].tolist()
    varies = [len(column.unique()) >= _MIN_DISTINCT_VALUES for column in rows.T]

    def share_range(one: int, other: int) -> bool:
        lows, highs = sorted([low[one], low[other]]), sorted([high[one], high[other]])
        return is_integer[one] == is_integer[other] and highs[0] - lows[1] > _OVERLAP * (highs[1] - lows[0])

    groups: list[list[int]] = []
    first = 0
    while first + 1 < len(stds):
        is_point = varies[first] and varies[first + 1] and share_range(first, first + 1)
        if is_point := is_point and max(speeds := speed[first : first + 2]) <= _MAX_SPEED_RATIO * min(speeds):
            if (
                group := next((known for known in groups if any(share_range(first, point) for point in known)), None)
            ) is None:
                groups.append(group := [])
            if not any(torch.equal(rows[:, first : first + 2], rows[:, point : point + 2]) for point in group):
                group.append(first)
        first += 1 + is_point
    return [
        Plane(
            firsts=points,
            unit=1.0 if is_integer[points[0]] else stds[points[0]] / _UNITS_PER_STD,
            is_grid=is_integer[points[0]],
        )
        for points in groups
        if _MIN_POINTS <= len(points) <= _MAX_POINTS
    ]


class Offsets(Tables):
    """The offset and distance between each pair of points of a plane, and from the origin to each continuous point."""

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
        self.is_grid = torch.tensor([pair[0]["is_grid"] for pair in pairs], device="cpu")

    def __call__(self, rows: Tensor) -> Tensor:
        """Map `rows` [batch, observers, columns] to features [batch, observers, 4 * pairs]."""
        offsets = rows @ self.differences.flatten(1)
        across, along = offsets.chunk(2, 2)
        distance = (across.abs() + along.abs()).where(self.is_grid, (across * across + along * along).sqrt())
        return torch.cat([offsets.clamp(-1, 1), distance, (2 - distance).clamp(0, 1)], 2)
