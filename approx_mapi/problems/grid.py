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
    """Return which of `cells` [..., 2] lie on the grid."""
    return (cells >= 0).all(-1) & (cells[..., 0] < height) & (cells[..., 1] < width)


def batch_last(field: Tensor) -> Tensor:
    """Transpose [batch, a, b] to a contiguous [b, a, batch]. This copies nothing if `batch_first` made `field`."""
    return field.transpose(0, -1).contiguous()


def batch_first(field: Tensor) -> Tensor:
    """Invert `batch_last`, and return a view."""
    return field.transpose(0, -1)


def nearest(distance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` smallest of `distance` [n, a, batch] and their indices, each [min(count, n), a, batch]."""
    return space.nearest(distance, min(count, distance.shape[0]))


def padded(columns: list[Tensor], count: int) -> Tensor:
    """Stack features, each [k, a, batch], into [features * count, a, batch], padding k to `count` with zeros."""
    stacked = torch.stack(columns)
    if stacked.shape[1] < count:
        stacked = torch.nn.functional.pad(stacked, (0, 0, 0, 0, 0, count - stacked.shape[1]))
    return stacked.flatten(0, 1)


class Frame:
    """A canonical orientation: the grid is flipped and transposed so that a given offset has down >= right >= 0."""

    def __init__(self, down: Tensor, right: Tensor) -> None:
        self.flip_rows = (down < 0).float()
        self.flip_columns = (right < 0).float()
        self.swap = (right.abs() > down.abs()).float()

    def turn(self, down: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Transform an offset into this frame."""
        down, right = down * (1 - 2 * self.flip_rows), right * (1 - 2 * self.flip_columns)
        change = self.swap * (right - down)
        return down + change, right - change

    def turn_sides(self, up: Tensor, down: Tensor, left: Tensor, right: Tensor) -> list[Tensor]:
        """Reorder one value for each grid direction into this frame's up, down, left and right."""
        up, down = up.lerp(down, self.flip_rows), down.lerp(up, self.flip_rows)
        left, right = left.lerp(right, self.flip_columns), right.lerp(left, self.flip_columns)
        pairs = ((up, left), (down, right), (left, up), (right, down))
        return [straight.lerp(swapped, self.swap) for straight, swapped in pairs]

    def slots(self, controls: int) -> Tensor:
        """Return each control's index in this frame [controls, ...]. Controls that do not move keep their index."""
        vertical, horizontal = 1 + 2 * self.swap, 3 - 2 * self.swap
        moves = [vertical + self.flip_rows, vertical + 1 - self.flip_rows]
        moves += [horizontal + self.flip_columns, horizontal + 1 - self.flip_columns]
        others = [torch.full_like(vertical, control) for control in (0, *range(len(MOVES), controls))]
        return torch.stack([others[0], *moves, *others[1:]]).long()


def draw_board(axes: "Axes", blocked: Tensor) -> float:
    """Draw a grid with its `blocked` [height, width] cells dark, and return a marker area that fits a cell."""
    height, width = blocked.shape
    axes.imshow(blocked.numpy(), cmap="Greys", vmin=-0.08, vmax=1.4)
    axes.hlines([row + 0.5 for row in range(height - 1)], -0.5, width - 0.5, color="white", linewidth=1)
    axes.vlines([column + 0.5 for column in range(width - 1)], -0.5, height - 0.5, color="white", linewidth=1)
    return (150 / max(height, width, 5)) ** 2
