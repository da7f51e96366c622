"""Drones answer calls. Positions are in metres, a control selects a call, and the state omits the drones' speeds."""

from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi import Problem

SIDE, CALLS = 5000.0, 8


class Sky(NamedTuple):
    drones: Tensor  # [batch, drones, 2]
    calls: Tensor  # [batch, CALLS, 2]
    urgency: Tensor  # [batch, CALLS]: the cost of each stage of waiting
    answered: Tensor  # [batch, CALLS], bool


class Drones(Problem):
    """Control 0 hovers, and control k flies toward call k - 1."""

    control_counts = (CALLS + 1,) * 3
    noise_size = 4 * CALLS
    discount = 0.95
    speeds = torch.tensor([300.0, 500.0, 900.0])

    def initial(self, batch: int) -> Sky:
        drones, calls = SIDE * torch.rand(batch, 3, 2), SIDE * torch.rand(batch, CALLS, 2)
        return Sky(drones, calls, torch.ones(batch, CALLS), torch.rand(batch, CALLS) < 0.5)

    def step(self, state: Sky, controls: Tensor, noise: Tensor) -> tuple[Sky, Tensor]:
        goal = state.calls.gather(1, (controls - 1).clamp(min=0)[..., None].expand(-1, -1, 2))
        offset = (goal - state.drones) * (controls > 0)[..., None]
        drones = state.drones + offset * (self.speeds / offset.norm(dim=2).clamp(min=1)).clamp(max=1)[..., None]
        answered = state.answered | ((drones[:, :, None] - state.calls[:, None]).norm(dim=3) < 100).any(1)
        draws = noise.reshape(-1, CALLS, 4)
        new = answered & (draws[..., 0] < 0.12)
        calls = torch.where(new[..., None], SIDE * draws[..., 1:3], state.calls)
        urgency = torch.where(new, 1 + 4.0 * (draws[..., 3] < 0.25), state.urgency)
        return Sky(drones, calls, urgency, answered & ~new), (state.urgency * ~state.answered).sum(1)

    def allowed(self, state: Sky) -> Tensor:
        hover = torch.ones_like(state.answered[:, :1])
        return torch.cat([hover, ~state.answered], 1)[:, None].expand(-1, 3, -1)

    def base_policy(self, state: Sky) -> Tensor:
        """Each drone flies toward the nearest open call."""
        distance = (state.drones[:, :, None] - state.calls[:, None]).norm(dim=3)
        nearest = distance.masked_fill(state.answered[:, None], 10 * SIDE).argmin(2)
        return (nearest + 1) * ~state.answered.all(1, keepdim=True)
