"""Machines with set-up times serve a queue of jobs. Written in plain Python, with objects, lists and `random`."""

import random
from dataclasses import dataclass, field

import numpy as np

import approx_mapi

PROCESS = (2, 3, 4)
SETUP = 2
ARRIVAL = (0.35, 0.3, 0.2)


@dataclass
class Job:
    kind: int
    due: int  # stages until it is due


@dataclass
class Machine:
    setup: int = 0
    busy: int = 0


@dataclass
class Shop:
    machines: list[Machine] = field(default_factory=list)
    queue: list[Job] = field(default_factory=list)


class Workshop(approx_mapi.Simulator):
    """Control 0 idles, and k starts the most urgent job of kind k - 1. A late job costs 1 a stage."""

    control_counts = (4,) * 4
    discount = 0.95

    def initial(self, rng: np.random.Generator) -> Shop:
        return Shop(
            [Machine(random.randrange(3)) for _ in range(4)],
            [Job(random.randrange(3), random.randint(3, 10)) for _ in range(random.randint(2, 8))],
        )

    def step(self, shop: Shop, controls: list[int], rng: np.random.Generator) -> tuple[Shop, int]:
        cost = 0
        for machine, control in zip(shop.machines, controls, strict=True):
            jobs = [job for job in shop.queue if job.kind == control - 1]
            if machine.busy == 0 and jobs:
                job = min(jobs, key=lambda job: job.due)
                shop.queue.remove(job)
                machine.busy = PROCESS[job.kind] + SETUP * (machine.setup != job.kind)
                machine.setup = job.kind
                cost += max(0, machine.busy - max(job.due, 0))
            machine.busy = max(0, machine.busy - 1)
        for job in shop.queue:
            job.due -= 1
            cost += job.due < 0
        for kind, chance in enumerate(ARRIVAL):
            if random.random() < chance:
                shop.queue.append(Job(kind, random.randint(3, 10)))
        return shop, cost

    def base_policy(self, shop: Shop) -> list[int]:
        """Start the jobs with the earliest due dates first."""
        jobs = sorted(shop.queue, key=lambda job: job.due)
        return [jobs.pop(0).kind + 1 if machine.busy == 0 and jobs else 0 for machine in shop.machines]
