"""A grid with walls as lookup tables: moves, shortest paths and the free space around each cell."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path
from torch import Tensor

from approx_mapi.contract.devices import Tables
from approx_mapi.contract.states import slices
from approx_mapi.errors import MapiError
from approx_mapi.features.space import lookup
from approx_mapi.problems.grid import MOVES, check_size

DISTANCE_SHIFT = 16
CONTROL_BITS = 3


class Maze(Tables):
    """Lookup tables for a grid whose cells are numbered row by row."""

    def __init__(self, height: int, width: int, walls: Sequence[tuple[int, int]]) -> None:
        check_size(height, width)
        self.width, self.cells = width, height * width
        free = np.ones((height, width), dtype=bool)
        for row, column in walls:
            if not (0 <= row < height and 0 <= column < width):
                raise MapiError(f"problem.walls: [{row}, {column}] is off the {height}x{width} grid")
            free[row, column] = False
        cell = np.arange(self.cells)
        is_open = [np.roll(np.pad(free, 1), (-down, -right), (0, 1))[1:-1, 1:-1] & free for down, right in MOVES]
        steps = [down * width + right for down, right in MOVES]
        moves = np.stack([cell + step * ok.ravel() for step, ok in zip(steps, is_open, strict=True)], 1)
        ends = np.stack([cell.repeat(len(MOVES)), moves.ravel()]).astype(np.int32)  # older SciPy needs int32 indices
        graph = csr_array((np.ones(moves.size), tuple(ends)))
        _require_connected(graph, free)

        self.free = torch.from_numpy(free)
        self.moves = torch.from_numpy(moves).int()
        """[cells, moves]: where each move leads."""
        self.landings = (self.moves // width << 16 | self.moves % width).flatten()
        """[cells * moves]: where each move leads, packed as row << 16 | column."""
        self.routes = _routes(graph, moves)
        """[goal * cells + start]: the distance << DISTANCE_SHIFT | the first control that minimises it."""
        self.room = torch.from_numpy(_room(moves)).float()
        """[4, cells]: how many steps are open upward, downward, to the left and to the right."""

    def number(self, positions: Tensor) -> Tensor:
        """Return the cell numbers [...] of `positions` [2, ...]."""
        return torch.add(positions[1], positions[0], alpha=self.width)

    def route(self, goals: Tensor, starts: Tensor) -> Tensor:
        """Look up `routes` [goals, starts, batch] between cells [goals, batch] and [starts, batch]."""
        return lookup(self.routes, (goals * self.cells)[:, None] + starts)

    def move(self, cells: Tensor, controls: Tensor) -> Tensor:
        """Return where `controls` lead from `cells`, packed as in `landings`."""
        return lookup(self.landings, torch.add(controls, cells, alpha=len(MOVES)))

    def room_at(self, cells: Tensor) -> list[Tensor]:
        return [lookup(side, cells) for side in self.room]


def _require_connected(graph: csr_array, free: np.ndarray) -> None:
    if free.sum() < 2:
        raise MapiError("problem.height, problem.width and problem.walls leave fewer than two free cells")
    part = connected_components(graph)[1].reshape(free.shape)
    cut_off = np.argwhere(free & (part != np.bincount(part[free]).argmax()))
    if len(cut_off):
        raise MapiError(f"problem.walls: they cut cell {cut_off[0].tolist()} off, so a fly there is never caught")


def _routes(graph: csr_array, moves: np.ndarray) -> Tensor:
    cells = len(moves)
    routes = np.empty((cells, cells), dtype=np.int32)
    for goals in slices(cells, 256):
        distance = shortest_path(graph, unweighted=True, indices=np.arange(cells)[goals])
        distance = np.nan_to_num(distance, posinf=0).astype(np.int32)
        routes[goals] = distance << DISTANCE_SHIFT | distance[:, moves].argmin(2)
    return torch.from_numpy(routes).flatten()


def _room(moves: np.ndarray) -> np.ndarray:
    room = np.zeros((4, len(moves)))
    for side in range(4):
        position = np.arange(len(moves))
        while (moved := moves[position, side + 1] != position).any():
            room[side] += moved
            position = moves[position, side + 1]
    return room
