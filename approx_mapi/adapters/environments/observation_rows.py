"""Turns an environment's observations into the networks' input rows."""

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

_MIN_COUNT_RANGE = 10
_MAX_CATEGORIES, _MAX_LEVEL_FLAGS = 16, 2048


def find_counts(rows: Tensor) -> list[int]:
    """Return the columns of `rows` [stages, columns] that look like counts: integers from 0 to a large value.

    The networks also get their logarithms, since a good policy's queues are far shorter than those that set the scales.
    """
    return (
        ((rows == rows.round()).all(0) & (rows.amin(0) == 0) & (rows.amax(0) >= _MIN_COUNT_RANGE))
        .nonzero()[:, 0]
        .tolist()
    )


def _channels(layout: Layout) -> np.ndarray:
    """Return channel labels [numbers]: equal for one channel of an integer `Box` grid, -1 outside integer `Box`es."""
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
    """A row for each observer, with outputs for each of its agents. Observers of the same kind share columns."""

    def __init__(
        self,
        layout: Layout,
        planes: Sequence[Plane] = (),
        counts: Sequence[int] = (),
        team: int = 0,
        levels: Sequence[Sequence[int]] = (),
        grids: Sequence[Sequence[int]] = (),
    ) -> None:
        """If `team` gives the trained team's size, the observers cycle through the identities of its members."""
        observers, controls = layout.observers, layout.actions.exists.shape[1]
        widths = {observer.kind: len(observer.columns) for observer in observers}
        firsts = dict(zip(widths, np.cumsum([0, *widths.values()]).tolist(), strict=False))
        table = torch.zeros(len(observers), sum(widths.values()), 4, dtype=torch.float64, device="cpu")
        table[..., 1] = math.nan
        for row, observer in zip(table, observers, strict=True):
            row[firsts[observer.kind] :][: len(observer.columns)] = torch.tensor(
                [(*column, 1) for column in observer.columns], device="cpu"
            )
        self.source, (self.level, self.digit, self.exists) = table[..., 0].long(), table[..., 1:].float().unbind(2)
        self.is_flag = ~self.level.isnan()
        self.has_flags, self.has_digits = bool(self.is_flag.any()), bool(self.digit.any())
        self.is_amount = ~np.isin(np.arange(layout.size), self.source[self.is_flag].numpy())
        """[numbers]: whether each number is used only as a quantity, and not one-hot or binary encoded."""
        self.identity = torch.eye(team := team or len(observers), dtype=torch.float32, device="cpu")
        self.identity = self.identity[torch.arange(len(observers), device="cpu") % team]
        agents = {observer.kind: observer.agents for observer in observers}
        outputs = dict(zip(agents, np.cumsum([0, *agents.values()]).tolist(), strict=False))
        heads = torch.tensor(
            [outputs[observer.kind] + agent for observer in observers for agent in range(observer.agents)], device="cpu"
        )
        self.slots = heads[:, None] * controls + torch.arange(controls, device="cpu")
        self.owner = None
        """[agents]: each agent's observer, or None if all observers have the same number of agents."""
        if len(set(agents.values())) > 1:
            self.owner = torch.tensor(
                [index for index, observer in enumerate(observers) for _ in range(observer.agents)], device="cpu"
            )
        self.is_padded = len(widths) > 1
        self.counts = torch.tensor(counts, dtype=torch.long, device="cpu")
        self.offsets = Offsets(planes, table.shape[1]) if planes else None
        self.centres = [Centres(*grid) for grid in grids]
        self.coded, self.codes = torch.tensor(levels, dtype=torch.long, device="cpu").reshape(-1, 2).T.contiguous()
        self._channels = _channels(layout)[self.source.amax(0).numpy()]
        """[columns]"""

    def find_levels(self, rows: Tensor) -> list[list[int]]:
        """Return the (column, value) pairs of `rows` [stages, columns] that get a one-hot flag.

        Integers of a `Box` that take only a few values may be categories, such as the objects of a grid world.
        """
        levels = []
        for channel in np.unique(self._channels[self._channels >= 0]):
            columns = np.flatnonzero(self._channels == channel).tolist()
            if 2 < len(values := rows[:, columns].unique().long().tolist()) <= _MAX_CATEGORIES:
                levels += [[column, value] for column in columns for value in values]
        return levels if len(levels) <= _MAX_LEVEL_FLAGS else []

    def of_observers(self, observation: Tensor) -> Tensor:
        """Return the features [batch, observers, features] of `observation` [batch, numbers]."""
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
        """Return each observer's own numbers [batch, observers, columns], with flags in place of the discrete ones."""
        rows = observation.index_select(1, self.source.flatten()).unflatten(1, self.source.shape)
        if self.has_digits:
            rows = ((rows / self.digit.clamp(min=1)).floor() % 2).where(self.digit > 0, rows)
        if self.has_flags:
            rows = (rows == self.level).float().where(self.is_flag, rows)
        return rows * self.exists if self.is_padded else rows

    def views(self, rows: Tensor) -> Views:
        """Return the agents' views, given the observers' `rows` [batch, observers, features]."""
        return Views(rows if self.owner is None else rows[:, self.owner], self.slots.expand(rows.shape[0], -1, -1))

    def leaves(self, observation: Tensor) -> dict[str, Tensor]:
        rows = self.plain(observation)
        return {"observation": rows if rows.shape[1] > 1 else rows[:, 0]}
