"""What the spiders pay to travel, as lookup tables."""

from collections.abc import Sequence

import torch
from torch import Tensor

from approx_mapi.contract.devices import Tables
from approx_mapi.errors import MapiError
from approx_mapi.features.space import lookup
from approx_mapi.problems.grid import MOVES
from approx_mapi.problems.spiders.maze import Maze

STEPS_SEEN = 3


class Tolls(Tables):
    """To enter a cell costs `travel_cost`, or what `terrain` says of it."""

    def __init__(self, maze: Maze, travel_cost: float, terrain: Sequence[tuple[int, int, float]]) -> None:
        entry, named = torch.full(maze.free.shape, travel_cost, dtype=torch.float64), dict[tuple[int, int], float]()
        height, width = maze.free.shape
        for row, column, cost in terrain:
            if not (0 <= row < height and 0 <= column < width):
                raise MapiError(f"problem.terrain: [{row}, {column}] is off the {height}x{width} grid")
            if not maze.free[row, column]:
                raise MapiError(f"problem.terrain: [{row}, {column}] is a wall")
            if named.setdefault((row, column), cost) != cost:
                raise MapiError(
                    f"problem.terrain: [{row}, {column}] has two costs, {named[row, column]:g} and {cost:g}"
                )
            entry[row, column] = cost
        moves = maze.moves.long()
        costs = entry.flatten()[moves] * (moves != torch.arange(maze.cells)[:, None])
        self.exact = costs.numpy()
        """[cells, moves], in float64, which not every device has."""
        self.entry, self.costs = entry.float(), costs.float().flatten()
        """[height, width] and [cells * moves]"""
        steps = [costs]
        while len(steps) < STEPS_SEEN:
            steps.append(steps[-1][:, 1:].mean(1)[moves])
        self.outlook = torch.stack(steps)[..., 1:].log1p().float().transpose(1, 2).contiguous()
        """[STEPS_SEEN, 4, cells]: what a step up, down, left or right costs, and on average the steps after it."""

    def paid(self, cells: Tensor, controls: Tensor) -> Tensor:
        """The team's cost [batch] of `controls` from `cells`, both [spiders, batch]."""
        return lookup(self.costs, torch.add(controls, cells, alpha=len(MOVES))).sum(0)

    def around(self, cells: Tensor) -> list[list[Tensor]]:
        """The `outlook` of `cells`, step by step and side by side."""
        return [[lookup(side, cells) for side in step] for step in self.outlook]
