"""A flexible job shop: 10 machines, 60 arriving jobs of 2 to 4 operations, set-ups, and weighted tardiness.

A stage is one decision of a free machine.
"""

import math
from dataclasses import dataclass, field

import numpy as np

import approx_mapi

KINDS = 5


@dataclass
class Job:
    family: int
    weight: float
    due: float
    operations: list[tuple[int, float]]  # those that remain, as (kind, mean hours)


@dataclass
class Machine:
    speed: list[float]  # for each kind of operation; 0 where the machine cannot do it
    family: int = 0
    job: Job | None = None
    free_at: float = 0.0


@dataclass
class Shop:
    machines: list[Machine]
    to_come: int
    now: float = 0.0
    waiting: list[Job] = field(default_factory=list)
    asking: int = 0  # the free machine that must choose


def hours(machine: Machine, job: Job) -> float:
    kind, mean = job.operations[0]
    return mean / machine.speed[kind] + 1.5 * (machine.family != job.family)


def work(job: Job) -> float:
    return sum(mean for _, mean in job.operations)


def speeds(machine: int) -> list[float]:
    """A machine is fast at its own kind of operation, and slower at two others."""
    by_offset = {0: 1.2, 1 + machine // KINDS % 2: 0.8, 4: 0.5}
    return [by_offset.get((kind - machine) % KINDS, 0.0) for kind in range(KINDS)]


def attributes(shop: Shop, job: Job) -> dict[str, float]:
    """What a dispatching rule would ask about a job that the asking machine can do."""
    machine = shop.machines[shop.asking]
    return {
        "weight": job.weight,
        "hours": hours(machine, job),
        "speed": machine.speed[job.operations[0][0]],
        "setup": machine.family != job.family,
        "slack": job.due - shop.now,
        "work": work(job),
    }


class Floor(approx_mapi.Simulator):
    """The rules. The two classes below say what a control is."""

    most: int | None = None

    def __init__(self, machines: int = 10, jobs: int = 60) -> None:
        self.machines, self.jobs = machines, jobs

    def initial(self, rng: np.random.Generator) -> Shop:
        shop = Shop([Machine(speeds(machine)) for machine in range(self.machines)], self.jobs)
        for _ in range(2 * self.machines):
            self.arrive(shop, rng)
        self.advance(shop, rng)
        return shop

    def arrive(self, shop: Shop, rng: np.random.Generator) -> None:
        operations = [(int(rng.random() * KINDS), 1 + 4 * rng.random()) for _ in range(2 + int(rng.random() * 3))]
        due = shop.now + sum(mean for _, mean in operations) * (1.5 + 2.5 * rng.random())
        shop.waiting.append(Job(int(rng.random() * 4), (1, 1, 2, 4)[int(rng.random() * 4)], due, operations))
        shop.to_come -= 1

    def fitting(self, shop: Shop) -> list[int]:
        """The places in the queue of the jobs that the asking machine can do."""
        speed = shop.machines[shop.asking].speed
        return [place for place, job in enumerate(shop.waiting[: self.most]) if speed[job.operations[0][0]]]

    def advance(self, shop: Shop, rng: np.random.Generator) -> float:
        """Run until a free machine has a choice, and return the tardiness on the way."""
        cost = 0.0
        while not self.terminal(shop):
            for number, machine in enumerate(shop.machines):
                shop.asking = number
                if machine.job is None and self.fitting(shop):
                    return cost
            busy = [machine for machine in shop.machines if machine.job]
            first = min(busy, key=lambda machine: machine.free_at, default=None)
            arrival = shop.now - math.log(1 - rng.random()) / (0.1 * self.machines) if shop.to_come else math.inf
            then = min(arrival, first.free_at if first else math.inf)
            jobs = shop.waiting + [machine.job for machine in busy]
            cost += sum(job.weight * max(0, then - max(job.due, shop.now)) for job in jobs)
            shop.now = then
            if then == arrival:
                self.arrive(shop, rng)
            else:
                job, first.job = first.job, None
                if len(job.operations) > 1:
                    shop.waiting.append(Job(job.family, job.weight, job.due, job.operations[1:]))
        return cost

    def start(self, shop: Shop, place: int, rng: np.random.Generator) -> tuple[Shop, float]:
        machine, job = shop.machines[shop.asking], shop.waiting.pop(place)
        machine.free_at = shop.now + hours(machine, job) * (0.8 + 0.4 * rng.random())
        machine.job, machine.family = job, job.family
        return shop, self.advance(shop, rng)

    def terminal(self, shop: Shop) -> bool:
        return not (shop.to_come or shop.waiting or any(machine.job for machine in shop.machines))

    def best_place(self, shop: Shop) -> int:
        """A practitioner's rule, tuned on this shop: apparent tardiness cost, with set-ups and the machine's fit."""
        machine = shop.machines[shop.asking]

        def priority(place: int) -> float:
            job = shop.waiting[place]
            slack, fit = max(0, job.due - shop.now - 1.5 * work(job)), machine.speed[job.operations[0][0]]
            needs_setup = machine.family != job.family
            return math.log(job.weight / hours(machine, job)) - slack / 3 - needs_setup + 4 * math.log(fit)

        return max(self.fitting(shop), key=priority)


class JobShop(Floor):
    """Control k starts `waiting[k]`, under an invented cap."""

    most, control_counts = 48, (48,)

    def step(self, shop: Shop, controls: list[int], rng: np.random.Generator) -> tuple[Shop, float]:
        return self.start(shop, controls[0], rng)

    def allowed(self, shop: Shop) -> list[list[bool]]:
        fitting = self.fitting(shop) or [0]
        return [[place in fitting for place in range(self.most)]]

    def base_policy(self, shop: Shop) -> list[int]:
        """First in, first out."""
        return self.fitting(shop)[:1] or [0]

    def controls_for(self, shop: Shop, place: int) -> list[int]:
        return [place]


class ListedJobShop(Floor):
    """Control k starts the k-th of the `options`."""

    def options(self, shop: Shop) -> list[list[dict[str, float]]]:
        return [[attributes(shop, shop.waiting[place]) for place in self.fitting(shop)]]

    def step(self, shop: Shop, controls: list[int], rng: np.random.Generator) -> tuple[Shop, float]:
        return self.start(shop, self.fitting(shop)[controls[0]], rng)

    def base_policy(self, shop: Shop) -> list[int]:
        """First in, first out."""
        return [0]

    def controls_for(self, shop: Shop, place: int) -> list[int]:
        return [self.fitting(shop).index(place)]
