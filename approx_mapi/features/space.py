"""The space that things are in: coordinates, or the nodes of a graph inferred from the agents' moves.

Tensors here are batch-last, which vectorises well on a CPU. A place is a position measured in typical steps, and places
have the shape [axes, n, batch]. Distances are integers, in units called ticks.
"""

import math
from typing import Any, Self

import numpy as np
import torch
from pydantic import BaseModel
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from approx_mapi.contract.devices import Tables
from approx_mapi.runtime.constants import constant

FAR = 1 << 14
"""A tick count above any real distance. It marks absent things."""
INDEX_BITS = 14
_MAX_NODES = 2048
_MAX_ONE_HOT_NODES = 48


class Space(BaseModel):
    """The layout of the world as inferred from samples, stored as plain data."""

    has_axes: bool
    """False if places are node numbers."""
    whole: bool
    """Whether positions are integer cells or nodes. Distances are then Manhattan or path lengths, not Euclidean."""
    low: list[float]
    high: list[float]
    unit: float
    """The length of a typical step."""
    names: int = 0
    """The number of nodes that the networks distinguish."""
    moves: list[list[float]] | None = None
    """Each control's displacement [controls, axes], if it is the same everywhere."""
    destinations: list[list[int]] | None = None
    """The cell that each control leads to [cells, controls], if the move depends on the cell."""
    links: list[list[int]] | None = None
    """The edges of the graph along which distances are measured, or None if they follow from the coordinates."""

    @property
    def sides(self) -> list[int]:
        return [round(high - low) + 1 for low, high in zip(self.low, self.high, strict=True)]

    @classmethod
    def survey(cls, places: Tensor, has_axes: bool, steps: tuple[Tensor, Tensor, Tensor] | None, controls: int) -> Self:
        """Infer a space from `places` [n, axes] and agents' `steps`: (from [k, axes], control [k], to [k, axes])."""
        low, high = places.amin(0) * has_axes, places.amax(0)
        extent = float((high - low).max()) or 1.0
        whole = bool((places == places.round()).all()) and (extent <= 200 or not has_axes)
        lengths = (steps[2] - steps[0]).norm(dim=1) if steps else places.new_zeros(0)
        typical = float(lengths[lengths > 0].median()) if lengths.any() else extent / 16
        unit = 1.0 if whole else min(max(typical, extent / 100), extent / 8)
        space = cls(has_axes=has_axes, whole=whole, low=low.tolist(), high=high.tolist(), unit=unit)
        space.names = 0 if has_axes else space.sides[0]
        if steps and lengths.any():
            space._learn_moves(places, *steps, controls)
        return space

    def _learn_moves(self, places: Tensor, origins: Tensor, taken: Tensor, ends: Tensor, controls: int) -> None:
        if self.has_axes and controls:
            self.moves = _moves((ends - origins) / self.unit, taken, controls, self.whole)
        if not self.whole or math.prod(self.sides) > _MAX_NODES:
            return
        geometry, cells = Geometry(self), math.prod(self.sides)
        seen, origins, ends = (geometry.cell(geometry.placed(at[None]))[:, 0].long() for at in (places, origins, ends))
        if self.moves is not None:
            self._learn_walls(geometry, seen.bincount(minlength=cells))
            return
        moved = origins != ends
        self.destinations = _destinations(origins, taken, ends, cells, controls) if controls else None
        if self.destinations or not self.has_axes:
            self.links = torch.stack([origins, ends], 1)[moved].unique(dim=0).tolist()

    def _learn_walls(self, geometry: "Geometry", visits: Tensor) -> None:
        """Treat cells that were never occupied as walls, provided that the other cells were occupied often."""
        if visits.all() or visits.float().quantile(0.5) < 30 or visits[visits > 0].float().quantile(0.02) < 4:
            return
        cells = torch.arange(len(visits), device=visits.device)
        places = geometry.coordinates(cells[:, None])
        reached = geometry.cell(geometry.after(places))[:, :, 0].T.long()
        reached = reached.where((visits[reached] > 0) & (visits[:, None] > 0), cells[:, None])
        self.destinations = reached.tolist()
        self.links = [[cell, end] for cell, row in enumerate(reached.tolist()) for end in row if end != cell]


def _moves(steps: Tensor, taken: Tensor, controls: int, whole: bool) -> list[list[float]] | None:
    """Return each control's mean step [controls, axes], or None if those explain too little of `steps` [k, axes]."""
    moved = steps.any(1)
    counts = torch.stack([taken.bincount(minlength=controls), taken[moved].bincount(minlength=controls)])
    moves = steps.new_zeros(controls, steps.shape[1]).index_add(0, taken, steps) / counts[1].clamp(min=1)[:, None]
    moves = (moves.round() if whole else moves) * (counts[1] > 0.2 * counts[0])[:, None]
    error = (steps - moves[taken])[moved].square().sum() / steps.square().sum()
    return moves.tolist() if error < (0.25 if whole else 0.5) else None


def _destinations(origins: Tensor, taken: Tensor, ends: Tensor, cells: int, controls: int) -> list[list[int]] | None:
    """Return where each control usually leads from each cell, or None if that table explains too few moves."""
    moved, pairs = origins != ends, origins * controls + taken
    triples, counts = (pairs * cells + ends)[moved].unique(return_counts=True)
    best = origins.new_zeros(cells * controls).scatter_reduce(
        0, triples // cells, counts * cells + triples % cells, "amax"
    )
    usual = best // cells > 0.15 * pairs.bincount(minlength=cells * controls)
    table = (best % cells).where(usual, torch.arange(cells, device=best.device).repeat_interleave(controls))
    explained = (table[pairs] == ends)[moved].float().mean()
    return table.view(cells, controls).tolist() if explained > 0.85 else None


class Geometry(Tables):
    """A `Space` as tensors. Distances are integer ticks, so that a distance and an index pack into one integer."""

    def __init__(self, space: Space) -> None:
        self.space, self.ticks = space, 1 if space.whole else 32
        self.low = _table(space.low)[:, None, None]
        self.extent = (_table(space.high)[:, None, None] - self.low) / space.unit
        self.moves = None if space.moves is None else _table(space.moves).T[..., None, None]
        self.destinations = None if space.destinations is None else torch.tensor(space.destinations, device="cpu").T
        self.paths = None if space.links is None else _paths(space.links, math.prod(space.sides))

    @property
    def knows_moves(self) -> bool:
        return self.moves is not None or self.destinations is not None

    def placed(self, at: Tensor) -> Tensor:
        """Convert coordinates [batch, n, axes] or node numbers [batch, n] to places [axes, n, batch]."""
        places = (at if at.dim() == 3 else at[..., None]).transpose(0, 2)
        return (places.to(torch.float32, memory_format=torch.contiguous_format) - self.low) / self.space.unit

    def cell(self, places: Tensor) -> Tensor:
        """Return the flat cell indices [...] of `places` [axes, ...]."""
        number: Tensor | int = 0
        for axis, side in zip(places, self.space.sides, strict=True):
            number = number * side + axis.int().clamp(0, side - 1)
        return torch.as_tensor(number, device=places.device) if isinstance(number, int) else number

    def coordinates(self, cells: Tensor) -> Tensor:
        """Return the places [axes, ...] of flat cell indices [...]. This is the inverse of `cell`."""
        sides = self.space.sides
        return torch.stack([cells // math.prod(sides[axis + 1 :]) % side for axis, side in enumerate(sides)]).float()

    def distance(self, one: Tensor, other: Tensor) -> Tensor:
        """Return the pairwise distances in ticks [p, q, batch] between places [axes, p, batch] and [axes, q, batch]."""
        return self.between(one[:, :, None], other[:, None])

    def between(self, one: Any, other: Tensor) -> Tensor:
        """Return the elementwise distances in ticks [...] between broadcastable places [axes, ...]."""
        if self.paths is not None:
            return lookup(self.paths, self.cell(one) * math.prod(self.space.sides) + self.cell(other))
        if self.space.whole:
            one, other = [axis.int() for axis in one], other.int()
        total = None
        for a, b in zip(one, other, strict=True):
            part = (a - b).abs_() if self.space.whole else (a - b).square_()
            total = part if total is None else total.add_(part)
        assert total is not None
        return (total if self.space.whole else total.sqrt_().mul_(self.ticks)).clamp_(max=FAR - 1).int()

    def after(self, places: Tensor) -> Tensor:
        """Return the place [axes, controls, n, batch] that each control leads to."""
        if self.destinations is not None:
            return self.coordinates(self.destinations[:, self.cell(places).long()])
        assert self.moves is not None
        return (places[:, None] + self.moves).clamp(min=0).minimum(self.extent[:, None])

    def position_features(self, places: Tensor) -> Tensor:
        """Return absolute position features [k, n, batch]: the distance to each boundary, or the node's identity."""
        if self.space.has_axes:
            return squash(torch.cat([places, self.extent - places]))
        return named(places[0].long(), self.space.names, _MAX_ONE_HOT_NODES)


def _table(numbers: list[float] | list[list[float]]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def _paths(links: list[list[int]], cells: int) -> Tensor:
    """Return the flattened table of shortest path lengths. Unreachable pairs get the longest length plus one."""
    ends = np.array(links, dtype=np.int32).reshape(-1, 2).T
    distance = shortest_path(
        csr_array((np.ones(len(links)), tuple(ends)), (cells, cells)), directed=False, unweighted=True
    )
    longest = distance[np.isfinite(distance)].max()
    return torch.from_numpy(np.minimum(distance, longest + 1)).int().flatten()


def named(index: Tensor, count: int, most: int) -> Tensor:
    """Encode indices below `count` as features [k, ...]: one-hot, or mainly as bits if `count` exceeds `most`."""
    if not torch.compiler.is_compiling() and 0 < count <= most:  # a scatter is much faster than a comparison
        blank = index.new_zeros(count, *index.shape, dtype=torch.float32)
        return blank.scatter_(0, (index[None] % count).long(), 1)
    if count <= most:
        cycle = index.new_full((), max(count, 1))  # ONNX cannot take a remainder by an axis length
        return (index % cycle == _along_first(torch.arange(count, device=index.device), index)).float()
    powers = constant(tuple(2**bit for bit in range((count - 1).bit_length())), torch.long, index.device)
    return torch.cat([index // _along_first(powers, index) % 2, index[None] % count / count]).float()


def _along_first(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * like.dim())


def lookup(table: Tensor, index: Tensor) -> Tensor:
    """Return `table[index]` for a flat table, by a route that is faster in eager mode."""
    if torch.compiler.is_compiling():
        return table[index.long()]  # ONNX needs int64 indices
    return table.index_select(0, index.reshape(-1)).view(index.shape)


def nearest(ticks: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` smallest of `ticks` [n, a, batch] along axis 0 and their indices, each [count, a, batch].

    Ties go to the lower index. The input must be below 4 * FAR. If `count` exceeds n, the extra ticks are at least FAR.
    """
    index = torch.arange(ticks.shape[0], dtype=torch.int32, device=ticks.device)[:, None, None]
    keys = least((ticks << INDEX_BITS).add_(index), count)
    return keys >> INDEX_BITS, (keys & (2**INDEX_BITS - 1)).long()


def least(keys: Tensor, count: int) -> Tensor:
    """Return the `count` smallest [count, ...] of distinct `keys` [n, ...], each `(ticks << INDEX_BITS) + index`."""
    found, is_static = [keys.amin(0)], isinstance(keys.shape[0], int)  # in an export, n is symbolic
    for _ in range((min(count, keys.shape[0]) if is_static else count) - 1):
        # The keys found so far wrap around to huge values, so the minimum is the next key.
        found.append((keys - (found[-1] + 1)).bitwise_and_(2**30 - 1).amin(0) + found[-1] + 1)
    found += [torch.full_like(found[0], FAR << INDEX_BITS)] * (count - len(found))
    if is_static:
        return torch.stack(found)
    exists = torch.arange(count, device=keys.device) < keys.shape[0]
    return torch.stack(found).where(_along_first(exists, found[0]), FAR << INDEX_BITS)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Gather from `values` [..., n, batch] at `index` [k, a, batch], giving [..., k, a, batch]."""
    flat = index.flatten(0, -2).expand(*values.shape[:-2], -1, -1)
    return values.gather(-2, flat).unflatten(-2, index.shape[:-1])


def squash(offset: Tensor) -> Tensor:
    """Map offsets into (-1, 1), with the finest resolution near zero."""
    offset = offset if offset.is_floating_point() else offset.float()
    return offset / offset.abs().add_(4)
