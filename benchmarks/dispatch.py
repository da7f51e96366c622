"""Six couriers serve requests on a 12x12 grid, most of them from one district. Runs on torch and on NumPy."""

from typing import Any, NamedTuple

import numpy as np
import torch

from approx_mapi import Problem, Things

SIDE, COURIERS, SLOTS = 12, 6, 10
ARRIVALS, ARRIVAL_CHANCE = 2, 0.5
DISTRICT_SHARE, DISTRICT_CORNER, DISTRICT_SIDE = 0.6, 1, 4


class City(NamedTuple):
    couriers: Any  # [batch, couriers, 2]
    requests: Any  # [batch, slots, 2]
    age: Any  # [batch, slots]
    open: Any  # [batch, slots]


class Dispatch(Problem):
    """Each open request costs 1 a stage. A new request is lost if no slot is free."""

    control_counts, noise_size, discount = (5,) * COURIERS, 4 * ARRIVALS, 0.95

    def __init__(self, library: str = "torch") -> None:
        self.library = library
        self.moves = self.xp.asarray([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])

    @property
    def xp(self) -> Any:
        return {"torch": torch, "numpy": np}[self.library]

    def initial(self, batch: int) -> City:
        couriers, requests = torch.randint(SIDE, (batch, COURIERS + SLOTS, 2)).split([COURIERS, SLOTS], 1)
        fields = couriers, requests, torch.zeros(batch, SLOTS, dtype=torch.long), torch.rand(batch, SLOTS) < 0.4
        return City(*(self.xp.asarray(field.contiguous()) for field in fields))

    def step(self, state: City, controls: Any, noise: Any) -> tuple[City, Any]:
        xp, couriers = self.xp, (state.couriers + self.moves[controls]).clip(0, SIDE - 1)
        here, there = (cells[..., 0] * SIDE + cells[..., 1] for cells in (couriers, state.requests))
        waiting = state.open & (here[:, :, None] != there[:, None]).all(1)
        requests, age = state.requests, (state.age + 1) * waiting
        for first in range(0, self.noise_size, 4):
            comes, is_near, place = noise[:, first, None], noise[:, first + 1, None], noise[:, first + 2 : first + 4]
            place = xp.where(is_near < DISTRICT_SHARE, DISTRICT_CORNER + DISTRICT_SIDE * place, SIDE * place)
            filled = ~waiting & ((~waiting).cumsum(1) == 1) & (comes < ARRIVAL_CHANCE)
            requests = xp.where(filled[..., None], xp.asarray(place, dtype=xp.int64)[:, None], requests)
            waiting = waiting | filled
        return City(couriers, requests, age, waiting), state.open.sum(1)

    def base_policy(self, state: City) -> Any:
        """Head for the nearest open request, moving vertically first."""
        xp = self.xp
        down, right = (state.requests[:, None, :, axis] - state.couriers[:, :, None, axis] for axis in range(2))
        move = xp.where(down != 0, 1 + (down > 0), (3 + (right > 0)) * (right != 0))
        distance = abs(down) + abs(right) + 2 * SIDE * ~state.open[:, None]
        # One integer orders the requests by distance and slot, and encodes the move in its remainder modulo 5.
        return xp.amin((distance * SLOTS + xp.arange(SLOTS)) * 5 + move, 2) % 5 * state.open.any(1)[:, None]


class DescribedDispatch(Dispatch):
    def things(self, state: City) -> dict[str, Things]:
        return {
            "couriers": Things(at=state.couriers, agents=True),
            "requests": Things(at=state.requests, present=state.open, age=state.age),
        }
