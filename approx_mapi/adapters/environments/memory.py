"""What each observer remembers of its episode: the last change, and running means of what it saw and did.

These are fixed functions of the past, so they need no other learner, and can be replayed and exported.
"""

import torch
from torch import Tensor

from approx_mapi.adapters.environments.observation_rows import ObservationRows
from approx_mapi.contract.devices import Tables

_RATES = (0.5, 0.15, 0.04)
"""The weight of the latest stage in each running mean."""


class Memory(Tables):
    """A state holds the `recalled` numbers after those of its observation. Between two states lies a `trace`.

    Both are [batch, observers * numbers]. The trace before an episode's first state is all zeros.
    """

    def __init__(self, rows: ObservationRows, are_real: bool) -> None:
        self.rows, self.are_real = rows, are_real
        (self.observers, self.columns), self.outputs = rows.source.shape, int(rows.slots.max()) + 1
        agents = torch.arange(len(rows.slots), device="cpu")
        owners = agents * self.observers // len(agents) if rows.owner is None else rows.owner.cpu()
        self.places = (owners[:, None] * self.outputs + rows.slots.cpu()).flatten()
        self.rates = torch.tensor(_RATES, dtype=torch.float32, device="cpu")[:, None]
        self.size = self.observers * (1 + len(_RATES)) * (self.columns + self.outputs)
        self.trace_size = self.size + self.observers

    def recalled(self, trace: Tensor, observation: Tensor) -> Tensor:
        """What is remembered on meeting `observation` [batch, numbers]."""
        trace, now = trace.unflatten(1, (self.observers, -1)), self.rows.plain(observation)[:, :, None]
        has_past, (seen, done) = trace[..., :1, None] > 0, self._parts(trace[..., 1:])
        seen = seen.where(has_past, now)
        means = seen[:, :, 1:] + self.rates * (now - seen[:, :, 1:])
        return torch.cat([torch.cat([now - seen[:, :, :1], means], 2).flatten(2), done.flatten(2)], 2).flatten(1)

    def trace(self, recalled: Tensor, observation: Tensor, controls: Tensor) -> Tensor:
        """What is left once the agents have taken `controls` [batch, agents]."""
        seen, done = self._parts(recalled.unflatten(1, (self.observers, -1)))
        now, taken = self.rows.plain(observation)[:, :, None], self._by_observer(controls)[:, :, None]
        seen = torch.cat([now, seen[:, :, 1:]], 2)
        done = torch.cat([taken, done[:, :, 1:] + self.rates * (taken - done[:, :, 1:])], 2)
        return torch.cat([torch.ones_like(now[..., 0, :1]), seen.flatten(2), done.flatten(2)], 2).flatten(1)

    def _parts(self, remembered: Tensor) -> tuple[Tensor, Tensor]:
        """Of the observations [batch, observers, 4, columns], and of the controls [batch, observers, 4, outputs]."""
        count = 1 + len(_RATES)
        seen, done = remembered.split([count * self.columns, count * self.outputs], 2)
        return seen.unflatten(2, (count, -1)), done.unflatten(2, (count, -1))

    def _by_observer(self, controls: Tensor) -> Tensor:
        """[batch, observers, outputs]: real controls as they are, and a flag for each whole one."""
        if not self.are_real:
            controls = controls[..., None] == torch.arange(self.rows.slots.shape[1], device=controls.device)
        taken = controls.flatten(1).float()
        blank = taken.new_zeros(taken.shape[0], self.observers * self.outputs)
        return blank.scatter(1, self.places.expand_as(taken), taken).unflatten(1, (self.observers, -1))
