"""Level-based foraging, following the rules of the `lbforaging` package, version 2.0.0."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from approx_mapi.config.validation import Discount, Integer, Side, Stages, TeamSize, check_fields
from approx_mapi.contract.problem import Entities, Problem, Views
from approx_mapi.contract.states import require
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.space import FAR, lookup, pick
from approx_mapi.problems.foraging.features import Meadow
from approx_mapi.problems.grid import MOVES, batch_first, batch_last, check_size, draw_board, nearest, on_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOAD = len(MOVES)


class ForagingState(NamedTuple):
    agents: Tensor  # [batch, agents, 2]: row and column
    agent_levels: Tensor  # [batch, agents]
    foods: Tensor  # [batch, foods, 2]; meaningless for collected food
    food_levels: Tensor  # [batch, foods]; 0 for collected food
    total_food: Tensor  # [batch]: the sum of the levels at the start
    stage: Tensor  # [batch]


@dataclass(eq=False)
class Foraging(Problem):
    """Agents load food together. The cost is minus the fraction of all food that they collect."""

    height: Annotated[Side, Field(ge=3)] = 15
    width: Annotated[Side, Field(ge=3)] = 15
    agents: TeamSize = 3
    foods: TeamSize = 5
    max_level: Annotated[Integer, Field(ge=1, le=1000)] = 2
    horizon: Stages = 50
    discount: Discount = 1.0

    def __post_init__(self) -> None:
        check_fields(self)
        check_size(self.height, self.width)
        if self.agents >= (inner := (self.height - 2) * (self.width - 2)):
            raise MapiError(f"problem.agents: {self.agents} agents can leave food none of the {inner} inner cells")
        self.control_counts = (LOAD + 1,) * self.agents
        self.moves = torch.tensor([*MOVES, (0, 0)], dtype=torch.int32).T.contiguous()

    def initial(self, batch: int) -> ForagingState:
        cell = torch.arange(self.height * self.width, dtype=torch.int32)
        cells = torch.stack([cell // self.width, cell % self.width], 1)
        taken = torch.rand(batch, len(cells)).topk(self.agents).indices
        levels = torch.randint(1, self.max_level + 1, (batch, self.agents), dtype=torch.int32)
        # Food is placed away from the border, not under an agent, and more than two steps from other food.
        room = on_grid(cells - 1, self.height - 2, self.width - 2).repeat(batch, 1).scatter(1, taken, False)
        foods, placed = [], []
        for _ in range(self.foods):
            placed.append(room.any(1))
            foods.append(cells[(torch.rand(room.shape) + 2 * room).argmax(1)])
            room &= sum((cells[:, axis] - foods[-1][:, axis, None]).abs() for axis in range(2)) > 2
        heaviest = levels.sort(1).values[:, :3].sum(1, keepdim=True)
        food_levels = ((torch.rand(batch, self.foods) * heaviest).int() + 1) * torch.stack(placed, 1)
        total, stage = food_levels.sum(1).int(), torch.zeros(batch, dtype=torch.int32)
        state = ForagingState(cells[taken], levels, torch.stack(foods, 1), food_levels, total, stage)
        return ForagingState(*(batch_first(batch_last(field)) for field in state))

    def step(self, state: ForagingState, controls: Tensor, noise: Tensor) -> tuple[ForagingState, Tensor]:
        agents, levels, weights = (batch_last(field) for field in (state.agents, state.agent_levels, state.food_levels))
        controls = batch_last(controls).int()
        move = torch.stack([lookup(axis, controls) for axis in self.moves])
        move = move * self._open(state, agents + move)
        cell = self._number(agents + move)
        others_there = (1 - (cell[:, None] - cell).abs().clamp(max=1)).sum(0, dtype=torch.int32) - 1
        strength = (self._beside(state) * (levels * (controls // LOAD))).sum(1, dtype=torch.int32)
        taken = weights * (strength >= weights)
        following = state._replace(
            agents=batch_first(agents + move * (1 - others_there.clamp(max=1))),
            food_levels=batch_first(weights - taken),
            stage=state.stage + 1,
        )
        return following, -taken.sum(0) / state.total_food.clamp(min=1)

    def terminal(self, state: ForagingState) -> Tensor:
        return batch_last(state.food_levels).amax(0) == 0

    def allowed(self, state: ForagingState) -> Tensor:
        """Return the mask of actions that `lbforaging` considers valid. `step` treats any other action as "none"."""
        aims = batch_last(state.agents)[:, None] + self.moves[:, 1:LOAD, None, None]
        moves = self._open(state, aims.flatten(1, 2)).unflatten(0, (LOAD - 1, self.agents))
        load = self._beside(state).amax(0, keepdim=True)
        return batch_first(torch.cat([torch.ones_like(load), moves, load]).bool())

    def base_policy(self, state: ForagingState) -> Tensor:
        """Walk to the nearest food and load."""
        distance, food = nearest(self._distance(state), 1)
        ahead = pick(batch_last(state.foods), food) - batch_last(state.agents)[:, None]
        left = batch_first((ahead - self.moves[:, :LOAD, None, None]).abs().sum(0))
        move = left.masked_fill(~self.allowed(state)[..., :LOAD], 2**40).argmin(2)
        return torch.where(distance[0].T == 1, LOAD, move * (distance[0].T < FAR))

    def things(self, state: ForagingState) -> dict[str, Things]:
        return {
            "agents": Things(at=state.agents, agents=True, level=state.agent_levels),
            "foods": Things(at=state.foods, present=state.food_levels > 0, level=state.food_levels),
            "team": Things(total_food=state.total_food),
        }

    def features(self, state: ForagingState) -> Views:
        return Meadow(*state, self.horizon).agent_views(LOAD + 1)

    def value_features(self, state: ForagingState) -> Entities:
        return Entities(Meadow(*state, self.horizon).food_rows(), state.food_levels > 0)

    def state_count(self) -> int:
        cells = self.height * self.width
        return self.horizon * (cells * self.max_level) ** self.agents * (cells * self.max_level + 1) ** self.foods

    def validate(self, state: ForagingState) -> None:
        complaint = f"has a cell off the {self.height}x{self.width} grid"
        require("agents", on_grid(state.agents, self.height, self.width), complaint)
        require("foods", on_grid(state.foods, self.height, self.width) | (state.food_levels == 0), complaint)
        require("agent_levels", state.agent_levels > 0, "has a level below 1")
        require("food_levels", state.food_levels >= 0, "has a negative level")
        require("total_food", state.total_food >= state.food_levels.sum(1), "is less than the food that is left")
        require("stage", (state.stage >= 0) & (state.stage <= self.horizon), f"is outside 0 to {self.horizon}")

    def draw(self, state: ForagingState, axes: "Axes") -> None:
        area = draw_board(axes, torch.zeros(self.height, self.width))
        left = state.food_levels > 0
        for cells, levels, colour, marker in (
            (state.foods[left], state.food_levels[left], "tab:red", "o"),
            (state.agents, state.agent_levels, "tab:blue", "s"),
        ):
            axes.scatter(cells[:, 1].numpy(), cells[:, 0].numpy(), 1.4 * area, colour, marker=marker, linewidths=0)
            for (row, column), level in zip(cells.tolist(), levels.tolist(), strict=True):
                axes.text(
                    column, row, str(level), color="white", size=0.9 * area**0.5, ha="center", va="center_baseline"
                )

    def _number(self, cells: Tensor) -> Tensor:
        return cells[0] * self.width + cells[1]

    def _open(self, state: ForagingState, cells: Tensor) -> Tensor:
        """Return [n, batch]: 1 where `cells` [2, n, batch] are on the grid and free of food, else 0."""
        food = self._number(batch_last(state.foods)).where(batch_last(state.food_levels) > 0, -FAR)
        clear = (self._number(cells) - food[:, None]).abs().amin(0)
        return torch.stack([clear, *(cells + 1), self.height - cells[0], self.width - cells[1]]).amin(0).clamp(0, 1)

    def _distance(self, state: ForagingState) -> Tensor:
        """Return the Manhattan distances [foods, agents, batch]. The distance to a collected food is FAR."""
        left = batch_last(state.food_levels).clamp(max=1)[:, None]
        down, right = (batch_last(state.foods)[:, :, None] - batch_last(state.agents)[:, None]).abs()
        return (down + right) * left + FAR * (1 - left)

    def _beside(self, state: ForagingState) -> Tensor:
        """Return [foods, agents, batch]: 1 where an agent is next to a food and so can load it, else 0."""
        return 1 - (self._distance(state) - 1).abs().clamp(max=1)
