"""Guards walk the corridors of a museum. The state holds graph nodes, and omits which rooms matter most."""

from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi import Problem

ROOMS = 18
CORRIDORS = [(room, (room + 1) % 12) for room in range(12)]  # a ring, with a short cut and three wings
CORRIDORS += [(0, 6), (2, 12), (12, 13), (5, 14), (14, 15), (9, 16), (16, 17)]
TREASURES = [3, 13, 17]


class Museum(NamedTuple):
    guards: Tensor  # [batch, guards]: rooms
    unseen: Tensor  # [batch, rooms]: stages since a guard was there
    alarm: Tensor  # [batch, rooms], bool


class Patrol(Problem):
    """Control k goes through a room's k-th door. In a room with fewer than three doors, the spare controls stay put."""

    control_counts = (3, 3, 3)
    noise_size = ROOMS
    discount = 0.95

    def __init__(self) -> None:
        doors = [[a + b - room for a, b in CORRIDORS if room in (a, b)] for room in range(ROOMS)]
        self.doors = torch.tensor([[*others, room, room][:3] for room, others in enumerate(doors)])
        self.worth = torch.ones(ROOMS).index_fill(0, torch.tensor(TREASURES), 5)

    def initial(self, batch: int) -> Museum:
        unseen = torch.randint(10, (batch, ROOMS))
        return Museum(torch.randint(ROOMS, (batch, 3)), unseen, torch.zeros(batch, ROOMS, dtype=torch.bool))

    def step(self, state: Museum, controls: Tensor, noise: Tensor) -> tuple[Museum, Tensor]:
        guards = self.doors[state.guards, controls]
        unseen = (state.unseen + 1).scatter(1, guards, 0)
        alarm = (state.alarm | (noise < 0.01)).scatter(1, guards, False)
        return Museum(guards, unseen, alarm), (self.worth * (0.1 * unseen + 3 * alarm)).sum(1)

    def base_policy(self, state: Museum) -> Tensor:
        """Move each guard to an adjacent room with an alarm, or else to the one unvisited for the longest time."""
        urgency, rooms = state.unseen + 100 * state.alarm, self.doors[state.guards]
        return urgency.gather(1, rooms.flatten(1)).view_as(rooms).argmax(2)
