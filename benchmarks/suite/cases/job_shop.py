"""The job shop from examples/job_shop.py, with two ways to define its controls."""

import numpy as np

import approx_mapi
from examples import job_shop
from examples.job_shop import Shop


class ListedJobShop(job_shop.JobShop):
    """Control k starts the k-th of the `options`."""

    draw = approx_mapi.Simulator.draw  # so that a run spends no time on rendering

    def controls_for(self, shop: Shop, place: int) -> list[int]:
        return [self.fitting(shop).index(place)]


class JobShop(ListedJobShop):
    """Control k starts `waiting[k]`, up to an arbitrary cap. `options` is ignored because `control_counts` is set."""

    most, control_counts = 48, (48,)

    def fitting(self, shop: Shop) -> list[int]:
        return [place for place in super().fitting(shop) if place < self.most]

    def step(self, shop: Shop, controls: list[int], rng: np.random.Generator) -> tuple[Shop, float]:
        return self.start(shop, controls[0], rng)

    def allowed(self, shop: Shop) -> list[list[bool]]:
        fitting = self.fitting(shop) or [0]
        return [[place in fitting for place in range(self.most)]]

    def base_policy(self, shop: Shop) -> list[int]:
        """Start jobs first in, first out."""
        return self.fitting(shop)[:1] or [0]

    def controls_for(self, shop: Shop, place: int) -> list[int]:
        return [place]
