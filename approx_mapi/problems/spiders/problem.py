"""Spiders and flies: the paper's Example 2.1, with walls and any number of flies."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.config.validation import Discount, Integer, Side, TeamSize, check_fields
from approx_mapi.contract.problem import Entities, Problem, Views
from approx_mapi.contract.states import require
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.space import FAR, lookup
from approx_mapi.problems.fields import Cost
from approx_mapi.problems.grid import MOVES, batch_first, batch_last, draw_board, on_grid
from approx_mapi.problems.spiders.features import Board
from approx_mapi.problems.spiders.maze import CONTROL_BITS, DISTANCE_SHIFT, Maze
from approx_mapi.problems.spiders.tolls import Tolls

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SpidersState(NamedTuple):
    spiders: Tensor  # [batch, spiders, 2]: row and column
    flies: Tensor  # [batch, flies, 2]; meaningless for dead flies
    alive: Tensor  # [batch, flies]


@dataclass(eq=False)
class Spiders(Problem):
    """Spiders catch randomly moving flies. Each stage costs 1 until the last fly is caught.

    A spider that changes its cell also pays `travel_cost`, or the cost that `terrain` gives the cell it enters.
    """

    height: Side = 10
    width: Side = 10
    spiders: TeamSize = 4
    flies: TeamSize = 2
    walls: list[tuple[Integer, Integer]] = field(default_factory=list)
    discount: Discount = 1.0
    travel_cost: Cost = 0.0
    terrain: list[tuple[Integer, Integer, Cost]] = field(default_factory=list)

    nominal_noise = 0.0  # the fly stays

    def __post_init__(self) -> None:
        check_fields(self)
        self.maze = Maze(self.height, self.width, self.walls)
        self.tolls = Tolls(self.maze, self.travel_cost, self.terrain)
        self.control_counts = (len(MOVES),) * self.spiders
        self.noise_size = self.flies
        if self.spiders >= (free := int(self.maze.free.sum())):
            raise MapiError(f"problem.spiders: {self.spiders} spiders can leave a fly none of the {free} free cells")

    def initial(self, batch: int) -> SpidersState:
        free = self.maze.free.nonzero().T.int()
        spiders = torch.randint(free.shape[1], (self.spiders, batch), dtype=torch.int32)
        flies = torch.randint(free.shape[1], (self.flies, batch), dtype=torch.int32)
        redraw = (flies[:, None] == spiders).any(1).any(0).nonzero()[:, 0]
        while len(redraw):
            clash = (flies[:, None, redraw] == spiders[:, redraw]).any(1)
            flies[:, redraw] = torch.randint_like(flies[:, redraw], free.shape[1]).where(clash, flies[:, redraw])
            redraw = redraw[clash.any(0)]
        places = (torch.stack([lookup(axis, chosen) for axis in free]) for chosen in (spiders, flies))
        return SpidersState(*map(batch_first, (*places, torch.ones(self.flies, batch, dtype=torch.bool))))

    def step(self, state: SpidersState, controls: Tensor, noise: Tensor) -> tuple[SpidersState, Tensor]:
        spiders, flies, alive = self._cells(state)
        moves, cost = batch_last(controls).int(), alive.amax(0).float()
        if self.travel_cost or self.terrain:
            cost = cost * (1 + self.tolls.paid(spiders, moves))
        spiders = self.maze.move(spiders, moves)
        flies = self.maze.move(flies, (batch_last(noise) * len(MOVES)).int())
        escaped = self._escaped(flies, spiders)
        places = (torch.stack([landing >> 16, landing & 0xFFFF]) for landing in (spiders, flies))
        return SpidersState(*map(batch_first, (*places, (alive & escaped).bool()))), cost

    def terminal(self, state: SpidersState) -> Tensor:
        return ~batch_last(state.alive).int().amax(0).bool()

    def base_policy(self, state: SpidersState) -> Tensor:
        """Each spider takes a shortest path to the nearest live fly."""
        spiders, flies, alive = self._cells(state)
        index = torch.arange(self.flies, dtype=torch.int32, device=self.device)[:, None]
        # One integer orders the flies (live ones first, then by distance and index), with the control in its low bits.
        handicap = ((1 - alive) * FAR << DISTANCE_SHIFT) + (index << CONTROL_BITS)
        best = (self.maze.route(flies, spiders) + handicap[:, None]).amin(0)
        return batch_first(best & (2**CONTROL_BITS - 1))

    def things(self, state: SpidersState) -> dict[str, Things]:
        spiders, flies = map(self._terrain_at, self._cells(state)[:2]) if self.terrain else ({}, {})
        return {
            "spiders": Things(at=state.spiders, agents=True, **spiders),
            "flies": Things(at=state.flies, present=state.alive, **flies),
        }

    def features(self, state: SpidersState) -> Views:
        return self._board(state).spider_views()

    def value_features(self, state: SpidersState) -> Entities:
        return Entities(self._board(state).fly_rows(), state.alive)

    def agent_order(self, state: SpidersState) -> Tensor:
        """Order the spiders so that those nearest to a fly choose first."""
        return batch_first(self._board(state).prey(1)[0][0]).argsort(dim=1, stable=True)

    def state_count(self) -> int:
        free = int(self.maze.free.sum())
        return free**self.spiders * (free + 1) ** self.flies

    def validate(self, state: SpidersState) -> None:
        for name, cells in (("spiders", state.spiders), ("flies", state.flies)):
            ignored = ~state.alive if name == "flies" else torch.zeros_like(cells[..., 0], dtype=torch.bool)
            inside = on_grid(cells, self.height, self.width)
            require(name, inside | ignored, f"has a cell off the {self.height}x{self.width} grid")
            cells = cells * inside[..., None]
            require(name, self.maze.free[cells[..., 0], cells[..., 1]] | ignored, "has a cell in a wall")

    def draw(self, state: SpidersState, axes: "Axes") -> None:
        area = draw_board(axes, ~self.maze.free)
        if self.terrain:
            axes.imshow(self.tolls.entry.where(self.maze.free, torch.nan).numpy(), cmap="YlOrBr", alpha=0.45)
        spiders, flies = state.spiders.numpy(), state.flies[state.alive].numpy()
        axes.scatter(spiders[:, 1], spiders[:, 0], area, "tab:blue", alpha=0.8, linewidths=0)
        axes.scatter(flies[:, 1], flies[:, 0], area, "tab:red", marker="*", linewidths=0)

    def _escaped(self, flies: Tensor, spiders: Tensor) -> Tensor:
        """Return 1 where a fly [flies, batch] lands in a cell without a spider [spiders, batch], else 0."""
        if self.flies * self.spiders < 8 * self.maze.cells:
            return (flies ^ spiders[:, None]).amin(0).clamp(max=1)
        flies, spiders = ((landing >> 16).long() * self.width + (landing & 0xFFFF) for landing in (flies.T, spiders.T))
        empty = flies.new_ones(flies.shape[0], self.maze.cells, dtype=torch.uint8)
        return empty.scatter_(1, spiders, 0).gather(1, flies).T.int()

    def _terrain_at(self, cells: Tensor) -> dict[str, Any]:
        return {"tolls": batch_first(torch.stack([side for step in self.tolls.around(cells) for side in step]))}

    def _cells(self, state: SpidersState) -> tuple[Tensor, Tensor, Tensor]:
        """Return the spiders' cells, the flies' cells (0 if dead) and `alive`, as integers [count, batch]."""
        alive = batch_last(state.alive).int()
        spiders, flies = (self.maze.number(batch_last(places).int()) for places in (state.spiders, state.flies))
        return spiders, flies * alive, alive

    def _board(self, state: SpidersState) -> Board:
        spiders, flies, alive = self._cells(state)
        places = batch_last(state.spiders).float(), batch_last(state.flies).float() * alive
        return Board(self.maze, spiders, flies, alive, *places, bool(self.walls), self.tolls if self.terrain else None)
