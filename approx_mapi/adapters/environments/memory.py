"""The memory of an environment's observers."""

import torch
from torch import Tensor

from approx_mapi.adapters.environments.observation_rows import ObservationRows
from approx_mapi.contract.memory import Memory


class ObserverMemory(Memory):
    """A memory in which each observer remembers its own observations and its own agents' controls."""

    def __init__(self, rows: ObservationRows, are_real: bool) -> None:
        super().__init__(len(rows.source), rows.source.shape[1], int(rows.slots.max()) + 1)
        self.rows, self.are_real = rows, are_real
        agents = torch.arange(len(rows.slots), device="cpu")
        owners = agents * self.observers // len(agents) if rows.owner is None else rows.owner.cpu()
        self.places = (owners[:, None] * self.outputs + rows.slots.cpu()).flatten()

    def taken(self, controls: Tensor) -> Tensor:
        """Map `controls` [batch, agents] to [batch, observers, outputs], one-hot encoding discrete ones."""
        if not self.are_real:
            controls = controls[..., None] == torch.arange(self.rows.slots.shape[1], device=controls.device)
        taken = controls.flatten(1).float()
        blank = taken.new_zeros(taken.shape[0], self.observers * self.outputs)
        return blank.scatter(1, self.places.expand_as(taken), taken).unflatten(1, (self.observers, -1))
