"""Finds observations that are grids with a channel for each kind of object, and computes the objects' positions.

A dense layer learns about an object only in the cells where it has seen it, while coordinates generalise to all cells.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from approx_mapi.adapters.environments.spaces import Part
from approx_mapi.contract.devices import Tables

_SHORTEST_SIDE, _MAX_CHANNELS = 4, 12


def find_grids(parts: Sequence[Part], numbers: list[int], rows: Tensor) -> list[list[int]]:
    """Return [first column, height, width, channels] for each grid whose cells hold counts in `rows` [stages, columns].

    `numbers` [columns] gives each column's index in the flattened `parts`.
    """
    grids = []
    for part, first in zip(parts, itertools.accumulate((part.size for part in parts), initial=0), strict=False):
        shape = list(part.space.shape or ())
        if len(shape) != 3 or min(shape[:2]) < _SHORTEST_SIDE or shape[2] > _MAX_CHANNELS:
            continue
        columns = [column for column, number in enumerate(numbers) if first <= number < first + part.size]
        if len(columns) == part.size and torch.equal(cells := rows[:, columns], cells.round().clamp(min=0)):
            grids.append([columns[0], *shape])
    return grids


class Centres(Tables):
    """The centre of mass of each channel of a grid, and the offsets between each pair of centres."""

    def __init__(self, first: int, height: int, width: int, channels: int) -> None:
        self.first, self.cells, self.channels = first, height * width, channels
        axes = (torch.arange(side, dtype=torch.float32, device="cpu") - (side - 1) / 2 for side in (height, width))
        places = torch.cartesian_prod(*axes).T
        self.moments = torch.cat([torch.ones_like(places[:1]), places])
        """[3, cells]: what a cell adds to the mass, and to its moment along each axis."""
        self.one, self.other = torch.triu_indices(channels, channels, 1, device="cpu")

    def __call__(self, rows: Tensor) -> Tensor:
        """Map `rows` [batch, observers, columns] to [batch, observers, features]. An empty channel gives zeros."""
        cells = rows.narrow(2, self.first, self.cells * self.channels).unflatten(2, (self.cells, self.channels))
        mass, moments = (self.moments @ cells).split([1, 2], 2)
        centres, is_there = moments / mass.clamp(min=1), mass.clamp(0, 1)
        offsets = (centres[..., self.one] - centres[..., self.other]) * is_there[..., self.one]
        offsets = offsets * is_there[..., self.other]
        return torch.cat([centres, offsets, offsets.clamp(-1, 1)], 3).flatten(2)
