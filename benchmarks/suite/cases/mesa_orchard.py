"""Pickers in an orchard. The state is a Mesa model, which takes far longer to copy than to step."""

import mesa
import numpy as np

import approx_mapi

MOVES = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
SIDE = 8


class Picker(mesa.Agent):
    def walk(self, move: tuple[int, int]) -> None:
        x, y = self.pos[0] + move[0], self.pos[1] + move[1]
        if not self.model.grid.out_of_bounds((x, y)):
            self.model.grid.move_agent(self, (x, y))
        for fruit in self.model.grid.get_cell_list_contents([self.pos]):
            if isinstance(fruit, Fruit):
                self.model.grid.remove_agent(fruit)
                fruit.remove()


class Fruit(mesa.Agent):
    """A fruit that stays on its cell until a picker collects it."""


class Orchard(mesa.Model):
    def __init__(self, seed: int | None = None) -> None:
        super().__init__(seed=seed)
        self.grid = mesa.space.MultiGrid(SIDE, SIDE, torus=False)
        self.pickers = [self.placed(Picker(self)) for _ in range(3)]
        for _ in range(4):
            self.placed(Fruit(self))

    def placed(self, agent: mesa.Agent) -> mesa.Agent:
        self.grid.place_agent(agent, (self.random.randrange(SIDE), self.random.randrange(SIDE)))
        return agent

    def fruits(self) -> list[Fruit]:
        return [agent for agent in self.agents if isinstance(agent, Fruit)]


class Picking(approx_mapi.Simulator):
    """The cost is the number of fruits on the ground."""

    control_counts = (5,) * 3
    discount = 0.9

    def initial(self, rng: np.random.Generator) -> Orchard:
        return Orchard(seed=int(rng.integers(2**31)))

    def step(self, orchard: Orchard, controls: list[int], rng: np.random.Generator) -> tuple[Orchard, int]:
        for picker, control in zip(orchard.pickers, controls, strict=True):
            picker.walk(MOVES[control])
        if orchard.random.random() < 0.7:
            orchard.placed(Fruit(orchard))
        return orchard, len(orchard.fruits())

    def base_policy(self, orchard: Orchard) -> list[int]:
        """Each picker heads for its nearest fruit."""
        controls = []
        for picker in orchard.pickers:
            offsets = [(fruit.pos[0] - picker.pos[0], fruit.pos[1] - picker.pos[1]) for fruit in orchard.fruits()]
            dx, dy = min(offsets, key=lambda offset: abs(offset[0]) + abs(offset[1]), default=(0, 0))
            controls.append(1 if dx < 0 else 2 if dx > 0 else 3 if dy < 0 else 4 if dy > 0 else 0)
        return controls
