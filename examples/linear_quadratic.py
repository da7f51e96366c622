"""Four rooms in a row, each with a heater that can also cool: continuous controls, with a closed-form optimum.

approx-mapi train --problem.name=examples/linear_quadratic.py:Rooms --minutes=2 --out runs/rooms
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from approx_mapi import Problem

ROOMS = 4
NEIGHBOURS = np.eye(ROOMS, k=1) + np.eye(ROOMS, k=-1)
A = 0.7 * np.eye(ROOMS) + 0.2 * NEIGHBOURS  # heat spreads
B = np.eye(ROOMS) + 0.3 * NEIGHBOURS  # a heater also warms the adjacent rooms
EFFORT = 0.5
DRAUGHT = 0.5  # the noise is uniform within plus or minus this
BASE_GAIN = 0.1


class Temperatures(NamedTuple):
    error: torch.Tensor  # [batch, rooms]: degrees above the target


class Rooms(Problem):
    """The errors x become Ax + Bu + noise, at a cost of |x|^2 + EFFORT |u|^2."""

    control_ranges = ((-2.0, 2.0),) * ROOMS
    noise_size = ROOMS
    discount = 0.9

    def __init__(self):
        self.a, self.b = torch.tensor(A, dtype=torch.float32), torch.tensor(B, dtype=torch.float32)

    def initial(self, batch):
        return Temperatures(4 * torch.rand(batch, ROOMS) - 2)

    def step(self, state, controls, noise):
        error = state.error @ self.a.T + controls @ self.b.T + DRAUGHT * (2 * noise - 1)
        return Temperatures(error), (state.error**2 + EFFORT * controls**2).sum(1)

    def base_policy(self, state):
        """Apply a weak proportional thermostat in each room."""
        return (-BASE_GAIN * state.error).clamp(-2, 2)


def riccati_cost():
    """Return the optimal expected cost from the start states. The optimal controls stay inside their ranges."""
    root = Rooms.discount**0.5
    cost_to_go = linalg.solve_discrete_are(root * A, root * B, np.eye(ROOMS), EFFORT * np.eye(ROOMS))
    start_variance, noise_variance = 2**2 / 3, DRAUGHT**2 / 3
    return float(np.trace(cost_to_go)) * (start_variance + noise_variance * Rooms.discount / (1 - Rooms.discount))
