"""Inventory with lost sales and a lead time (Zipkin, Operations Research 56(5), 2008).

approx-mapi train --problem.name=examples/lost_sales.py:LostSales --minutes=1 --out runs/lost-sales
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from scipy import stats

from approx_mapi import Problem

MEAN_DEMAND = 5
BEST_LEVELS = {  # by demand, penalty and lead time; found by simulating the levels
    ("poisson", 9, 4): 28,
    ("poisson", 39, 4): 33,
    ("geometric", 9, 4): 30,
    ("geometric", 39, 4): 45,
    ("poisson", 9, 10): 56,
    ("poisson", 39, 10): 64,
    ("geometric", 9, 10): 52,
    ("geometric", 39, 10): 76,
}


class Inventory(NamedTuple):
    stock: torch.Tensor  # [batch]
    orders: torch.Tensor  # [batch, lead_time - 1]: outstanding orders, the next to arrive first


@dataclass(eq=False)
class LostSales(Problem):
    """Order, then meet the demand from stock. A unit left over costs 1, and a unit of lost demand costs `penalty`."""

    lead_time: PositiveInt = 4
    penalty: PositiveFloat = 9
    demand: Literal["poisson", "geometric"] = "poisson"
    level: NonNegativeInt | None = None  # the base policy's order-up-to level; by default the best known

    average = True
    noise_size = 1

    def __post_init__(self):
        # An optimal policy never exceeds these bounds on the order and on the inventory position.
        fractile = self.penalty / (self.penalty + 1)
        self.largest_order = int(self.demand_over(1).ppf(fractile))
        self.largest_position = int(self.demand_over(self.lead_time + 1).ppf(fractile))
        self.control_counts = (self.largest_order + 1,)
        self.demand_cdf = torch.tensor(self.demand_over(1).cdf(range(100)), dtype=torch.float32)
        best = BEST_LEVELS.get((self.demand, self.penalty, self.lead_time), self.largest_position)
        self.base_level = min(best if self.level is None else self.level, self.largest_position)

    def demand_over(self, stages):
        if self.demand == "poisson":
            return stats.poisson(MEAN_DEMAND * stages)
        return stats.nbinom(stages, 1 / (MEAN_DEMAND + 1))

    def position(self, state):
        """Return the inventory position: the units in stock and on order."""
        return state.stock + state.orders.sum(1)

    def initial(self, batch):
        empty = torch.zeros(batch, self.lead_time, dtype=torch.long)
        return Inventory(empty[:, 0], empty[:, 1:])

    def step(self, state, controls, noise):
        demand = torch.bucketize(noise[:, 0].contiguous(), self.demand_cdf, right=True)
        sold = torch.minimum(state.stock, demand)
        left, lost = state.stock - sold, demand - sold
        orders = torch.cat([state.orders, controls], 1)
        return Inventory(left + orders[:, 0], orders[:, 1:]), left + self.penalty * lost.float()

    def allowed(self, state):
        room = (self.largest_position - self.position(state)).clamp(min=0)
        return torch.arange(self.largest_order + 1, device=self.device) <= room[:, None, None]

    def base_policy(self, state):
        return (self.base_level - self.position(state)).clamp(0, self.largest_order)[:, None]
