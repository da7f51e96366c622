"""The rows that the networks see of an environment's observations."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from approx_mapi.adapters.environments.grids import Centres
from approx_mapi.adapters.environments.points import Offsets, Plane
from approx_mapi.adapters.environments.protocols import Layout
from approx_mapi.contract.devices import Tables
from approx_mapi.contract.problem import Views

_FEWEST_COUNTS = 10
_MOST_CODES, _MOST_LEVEL_FLAGS = 16, 2048


def find_counts(rows: Tensor) -> list[int]:
    """The columns of `rows` [stages, columns] that count from 0 to many.

    Their logarithms are shown too: a good policy's queues are far shorter than those by which the inputs were scaled.
    """
    return (
        ((rows == rows.round()).all(0) & (rows.amin(0) == 0) & (rows.amax(0) >= _FEWEST_COUNTS))
        .nonzero()[:, 0]
        .tolist()
    )


def _channels(layout: Layout) -> np.ndarray:
    """[numbers]: a label that those of a whole `Box` share if only their place in a grid differs; -1 for the others."""
    channels, first = np.full(layout.size, -1), 0
    for part in layout.parts:
        if isinstance(part.space, spaces.Box) and np.dtype(part.space.dtype).kind in "iu" and part.size:
            shape = part.space.shape
            channels[first : first + part.size] = first + np.arange(part.size) % (
                1 if len(shape) == 2 else (shape or (1,))[-1]
            )
        first += part.size
    return channels


class ObservationRows(Tables):
    """A row for each observer, with an output for each of its agents. Like observers share their columns."""

    def __init__(
        self,
        layout: Layout,
        planes: Sequence[Plane] = (),
        counts: Sequence[int] = (),
        team: int = 0,
        levels: Sequence[Sequence[int]] = (),
        grids: Sequence[Sequence[int]] = (),
    ) -> None:
        """With the size of the `team` that was trained, these observers take the identities of its members in turn."""
        observers, controls = layout.observers, layout.actions.exists.shape[1]
        widths = {it.kind: len(it.columns) for it in observers}
        firsts = dict(zip(widths, np.cumsum([0, *widths.values()]).tolist(), strict=False))
        table = torch.zeros(len(observers), sum(widths.values()), 4, dtype=torch.float64, device="cpu")
        table[..., 1] = math.nan
        for row, it in zip(table, observers, strict=True):
            row[firsts[it.kind] :][: len(it.columns)] = torch.tensor(
                [(*column, 1) for column in it.columns], device="cpu"
            )
        self.source, (self.level, self.digit, self.exists) = table[..., 0].long(), table[..., 1:].float().unbind(2)
        self.is_flag = ~self.level.isnan()
        self.has_flags, self.has_digits = bool(self.is_flag.any()), bool(self.digit.any())
        self.is_amount = ~np.isin(np.arange(layout.size), self.source[self.is_flag].numpy())
        """[numbers]: which are seen as they are, and in no other way."""
        self.identity = torch.eye(team := team or len(observers), dtype=torch.float32, device="cpu")
        self.identity = self.identity[torch.arange(len(observers), device="cpu") % team]
        agents = {it.kind: it.agents for it in observers}
        outputs = dict(zip(agents, np.cumsum([0, *agents.values()]).tolist(), strict=False))
        heads = torch.tensor([outputs[it.kind] + k for it in observers for k in range(it.agents)], device="cpu")
        self.slots = heads[:, None] * controls + torch.arange(controls, device="cpu")
        self.owner = None
        """[agents]: each one's observer, unless all observers have as many agents."""
        if len(set(agents.values())) > 1:
            self.owner = torch.tensor([k for k, it in enumerate(observers) for _ in range(it.agents)], device="cpu")
        self.is_padded = len(widths) > 1
        self.counts = torch.tensor(counts, dtype=torch.long, device="cpu")
        self.offsets = Offsets(planes, table.shape[1]) if planes else None
        self.centres = [Centres(*grid) for grid in grids]
        self.coded, self.codes = torch.tensor(levels, dtype=torch.long, device="cpu").reshape(-1, 2).T.contiguous()
        self._channels = _channels(layout)[self.source.amax(0).numpy()]
        """[columns]"""

    def find_levels(self, rows: Tensor) -> list[list[int]]:
        """Pairs of a column of `rows` [stages, columns] and a value that gets a flag there.

        Whole numbers of a `Box` that take only a few values may be codes, as the objects of a grid world are.
        """
        levels = []
        for channel in np.unique(self._channels[self._channels >= 0]):
            columns = np.flatnonzero(self._channels == channel).tolist()
            if 2 < len(values := rows[:, columns].unique().long().tolist()) <= _MOST_CODES:
                levels += [[column, value] for column in columns for value in values]
        return levels if len(levels) <= _MOST_LEVEL_FLAGS else []

    def of_observers(self, observation: Tensor) -> Tensor:
        """[batch, observers, features], from the `observation` [batch, numbers]."""
        parts = [rows := self.plain(observation)]
        if len(self.counts):
            parts.append((rows.index_select(2, self.counts).clamp(min=0) + 1).log())
        if len(self.coded):
            parts.append((rows.index_select(2, self.coded) == self.codes).to(rows.dtype))
        if self.offsets is not None:
            parts.append(self.offsets(rows))
        parts += [centres(rows) for centres in self.centres]
        if self.identity.shape[1] > 1:
            parts.append(self.identity.expand(rows.shape[0], -1, -1))
        return torch.cat(parts, 2) if len(parts) > 1 else rows

    def plain(self, observation: Tensor) -> Tensor:
        """[batch, observers, columns]: each one's own numbers, with flags in place of the discrete ones."""
        rows = observation.index_select(1, self.source.flatten()).unflatten(1, self.source.shape)
        if self.has_digits:
            rows = ((rows / self.digit.clamp(min=1)).floor() % 2).where(self.digit > 0, rows)
        if self.has_flags:
            rows = (rows == self.level).float().where(self.is_flag, rows)
        return rows * self.exists if self.is_padded else rows

    def views(self, rows: Tensor) -> Views:
        """From the observers' `rows` [batch, observers, features]."""
        return Views(rows if self.owner is None else rows[:, self.owner], self.slots.expand(rows.shape[0], -1, -1))

    def leaves(self, observation: Tensor) -> dict[str, Tensor]:
        rows = self.plain(observation)
        return {"observation": rows if rows.shape[1] > 1 else rows[:, 0]}
