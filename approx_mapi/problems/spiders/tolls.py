"""The spiders' travel costs, as lookup tables."""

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
    """The cost of entering each cell: its `terrain` cost if it has one, and otherwise `travel_cost`."""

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
        """[cells, moves]: the costs in float64, kept in NumPy because not every device supports float64."""
        self.entry, self.costs = entry.float(), costs.float().flatten()
        """The cost of entering each cell [height, width], and of each move [cells * moves]."""
        steps = [costs]
        while len(steps) < STEPS_SEEN:
            steps.append(steps[-1][:, 1:].mean(1)[moves])
        self.outlook = torch.stack(steps)[..., 1:].log1p().float().transpose(1, 2).contiguous()
        """[STEPS_SEEN, 4, cells]: log1p of the cost of a step in each direction, and of the mean of each later step."""

    def paid(self, cells: Tensor, controls: Tensor) -> Tensor:
        """Return the team's cost [batch] of taking `controls` from `cells`, both [spiders, batch]."""
        return lookup(self.costs, torch.add(controls, cells, alpha=len(MOVES))).sum(0)

    def around(self, cells: Tensor) -> list[list[Tensor]]:
        """Return the `outlook` of `cells` as nested lists, indexed by step and then by direction."""
        return [[lookup(side, cells) for side in step] for step in self.outlook]
