"""A flexible job shop: 10 machines, 60 arriving jobs of 2 to 4 operations, set-ups, and weighted tardiness.

approx-mapi train --problem.name=examples/job_shop.py:JobShop --minutes=3 --out runs/job-shop
python examples/job_shop.py  # scores the two rules, and draws them into job_shop.gif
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
    operations: list[tuple[int, float]]  # the remaining operations, as (kind, mean hours)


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
    """Return the expected duration of the job's next operation on `machine`, including any set-up."""
    kind, mean = job.operations[0]
    return mean / machine.speed[kind] + 1.5 * (machine.family != job.family)


def work(job: Job) -> float:
    return sum(mean for _, mean in job.operations)


def speeds(machine: int) -> list[float]:
    """Return a machine's speed for each kind of operation: fast at its own kind, slower at two others, else 0."""
    by_offset = {0: 1.2, 1 + machine // KINDS % 2: 0.8, 4: 0.5}
    return [by_offset.get((kind - machine) % KINDS, 0.0) for kind in range(KINDS)]


def attributes(shop: Shop, job: Job) -> dict[str, float]:
    """Return the attributes that a dispatching rule would use, for a job that the asking machine can do."""
    machine = shop.machines[shop.asking]
    return {
        "weight": job.weight,
        "hours": hours(machine, job),
        "speed": machine.speed[job.operations[0][0]],
        "setup": machine.family != job.family,
        "slack": job.due - shop.now,
        "work": work(job),
    }


class JobShop(approx_mapi.Simulator):
    """A stage is one decision of a free machine, and control k starts the k-th of its `options`."""

    def __init__(self, machines: int = 10, jobs: int = 60) -> None:
        self.machines, self.jobs = machines, jobs

    def initial(self, rng: np.random.Generator) -> Shop:
        shop = Shop([Machine(speeds(machine)) for machine in range(self.machines)], self.jobs)
        for _ in range(2 * self.machines):
            self.arrive(shop, rng)
        self.advance(shop, rng)
        return shop

    def options(self, shop: Shop) -> list[list[dict[str, float]]]:
        return [[attributes(shop, shop.waiting[place]) for place in self.fitting(shop)]]

    def step(self, shop: Shop, controls: list[int], rng: np.random.Generator) -> tuple[Shop, float]:
        return self.start(shop, self.fitting(shop)[controls[0]], rng)

    def terminal(self, shop: Shop) -> bool:
        return not (shop.to_come or shop.waiting or any(machine.job for machine in shop.machines))

    def base_policy(self, shop: Shop) -> list[int]:
        """Start jobs first in, first out."""
        return [0]

    def arrive(self, shop: Shop, rng: np.random.Generator) -> None:
        operations = [(int(rng.random() * KINDS), 1 + 4 * rng.random()) for _ in range(2 + int(rng.random() * 3))]
        due = shop.now + sum(mean for _, mean in operations) * (1.5 + 2.5 * rng.random())
        shop.waiting.append(Job(int(rng.random() * 4), (1, 1, 2, 4)[int(rng.random() * 4)], due, operations))
        shop.to_come -= 1

    def fitting(self, shop: Shop) -> list[int]:
        """Return the queue positions of the jobs that the asking machine can do."""
        speed = shop.machines[shop.asking].speed
        return [place for place, job in enumerate(shop.waiting) if speed[job.operations[0][0]]]

    def advance(self, shop: Shop, rng: np.random.Generator) -> float:
        """Simulate until a free machine has a job to choose, and return the weighted tardiness incurred meanwhile."""
        cost = 0.0
        while not self.terminal(shop):
            for number, machine in enumerate(shop.machines):
                shop.asking = number
                if machine.job is None and self.fitting(shop):
                    return cost
            busy = [machine for machine in shop.machines if machine.job]
            first = min(busy, key=lambda machine: machine.free_at, default=None)
            arrival = shop.now - math.log(1 - rng.random()) / (0.1 * self.machines) if shop.to_come else math.inf
            next_event = min(arrival, first.free_at if first else math.inf)
            jobs = shop.waiting + [machine.job for machine in busy]
            cost += sum(job.weight * max(0, next_event - max(job.due, shop.now)) for job in jobs)
            shop.now = next_event
            if next_event == arrival:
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

    def best_place(self, shop: Shop) -> int:
        """Return the queue position picked by a tuned rule: apparent tardiness cost, with set-ups and machine speed."""
        machine = shop.machines[shop.asking]

        def priority(place: int) -> float:
            job = shop.waiting[place]
            slack, fit = max(0, job.due - shop.now - 1.5 * work(job)), machine.speed[job.operations[0][0]]
            needs_setup = machine.family != job.family
            return math.log(job.weight / hours(machine, job)) - slack / 3 - needs_setup + 4 * math.log(fit)

        return max(self.fitting(shop), key=priority)

    def tuned_rule(self, shop: Shop) -> list[int]:
        return [self.fitting(shop).index(self.best_place(shop))]

    def draw(self, shop: Shop, axes) -> None:
        """Draw each machine's remaining hours, and below them the waiting jobs by slack and work. Colour is family."""
        for row, machine in enumerate(shop.machines):
            left = machine.free_at - shop.now if machine.job else 0
            axes.barh(row + 1, max(left, 0.3), color=f"C{machine.family}" if machine.job else "0.8")
        slack, depth = [job.due - shop.now for job in shop.waiting], [-work(job) * 0.6 - 1 for job in shop.waiting]
        sizes, colours = [15 * job.weight for job in shop.waiting], [f"C{job.family}" for job in shop.waiting]
        axes.scatter(slack, depth, sizes, colours)
        axes.axvline(0, color="0.5", linewidth=0.8)
        for x, y, text in [(-1, 5, "machines"), (-1, -14, "late"), (29, -14, "hours until due")]:
            axes.text(x, y, text, ha="right", fontsize=8)
        axes.set(xlim=(-30, 30), ylim=(-15, self.machines + 1))


if __name__ == "__main__":
    problem = JobShop()
    rules = {"FIFO": problem.base_policy, "tuned": problem.tuned_rule}
    for name, result in approx_mapi.evaluate(problem, rules, episodes=100).items():
        print(f"{name}: {result['cost']:.0f} ± {result['ci95']:.0f}")
    approx_mapi.render(problem, rules, "job_shop.gif", stages=50)
