"""The rules of DynaPlex's bin-packing tutorial: a bin that reaches 100 is shipped, and its excess is the cost."""

import random
from typing import Any

import numpy as np

import approx_mapi

CAPACITY = 100


def next_item() -> int:
    return random.choices((10, 20, 30, 40, 50), (0.2, 0.3, 0.25, 0.15, 0.1))[0]


class Bins(approx_mapi.Simulator):
    control_counts, average = (3,), True

    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        return {"bins": [0, 0, 0], "item": next_item()}

    def step(self, state: dict[str, Any], controls: list[int], rng: np.random.Generator) -> tuple[dict[str, Any], int]:
        bins, chosen, cost = state["bins"], controls[0], 0
        bins[chosen] += state["item"]
        if bins[chosen] >= CAPACITY:
            cost, bins[chosen] = bins[chosen] - CAPACITY, 0
        state["item"] = next_item()
        return state, cost

    def base_policy(self, state: dict[str, Any]) -> list[int]:
        """Choose the emptiest bin."""
        return [state["bins"].index(min(state["bins"]))]
