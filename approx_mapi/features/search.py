"""Find the nearest things in a large plane by a cell grid instead of all pairs. Tensors are batch-last."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from approx_mapi.features.space import FAR, INDEX_BITS, least, lookup

_WORTH_PAIRS = 2**13

Distance = Callable[[Any, Tensor], Tensor]
"""A distance in ticks [...] between broadcastable places [2, ...]. It must be at least that along either axis alone."""


def is_worth_searching(things: Tensor, origins: Tensor) -> bool:
    """Return whether to use `search`. It branches on tensor values, which stalls a GPU and cannot be compiled."""
    is_eager = things.device.type == "cpu" and not torch.compiler.is_compiling()
    return is_eager and len(things) == 2 and things.shape[1] * origins.shape[1] > _WORTH_PAIRS


def search(
    things: Tensor,
    present: Tensor | None,
    origins: Tensor,
    asking: Tensor | None,
    count: int,
    distance: Distance,
) -> tuple[Tensor, Tensor]:
    """Find the `count` nearest `things` [2, n, batch] to each of the `origins` [2, a, batch].

    Return their distances in ticks and their indices, both [count, a, batch]. Ties go to the lower index. Distances are
    at least FAR if too few things are `present` [n, batch], or if `asking` [a, batch] is 0 for the origin. If `origins`
    is `things`, no thing finds itself.

    Each origin scans the 3x3 cells around it, and falls back to all things only if it might have missed one.
    """
    skipped, (_, size, batch), shape = int(origins is things), things.shape, origins.shape[1:]
    wanted = count + skipped
    cells = _Cells(things, present, origins, wanted + 2.5 * wanted**0.5 + 1)
    origin, state = origins.reshape(2, -1), torch.arange(batch).repeat(shape[0])
    own = torch.arange(shape[0], dtype=torch.int32).repeat_interleave(batch)

    def nearest_among(entries: Tensor, is_void: Tensor, rows: Tensor | slice) -> Tensor:
        index = lookup(cells.index, entries)
        ticks = distance([lookup(axis, entries) for axis in cells.places], origin[:, None, rows])
        is_void = is_void | ((index ^ own[rows]) - 1) >> 31 if skipped else is_void
        # `least` needs distinct keys, so each invalid entry gets its own.
        voids = torch.arange(FAR << INDEX_BITS, (FAR << INDEX_BITS) + len(index), dtype=torch.int32)[:, None]
        return least(index.add_(ticks, alpha=2**INDEX_BITS).maximum(is_void & voids), count)

    entries, is_void, margin = cells.around(origin, state)
    keys = nearest_among(entries, is_void, slice(None))
    is_unsure = keys[-1] >> INDEX_BITS >= distance(torch.stack([margin, 0 * margin]), 0 * origin[:, :1])
    rows = (is_unsure if asking is None else is_unsure & asking.flatten().bool()).nonzero()[:, 0]
    for part in rows.split(max(1, 2**18 // size)) if len(rows) else ():
        keys[:, part] = nearest_among(*cells.everywhere(state[part]), part)
    keys.clamp_(max=FAR << INDEX_BITS)
    ticks, index = (keys >> INDEX_BITS).view(count, *shape), (keys & (2**INDEX_BITS - 1)).long().view(count, *shape)
    return ticks if asking is None else ticks.maximum((1 - asking) * FAR), index


class _Cells:
    """The things of all states in one list, sorted by state and then by the square cell that contains them."""

    def __init__(self, things: Tensor, present: Tensor | None, origins: Tensor, within_reach: float) -> None:
        (_, size, batch), everything = things.shape, torch.cat([things, origins], 1).flatten(1)
        self.low = everything.amin(1, keepdim=True)
        extent = (everything.amax(1) - self.low[:, 0]).double().add(1).tolist()
        density = max(size if present is None else int(present.sum()) / batch, 1) / math.prod(extent)
        self.side = math.ceil(max(0.55 * math.sqrt(within_reach / density), max(extent) / size))
        # An empty border gives every cell its eight neighbours.
        self.rows, self.columns = (int(length // self.side) + 3 for length in extent)
        usual = 3 * self.side**2 * density
        self.longest = math.ceil(usual + 3 * usual**0.5)
        """The most things that an origin scans in one row of three cells."""

        places, total = things.reshape(2, -1), batch * self.rows * self.columns
        cell = self._cell(places, torch.arange(batch).repeat(size))[0]
        cell = cell if present is None else cell.where(present.flatten().bool(), total)
        # Pad the list, since the last run may read past its end.
        order = torch.nn.functional.pad(cell.argsort(stable=True), (0, max(size, self.longest)))
        self.places, self.index = places.index_select(1, order), (order // batch).int()
        self.starts = torch.nn.functional.pad(cell.bincount(minlength=total + 1).cumsum(0), (1, 0)).int()

    def around(self, origins: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the list entries [candidates, origins] near `origins` [2, origins], and a mask of the invalid ones.

        The third result [origins] is a lower bound on the distance, along one axis, to any thing that was not scanned.
        """
        cell, inside = self._cell(origins, state)
        left = cell + (torch.arange(-1, 2) * self.columns - 1)[:, None]
        first, last = lookup(self.starts, left), lookup(self.starts, left + 3)
        beyond = self.side - inside - (0 if origins.is_floating_point() else 1)
        margin = (inside.minimum(beyond).amin(0) + self.side) * ((last - first).amax(0) <= self.longest)
        entries, is_void = self._runs(first, last, self.longest)
        return entries.flatten(0, 1), is_void.flatten(0, 1), margin + (0 if origins.is_floating_point() else 1)

    def everywhere(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return all list entries [candidates, origins] of each origin's `state` [origins], and the invalid mask."""
        first, last = (lookup(self.starts, bound * self.rows * self.columns) for bound in (state, state + 1))
        return self._runs(first, last, max(int((last - first).max()), 1))

    def _runs(self, first: Tensor, last: Tensor, length: int) -> tuple[Tensor, Tensor]:
        entries = first + torch.arange(length, dtype=torch.int32).view(-1, *[1] * first.dim())
        # The mask has all bits set past the end of a run, and is 0 within it.
        return entries, (last - 1 - entries) >> 31

    def _cell(self, places: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the cell indices [n] of `places` [2, n], and the offsets [2, n] within those cells."""
        offsets = places - self.low
        row, column = corner = (offsets / self.side).long()
        return (state * self.rows + row + 1) * self.columns + column + 1, offsets - (corner * self.side).to(offsets)
