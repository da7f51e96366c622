"""Geometry that the grid problems share. Tensors here are batch-last, which vectorises well on a CPU."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from approx_mapi.errors import MapiError
from approx_mapi.features import space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOVES = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
"""Stay, up, down, left, right."""
MAX_CELLS = 10_000


def check_size(height: int, width: int) -> None:
    if height * width > MAX_CELLS:
        raise MapiError(f"problem.height x problem.width is {height * width:,} cells; the limit is {MAX_CELLS:,}")


def on_grid(cells: Tensor, height: int, width: int) -> Tensor:
    """Which of `cells` [..., 2] lie on the grid."""
    return (cells >= 0).all(-1) & (cells[..., 0] < height) & (cells[..., 1] < width)


def batch_last(field: Tensor) -> Tensor:
    """[batch, a, b] as a contiguous [b, a, batch]. Free if `batch_first` made it."""
    return field.transpose(0, -1).contiguous()


def batch_first(field: Tensor) -> Tensor:
    """The inverse of `batch_last`, as a view."""
    return field.transpose(0, -1)


def nearest(distance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The least of `distance` [n, a, batch] along its first axis, and their indices, each [min(count, n), a, batch]."""
    return space.nearest(distance, min(count, distance.shape[0]))


def padded(columns: list[Tensor], count: int) -> Tensor:
    """Features that are each [k, a, batch] as [features * count, a, batch], with zeros for ranks past k."""
    stacked = torch.stack(columns)
    if stacked.shape[1] < count:
        stacked = torch.nn.functional.pad(stacked, (0, 0, 0, 0, 0, count - stacked.shape[1]))
    return stacked.flatten(0, 1)


class Frame:
    """The mirror image of the grid in which a given offset points down and, less far, to the right."""

    def __init__(self, down: Tensor, right: Tensor) -> None:
        self.flip_rows = (down < 0).float()
        self.flip_columns = (right < 0).float()
        self.swap = (right.abs() > down.abs()).float()

    def turn(self, down: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """An offset as it looks in this frame."""
        down, right = down * (1 - 2 * self.flip_rows), right * (1 - 2 * self.flip_columns)
        change = self.swap * (right - down)
        return down + change, right - change

    def turn_sides(self, up: Tensor, down: Tensor, left: Tensor, right: Tensor) -> list[Tensor]:
        """One value for each direction, in the order of this frame's directions."""
        up, down = up.lerp(down, self.flip_rows), down.lerp(up, self.flip_rows)
        left, right = left.lerp(right, self.flip_columns), right.lerp(left, self.flip_columns)
        pairs = ((up, left), (down, right), (left, up), (right, down))
        return [straight.lerp(swapped, self.swap) for straight, swapped in pairs]

    def slots(self, controls: int) -> Tensor:
        """What each control is called in this frame [controls, ...]. Those past the moves keep their names."""
        vertical, horizontal = 1 + 2 * self.swap, 3 - 2 * self.swap
        moves = [vertical + self.flip_rows, vertical + 1 - self.flip_rows]
        moves += [horizontal + self.flip_columns, horizontal + 1 - self.flip_columns]
        others = [torch.full_like(vertical, control) for control in (0, *range(len(MOVES), controls))]
        return torch.stack([others[0], *moves, *others[1:]]).long()


def draw_board(axes: "Axes", blocked: Tensor) -> float:
    """Draw a grid with its `blocked` [height, width] cells dark; returns a marker area that fits a cell."""
    height, width = blocked.shape
    axes.imshow(blocked.numpy(), cmap="Greys", vmin=-0.08, vmax=1.4)
    axes.hlines([row + 0.5 for row in range(height - 1)], -0.5, width - 0.5, color="white", linewidth=1)
    axes.vlines([column + 0.5 for column in range(width - 1)], -0.5, height - 0.5, color="white", linewidth=1)
    return (150 / max(height, width, 5)) ** 2
