"""Machines wear out, and there are too few crews to repair them all: a constraint that couples the agents.

approx-mapi train --problem.name=examples/maintenance.py:Maintenance --minutes=1 --out runs/maintenance

Add `--problem.machines=50 --problem.crews=5` for a large plant.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pydantic import PositiveInt

from approx_mapi import Enumeration, Problem

BROKEN = 4  # wear runs from 0 to this
WEAR_CHANCE = 0.4
MENDING_COST = 1.0


class Plant(NamedTuple):
    wear: torch.Tensor  # [batch, machines]
    output: torch.Tensor  # [batch, machines]: what a machine without wear produces in a stage


@dataclass(eq=False)
class Maintenance(Problem):
    """Control 1 sends a crew, which resets a machine's wear. The cost is the output lost to wear, plus the repairs."""

    machines: PositiveInt = 5
    crews: PositiveInt = 2

    discount = 0.95

    def __post_init__(self):
        self.control_counts = (2,) * self.machines
        self.noise_size = self.machines

    def initial(self, batch):
        output = 2.0 ** torch.linspace(-1, 4, self.machines)
        return Plant(torch.zeros(batch, self.machines, dtype=torch.long), output.repeat(batch, 1))

    def step(self, state, controls, noise):
        cost = state.output * (state.wear / BROKEN) ** 2 + MENDING_COST * controls
        wear = (state.wear * (1 - controls) + (noise < WEAR_CHANCE)).clamp(max=BROKEN)
        return state._replace(wear=wear), cost.sum(1)

    def feasible(self, state, controls):
        return controls.sum(1) <= self.crews

    def base_policy(self, state):
        """Repair the most worn machines first."""
        rank = state.wear.argsort(dim=1, descending=True, stable=True).argsort(1)
        return ((rank < self.crews) & (state.wear > 0)).long()

    def enumeration(self):
        wears = torch.tensor(list(itertools.product([True, False], repeat=self.machines)))
        chances = torch.where(wears, WEAR_CHANCE, 1 - WEAR_CHANCE).double().prod(1)
        return Enumeration(self.initial(1), torch.where(wears, 0.0, WEAR_CHANCE), chances / chances.sum())

    def state_count(self):
        return (BROKEN + 1) ** self.machines
