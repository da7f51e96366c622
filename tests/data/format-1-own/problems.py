"""Users' problems with default features, as they were written for the release that made the runs beside this file."""

from typing import NamedTuple

import torch

import approx_mapi


class Stock(NamedTuple):
    units: torch.Tensor


class Shelves(approx_mapi.Problem):
    control_counts = (3, 4)
    noise_size = 2
    discount = 0.8

    def initial(self, batch):
        return Stock(torch.randint(6, (batch, 2)))

    def step(self, state, controls, noise):
        left = state.units + controls - (noise * 3).long()
        cost = 2.0 * (controls.sum(1) > 0) + 0.2 * left.clamp(min=0).sum(1) - 6 * left.clamp(max=0).sum(1)
        return Stock(left.clamp(0, 6)), cost

    def base_policy(self, state):
        return (1 - state.units).clamp(min=0)


class Queues(approx_mapi.Simulator):
    control_counts = (3, 3)
    discount = 0.7
    workers = 1

    def initial(self, rng):
        return rng.integers(4, size=3)

    def step(self, state, controls, rng):
        for queue in controls:
            state[queue] = max(state[queue] - 1, 0)
        return (state + (rng.random(3) < 0.5)).clip(max=9), state.sum()

    def base_policy(self, state):
        return [0, 0]
