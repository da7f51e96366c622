"""Where things are: coordinates, or the nodes of a graph that the agents' moves have shown.

Tensors here are batch-last, which vectorises well on a CPU. Places are [axes, n, batch], counted in steps.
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
"""More ticks than any distance has."""
INDEX_BITS = 14
_MOST_NODES = 2048
_NAMED_NODES = 48
"""Up to this many nodes each get a feature of their own."""


class Space(BaseModel):
    """What sampling has shown of the world, as plain data."""

    has_axes: bool
    """False if places are node numbers."""
    whole: bool
    low: list[float]
    high: list[float]
    unit: float
    """The length of a typical step."""
    names: int = 0
    """How many nodes the networks tell apart."""
    moves: list[list[float]] | None = None
    """[controls, axes], if each control moves an agent in the same way everywhere."""
    destinations: list[list[int]] | None = None
    """[cells, controls], if it depends on the cell."""
    links: list[list[int]] | None = None
    """The graph along which distances run, unless they are straight."""

    @property
    def sides(self) -> list[int]:
        return [round(high - low) + 1 for low, high in zip(self.low, self.high, strict=True)]

    @classmethod
    def survey(cls, places: Tensor, has_axes: bool, steps: tuple[Tensor, Tensor, Tensor] | None, controls: int) -> Self:
        """From all `places` [n, axes] seen, and agents' `steps`: from [k, axes], the control [k], and to [k, axes]."""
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
        if not self.whole or math.prod(self.sides) > _MOST_NODES:
            return
        geometry, cells = Geometry(self), math.prod(self.sides)
        seen, origins, ends = (geometry.cell(geometry.placed(it[None]))[:, 0].long() for it in (places, origins, ends))
        if self.moves is not None:
            self._learn_walls(geometry, seen.bincount(minlength=cells))
            return
        moved = origins != ends
        self.destinations = _destinations(origins, taken, ends, cells, controls) if controls else None
        if self.destinations or not self.has_axes:
            self.links = torch.stack([origins, ends], 1)[moved].unique(dim=0).tolist()

    def _learn_walls(self, geometry: "Geometry", visits: Tensor) -> None:
        """Where most cells are crowded, one on which nothing ever stood is a wall."""
        if visits.all() or visits.float().quantile(0.5) < 30 or visits[visits > 0].float().quantile(0.02) < 4:
            return
        cells = torch.arange(len(visits), device=visits.device)
        places = geometry.coordinates(cells[:, None])
        reached = geometry.cell(geometry.after(places))[:, :, 0].T.long()
        reached = reached.where((visits[reached] > 0) & (visits[:, None] > 0), cells[:, None])
        self.destinations = reached.tolist()
        self.links = [[cell, end] for cell, row in enumerate(reached.tolist()) for end in row if end != cell]


def _moves(steps: Tensor, taken: Tensor, controls: int, whole: bool) -> list[list[float]] | None:
    """Each control's usual step [controls, axes], if that explains most of the `steps` [k, axes] that were made."""
    moved = steps.any(1)
    counts = torch.stack([taken.bincount(minlength=controls), taken[moved].bincount(minlength=controls)])
    moves = steps.new_zeros(controls, steps.shape[1]).index_add(0, taken, steps) / counts[1].clamp(min=1)[:, None]
    moves = (moves.round() if whole else moves) * (counts[1] > 0.2 * counts[0])[:, None]
    error = (steps - moves[taken])[moved].square().sum() / steps.square().sum()
    return moves.tolist() if error < (0.25 if whole else 0.5) else None


def _destinations(origins: Tensor, taken: Tensor, ends: Tensor, cells: int, controls: int) -> list[list[int]] | None:
    """Where each control usually leads from each cell, if that explains most moves."""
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
    """A `Space` as tensors. Distances are whole ticks, so that one integer can hold a distance and an index."""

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
        """Coordinates [batch, n, axes] or node numbers [batch, n] as places."""
        places = (at if at.dim() == 3 else at[..., None]).transpose(0, 2)
        return (places.to(torch.float32, memory_format=torch.contiguous_format) - self.low) / self.space.unit

    def cell(self, places: Tensor) -> Tensor:
        """The numbers [...] of the cells at `places` [axes, ...]."""
        number: Tensor | int = 0
        for axis, side in zip(places, self.space.sides, strict=True):
            number = number * side + axis.int().clamp(0, side - 1)
        return torch.as_tensor(number, device=places.device) if isinstance(number, int) else number

    def coordinates(self, cells: Tensor) -> Tensor:
        """The inverse of `cell`."""
        sides = self.space.sides
        return torch.stack([cells // math.prod(sides[axis + 1 :]) % side for axis, side in enumerate(sides)]).float()

    def distance(self, one: Tensor, other: Tensor) -> Tensor:
        """Ticks [p, q, batch] between places [axes, p, batch] and [axes, q, batch]."""
        return self.between(one[:, :, None], other[:, None])

    def between(self, one: Any, other: Tensor) -> Tensor:
        """Ticks [...] between places [axes, ...] that broadcast."""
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
        """Where each control leads [axes, controls, n, batch]."""
        if self.destinations is not None:
            return self.coordinates(self.destinations[:, self.cell(places).long()])
        assert self.moves is not None
        return (places[:, None] + self.moves).clamp(min=0).minimum(self.extent[:, None])

    def position_features(self, places: Tensor) -> Tensor:
        """Features [k, n, batch] of places as such: the room toward each edge, or which node it is."""
        if self.space.has_axes:
            return squash(torch.cat([places, self.extent - places]))
        return named(places[0].long(), self.space.names, _NAMED_NODES)


def _table(numbers: list[float] | list[list[float]]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def _paths(links: list[list[int]], cells: int) -> Tensor:
    ends = np.array(links, dtype=np.int32).reshape(-1, 2).T
    distance = shortest_path(
        csr_array((np.ones(len(links)), tuple(ends)), (cells, cells)), directed=False, unweighted=True
    )
    longest = distance[np.isfinite(distance)].max()
    return torch.from_numpy(np.minimum(distance, longest + 1)).int().flatten()


def named(index: Tensor, count: int, most: int) -> Tensor:
    """Features [k, ...] that tell `count` indices apart: one for each, or their bits if there are over `most`."""
    if not torch.compiler.is_compiling() and 0 < count <= most:  # far faster than to compare
        blank = index.new_zeros(count, *index.shape, dtype=torch.float32)
        return blank.scatter_(0, (index[None] % count).long(), 1)
    if count <= most:
        cycle = index.new_full((), max(count, 1))  # ONNX cannot take a remainder by the length of an axis
        return (index % cycle == _along_first(torch.arange(count, device=index.device), index)).float()
    powers = constant(tuple(2**bit for bit in range((count - 1).bit_length())), torch.long, index.device)
    return torch.cat([index // _along_first(powers, index) % 2, index[None] % count / count]).float()


def _along_first(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * like.dim())


def lookup(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a flat table, several times faster in eager mode."""
    if torch.compiler.is_compiling():
        return table[index.long()]  # ONNX has no other index type
    return table.index_select(0, index.reshape(-1)).view(index.shape)


def nearest(ticks: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` least of `ticks` [n, a, batch] along the first axis, and their indices, each [count, a, batch].

    Ties go to the lower index. Ticks are below 4 * FAR, and those past the n-th are at least FAR.
    """
    index = torch.arange(ticks.shape[0], dtype=torch.int32, device=ticks.device)[:, None, None]
    keys = least((ticks << INDEX_BITS).add_(index), count)
    return keys >> INDEX_BITS, (keys & (2**INDEX_BITS - 1)).long()


def least(keys: Tensor, count: int) -> Tensor:
    """The `count` least [count, ...] of `keys` [n, ...], each of which holds ticks above an index."""
    found, is_known = [keys.amin(0)], isinstance(keys.shape[0], int)  # an export serves lists of any length
    for _ in range((min(count, keys.shape[0]) if is_known else count) - 1):
        # Keys up to the last one found wrap round to huge values.
        found.append((keys - (found[-1] + 1)).bitwise_and_(2**30 - 1).amin(0) + found[-1] + 1)
    found += [torch.full_like(found[0], FAR << INDEX_BITS)] * (count - len(found))
    if is_known:
        return torch.stack(found)
    exists = torch.arange(count, device=keys.device) < keys.shape[0]
    return torch.stack(found).where(_along_first(exists, found[0]), FAR << INDEX_BITS)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """The entries of `values` [..., n, batch] that `index` [k, a, batch] names, as [..., k, a, batch]."""
    flat = index.flatten(0, -2).expand(*values.shape[:-2], -1, -1)
    return values.gather(-2, flat).unflatten(-2, index.shape[:-1])


def squash(offset: Tensor) -> Tensor:
    """Offsets on (-1, 1), with most of the range spent on the near ones."""
    offset = offset if offset.is_floating_point() else offset.float()
    return offset / offset.abs().add_(4)
