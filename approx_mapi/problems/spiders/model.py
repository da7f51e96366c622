"""Spiders and flies as an exact model that never builds its transition matrix.

Spiders move deterministically and flies move independently, so the expectation over the flies takes one
small matrix product for each fly. A Q-factor is then a table lookup.
"""

import torch
from torch import Tensor

from approx_mapi.contract.states import State, slices
from approx_mapi.exact.model import Model, Recipe, Transition, recipe_of
from approx_mapi.problems.spiders.problem import Spiders
from approx_mapi.rollout.sweep import QFactors
from approx_mapi.simulation.episodes import chunk_size


class SpidersModel(Model):
    """The exact model. State `f * teams + t` has the flies in their f-th configuration and the spiders in their t-th.

    A configuration's number has one digit for each spider or fly: the index of its free cell, with the last digit
    changing fastest. A fly's digit has one extra value, which means dead.
    """

    def __init__(self, problem: Spiders) -> None:
        self.problem, self.discount = problem, problem.discount
        self.control_counts = tuple(problem.control_counts)
        self.positions = problem.maze.free.nonzero().int()
        self.free = free = len(self.positions)
        number = problem.maze.free.flatten().cumsum(0) - 1
        self.moves = number[problem.maze.moves[problem.maze.free.flatten()]]  # [free, controls]
        self.teams, swarms = free**problem.spiders, (free + 1) ** problem.flies
        self.team_cells = _digits(torch.arange(self.teams), free, problem.spiders)  # [teams, spiders]
        strides = free ** torch.arange(problem.spiders - 1, -1, -1)
        self.team_moves = (self.moves[self.team_cells] * strides[:, None]).transpose(0, 1).flatten(1)
        """[spiders, teams * controls]: each spider's additive term in the number of the next configuration."""
        self.tolls = torch.from_numpy(problem.tolls.exact)[problem.maze.free.flatten()]  # [free, controls]
        self.team_tolls: Tensor | list[Tensor] = (
            self.tolls[self.team_cells].transpose(0, 1).flatten(1) if self.tolls.any() else []
        )
        """[spiders, teams * controls]: each spider's travel cost. It is empty if travel is free."""
        self.least_cost = 1.0
        self.occupied = torch.zeros(free + 1, self.teams, dtype=torch.bool).scatter(0, self.team_cells.T, True)
        self.flight = torch.zeros(free + 1, free + 1, dtype=torch.float64)
        self.flight[:free].scatter_add_(1, self.moves, torch.full(self.moves.shape, 0.2, dtype=torch.float64))
        self.flight[free, free] = 1

        states = torch.arange(swarms * self.teams)
        self.terminal = states >= (swarms - 1) * self.teams
        self.allowed = torch.ones(1, problem.spiders, problem.max_controls, dtype=torch.bool).expand(
            len(states), -1, -1
        )
        parts = slices(len(states), chunk_size(problem))
        self.base = torch.cat([problem.base_policy(self._states(states[part])).long() for part in parts])
        vacant = (~self.occupied).double().index_fill(0, torch.tensor(free), 0)
        start = torch.full((self.teams,), 1 / self.teams, dtype=torch.float64)
        for _ in range(problem.flies):
            start = start[..., None, :] * (vacant / vacant.sum(0))
        self.start = start.flatten()

    def all_states(self) -> State:
        return self._states(torch.arange(len(self)))

    def _states(self, numbers: Tensor) -> State:
        flies = _digits(numbers // self.teams, self.free + 1, self.problem.flies)
        spiders = self.positions[self.team_cells[numbers % self.teams]]
        return type(self.problem.example())(spiders, self.positions[flies % self.free], flies < self.free)

    def q_factors(self, values: Tensor) -> QFactors:
        table = self._after_moving(values)
        return lambda rows, controls: table.index_select(0, self._moved(rows, controls)) + self._travel(rows, controls)

    def under(self, policy: Tensor) -> tuple[Tensor, Transition]:
        rows = torch.arange(len(self))
        moved = torch.cat([self._moved(rows[part], policy[part]) for part in slices(len(self), 2**18)])
        costs = (~self.terminal).double() + self._travel(rows, policy)
        return costs, lambda values: self._expected(values).index_select(0, moved)

    def bellman(self, values: Tensor) -> Tensor:
        return self._minimised(values, choose=False)[0]

    def greedy(self, values: Tensor) -> tuple[Tensor, Tensor]:
        least, choices = self._minimised(values, choose=True)
        # Each spider's choice is indexed by the state in which the earlier spiders have already moved.
        rows, controls = torch.arange(len(self)), []
        for power, choice in reversed(list(enumerate(choices))):
            controls.append(choice[rows].long())
            cell = rows // self.free**power % self.free
            rows += (self.moves[cell, controls[-1]] - cell) * self.free**power
        return torch.stack(controls, 1), least

    def _minimised(self, values: Tensor, choose: bool) -> tuple[Tensor, list[Tensor]]:
        """Minimise over joint controls by nested minimisations over each spider's control, last spider first."""
        table, choices = self._after_moving(values), []
        for power in range(self.problem.spiders):
            table = table.view(-1, self.free, self.free**power)
            least, choice = table.clone(), torch.zeros(table.shape, dtype=torch.uint8)
            for control in range(1, self.moves.shape[1]):
                trial = table[:, self.moves[:, control]].add_(self.tolls[:, control, None])
                if choose:
                    choice.masked_fill_(trial < least, control)
                torch.minimum(least, trial, out=least)
            table = least
            choices.append(choice.flatten())
        return table.flatten(), choices

    def _travel(self, rows: Tensor, controls: Tensor) -> Tensor | int:
        """Return the spiders' total travel cost [n]."""
        if len(self.team_tolls) == 0:
            return 0
        first_move = rows % self.teams * self.moves.shape[1]
        paid = sum(tolls[first_move + controls[:, spider]] for spider, tolls in enumerate(self.team_tolls))
        return ~self.terminal[rows] * paid

    def _moved(self, rows: Tensor, controls: Tensor) -> Tensor:
        """Return the states [n] after the spiders have moved, but before the flies move."""
        team = rows % self.teams
        moved, first_move = rows - team, team * self.moves.shape[1]
        for spider, terms in enumerate(self.team_moves):
            moved += terms.index_select(0, first_move + controls[:, spider])
        return moved

    def _expected(self, values: Tensor) -> Tensor:
        """Return the expectation of `values` over the flies' moves and captures. It is zero if all flies are dead."""
        for fly in range(self.problem.flies):
            values = values.view((self.free + 1) ** fly, self.free + 1, -1, self.teams)
            values = self.flight @ torch.where(self.occupied[:, None], values[:, -1:], values).flatten(2)
        values = values.flatten()
        values[-self.teams :] = 0
        return values

    def _after_moving(self, values: Tensor) -> Tensor:
        """Return the Q-factors without travel costs, indexed by the state after the spiders have moved."""
        table = self._expected(values).mul_(self.discount)
        table[: -self.teams] += 1
        return table


def _digits(numbers: Tensor, base: int, count: int) -> Tensor:
    return numbers[:, None] // base ** torch.arange(count - 1, -1, -1) % base


@recipe_of.register
def _recipe(problem: Spiders) -> Recipe | None:
    """Return the specialised model's recipe, or None for a subclass or under `maximize`, where the rules may differ."""
    if type(problem) is not Spiders or problem.maximize:
        return None
    return Recipe(lambda: SpidersModel(problem), 200 + 32 * problem.spiders)
