"""Crews put out a fire that spreads through a forest. The state holds fields over a grid."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from approx_mapi import Problem


class Forest(NamedTuple):
    crews: Tensor  # [batch, crews, 2]
    fire: Tensor  # [batch, size, size], bool
    trees: Tensor  # [batch, size, size], bool


@dataclass
class Wildfire(Problem):
    size: int = 8
    crews: int = 3
    spread: float = 0.05  # the probability that a burning cell ignites an adjacent tree

    discount = 0.95
    moves = torch.tensor([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])

    def __post_init__(self) -> None:
        self.control_counts = (5,) * self.crews
        self.noise_size = self.size**2

    def initial(self, batch: int) -> Forest:
        land = torch.rand(batch, self.size, self.size)
        return Forest(torch.randint(self.size, (batch, self.crews, 2)), land < 0.1, land > 0.3)

    def step(self, state: Forest, controls: Tensor, noise: Tensor) -> tuple[Forest, Tensor]:
        crews = (state.crews + self.moves[controls]).clamp(0, self.size - 1)
        fire = state.fire.flatten(1).scatter(1, crews[..., 0] * self.size + crews[..., 1], False).view_as(state.fire)
        padded = pad(fire.float(), (1, 1, 1, 1))
        beside = padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1] + padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]
        lit = state.trees & (noise.reshape(fire.shape) < self.spread * beside)
        return Forest(crews, fire | lit, state.trees & ~lit), state.fire.sum((1, 2)).float()

    def terminal(self, state: Forest) -> Tensor:
        return ~state.fire.flatten(1).any(1)

    def base_policy(self, state: Forest) -> Tensor:
        """Each crew steps toward the nearest fire."""
        cells = torch.cartesian_prod(*[torch.arange(self.size, device=self.device)] * 2)
        distance = (state.crews[:, :, None] - cells).abs().sum(3)
        goal = cells[distance.masked_fill(~state.fire.flatten(1)[:, None], 999).argmin(2)]
        return (state.crews[:, :, None] + self.moves - goal[:, :, None]).abs().sum(3).argmin(2)
