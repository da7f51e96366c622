"""A plant with slow dynamics: relining a kiln pays back over hundreds of stages."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi import Problem


class Linings(NamedTuple):
    wear: Tensor  # [batch, kilns]


class Kilns(Problem):
    """At each stage a kiln burns fuel equal to its wear. The base policy relines it only when it is worn out."""

    control_counts, noise_size, average = (2,) * 3, 3, True
    chances, price, worn_out = torch.tensor([0.01, 0.025, 0.05]), 500.0, 24

    def initial(self, batch: int) -> Linings:
        return Linings(torch.randint(6, (batch, 3)))

    def step(self, state: Linings, controls: Tensor, noise: Tensor) -> tuple[Linings, Tensor]:
        wear = (state.wear + (noise < self.chances)).clamp(max=self.worn_out) * (1 - controls)
        return Linings(wear), (state.wear + self.price * controls).sum(1)

    def base_policy(self, state: Linings) -> Tensor:
        return (state.wear >= self.worn_out).long()

    def exact_cost(self, limits: Sequence[int]) -> float:
        """Return the average cost of relining at the wear `limits`, by renewal reward. The best are 3, 5 and 7."""
        total = 0.0
        for limit, chance in zip(limits, self.chances.tolist(), strict=True):
            cycle_cost = limit * (limit - 1) / 2 / chance + limit + self.price
            total += cycle_cost / (limit / chance + 1)
        return total
