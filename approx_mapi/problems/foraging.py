"""Level-based foraging, by the rules of the `lbforaging` package, 2.0.0."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from approx_mapi.core.problem import Entities, Problem, Views
from approx_mapi.core.states import require
from approx_mapi.errors import MapiError
from approx_mapi.problems.foraging_features import Meadow
from approx_mapi.problems.grid import FAR, MOVES, check_size, draw_board, on_grid
from approx_mapi.validation import Discount, Integer, Side, Stages, TeamSize, check_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOAD = len(MOVES)


class ForagingState(NamedTuple):
    agents: Tensor  # [batch, agents, 2]: row and column
    agent_levels: Tensor  # [batch, agents]
    foods: Tensor  # [batch, foods, 2]; meaningless where gone
    food_levels: Tensor  # [batch, foods]; 0 is gone
    total_food: Tensor  # [batch]: the sum of the levels at the start
    stage: Tensor  # [batch]


@dataclass(eq=False)
class Foraging(Problem):
    """Agents load food together. The cost is minus the share of all food that they take."""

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
        self.moves = torch.tensor([*MOVES, (0, 0)], dtype=torch.int32)

    def initial(self, batch: int) -> ForagingState:
        cell = torch.arange(self.height * self.width, dtype=torch.int32)
        cells = torch.stack([cell // self.width, cell % self.width], 1)
        taken = torch.rand(batch, len(cells)).topk(self.agents).indices
        levels = torch.randint(1, self.max_level + 1, (batch, self.agents), dtype=torch.int32)
        # Food lies off the border, under no agent, and more than two steps from other food.
        room = on_grid(cells - 1, self.height - 2, self.width - 2).repeat(batch, 1).scatter(1, taken, False)
        foods, placed = [], []
        for _ in range(self.foods):
            placed.append(room.any(1))
            foods.append(cells[(torch.rand(room.shape) + 2 * room).argmax(1)])
            room &= sum((cells[:, axis] - foods[-1][:, axis, None]).abs() for axis in range(2)) > 2
        heaviest = levels.sort(1).values[:, :3].sum(1, keepdim=True)
        food_levels = ((torch.rand(batch, self.foods) * heaviest).int() + 1) * torch.stack(placed, 1)
        total, stage = food_levels.sum(1).int(), torch.zeros(batch, dtype=torch.int32)
        return ForagingState(cells[taken], levels, torch.stack(foods, 1), food_levels, total, stage)

    def step(self, state: ForagingState, controls: Tensor, noise: Tensor) -> tuple[ForagingState, Tensor]:
        aim = state.agents + self.moves[controls]
        aim = aim.where(self._open(state, aim)[..., None], state.agents)
        cell = self._number(aim)
        alone = (cell[:, :, None] == cell[:, None]).sum(2) == 1
        strength = ((self._distance(state) == 1) * (state.agent_levels * (controls == LOAD))[..., None]).sum(1)
        taken = state.food_levels * (strength >= state.food_levels)
        following = state._replace(
            agents=aim.where(alone[..., None], state.agents),
            food_levels=state.food_levels - taken,
            stage=state.stage + 1,
        )
        return following, -taken.sum(1) / state.total_food.clamp(min=1)

    def terminal(self, state: ForagingState) -> Tensor:
        return state.food_levels.amax(1) == 0

    def allowed(self, state: ForagingState) -> Tensor:
        """The package's valid actions. `step` takes any other as "none"."""
        moves = self._open(state, (state.agents[:, :, None] + self.moves[1:LOAD]).flatten(1, 2))
        load = (self._distance(state) == 1).any(2, keepdim=True)
        return torch.cat([torch.ones_like(load), moves.unflatten(1, (self.agents, LOAD - 1)), load], 2)

    def base_policy(self, state: ForagingState) -> Tensor:
        """Walk to the nearest food and load."""
        distance, food = self._distance(state).min(2)
        goal = state.foods.gather(1, food[..., None].expand(-1, -1, 2))
        left = (state.agents[:, :, None] + self.moves[:LOAD] - goal[:, :, None]).abs().sum(3)
        move = left.masked_fill(~self.allowed(state)[..., :LOAD], 2**40).argmin(2)
        return torch.where(distance == 1, LOAD, move * (distance < FAR))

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
            axes.scatter(cells[:, 1], cells[:, 0], 1.4 * area, colour, marker=marker, linewidths=0)
            for (row, column), level in zip(cells.tolist(), levels.tolist(), strict=True):
                axes.text(
                    column, row, str(level), color="white", size=0.9 * area**0.5, ha="center", va="center_baseline"
                )

    def _number(self, cells: Tensor) -> Tensor:
        return cells[..., 0] * self.width + cells[..., 1]

    def _open(self, state: ForagingState, cells: Tensor) -> Tensor:
        """Which of `cells` [batch, n, 2] are on the grid and free of food."""
        food = self._number(state.foods).where(state.food_levels > 0, -FAR)
        return on_grid(cells, self.height, self.width) & (self._number(cells)[..., None] != food[:, None]).all(2)

    def _distance(self, state: ForagingState) -> Tensor:
        """[batch, agents, foods]; FAR to a food that is gone."""
        down, right = ((state.agents[:, :, None, axis] - state.foods[:, None, :, axis]).abs() for axis in range(2))
        return (down + right).where(state.food_levels[:, None] > 0, FAR)
