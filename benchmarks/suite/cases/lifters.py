"""A trap for agent-by-agent improvement: a beam moves only if two agents lift it, and lifting alone is wasted."""

from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi import Problem


class Yard(NamedTuple):
    sacks: Tensor  # [batch]
    beams: Tensor  # [batch]


class Lifters(Problem):
    """Control 0 rests, 1 carries a sack, and 2 lifts a beam."""

    control_counts, noise_size, discount = (3,) * 3, 2, 0.9

    def initial(self, batch: int) -> Yard:
        return Yard(torch.randint(4, (batch,)), torch.randint(4, (batch,)))

    def step(self, state: Yard, controls: Tensor, noise: Tensor) -> tuple[Yard, Tensor]:
        sacks = (state.sacks - (controls == 1).sum(1)).clamp(min=0) + (noise[:, 0] < 0.8)
        beams = (state.beams - (controls == 2).sum(1) // 2).clamp(min=0) + (noise[:, 1] < 0.5)
        cost = state.sacks + 3.0 * state.beams + 0.4 * (controls > 0).sum(1)
        return Yard(sacks.clamp(max=7), beams.clamp(max=7)), cost

    def base_policy(self, state: Yard) -> Tensor:
        return (torch.arange(3) < state.sacks[:, None]).long()
