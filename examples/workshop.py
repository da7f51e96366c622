"""Mechanics repair bicycles. The state consists of ordinary Python objects, and the noise comes from `random`.

approx-mapi train --problem.name=examples/workshop.py:Workshop --minutes=2 --out runs/workshop
"""

import random
from dataclasses import dataclass, field
from enum import Enum

import approx_mapi


class Fault(Enum):
    TYRE = 1
    BRAKES = 2
    GEARS = 3


WORK = {Fault.TYRE: 1, Fault.BRAKES: 2, Fault.GEARS: 4}  # the stages that a repair takes with the right tools
ARRIVAL = {Fault.TYRE: 0.4, Fault.BRAKES: 0.3, Fault.GEARS: 0.15}
RETOOLING = 2


@dataclass
class Bicycle:
    fault: Fault
    waited: int = 0


@dataclass
class Mechanic:
    tools: Fault
    busy: int = 0


@dataclass
class Shop:
    mechanics: list[Mechanic]
    yard: list[Bicycle] = field(default_factory=list)


class Workshop(approx_mapi.Simulator):
    """A waiting bicycle costs 1 a stage, and 2 once it has waited for more than five stages."""

    control_counts = (4, 4, 4)  # 0 waits; otherwise, take the oldest bicycle with that fault
    discount = 0.95

    def initial(self, rng):
        return Shop([Mechanic(random.choice(list(Fault))) for _ in self.control_counts])

    def step(self, shop, controls, rng):
        for mechanic, control in zip(shop.mechanics, controls, strict=True):
            bicycle = next((waiting for waiting in shop.yard if waiting.fault.value == control), None)
            if bicycle and not mechanic.busy:
                shop.yard.remove(bicycle)
                mechanic.busy = WORK[bicycle.fault] + RETOOLING * (mechanic.tools != bicycle.fault)
                mechanic.tools = bicycle.fault
            mechanic.busy = max(0, mechanic.busy - 1)
        for bicycle in shop.yard:
            bicycle.waited += 1
        cost = sum(1 + (bicycle.waited > 5) for bicycle in shop.yard)
        shop.yard += [Bicycle(fault) for fault, chance in ARRIVAL.items() if random.random() < chance]
        return shop, cost

    def base_policy(self, shop):
        """Repair bicycles first come, first served."""
        return [shop.yard.pop(0).fault.value if shop.yard and not mechanic.busy else 0 for mechanic in shop.mechanics]
