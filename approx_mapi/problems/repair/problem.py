"""Multi-robot repair on a graph, solved on its belief state.

After Bhattacharya, Kailas, Badyal, Gil and Bertsekas, CoRL 2020.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from approx_mapi.config.notices import notify
from approx_mapi.config.validation import Discount, Integer, Side, TeamSize, check_fields
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import require
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.problems.fields import Cost
from approx_mapi.problems.repair.edge_list import read_edges
from approx_mapi.problems.repair.features import control_rows, node_rows, toll_columns, tolls_around
from approx_mapi.problems.repair.graph import Graph, grid_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVEL_COSTS = (0.0, 0.1, 1.0, 10.0, 100.0)
WORSENING = (0.01, 0.02, 0.03, 0.05, 0.0)
"""The probability that each damage level rises by one in a stage."""
LEVELS = len(LEVEL_COSTS)

Name = Integer | str


class RepairState(NamedTuple):
    robots: Tensor  # [batch, robots]: nodes
    beliefs: Tensor  # [batch, nodes, levels]


@dataclass(eq=False)
class Repair(Problem):
    """Robots find and repair hidden damage, which grows. A stage costs the expected damage.

    The graph is a `height` x `width` grid, unless `edges` lists pairs of nodes or names a file of them.
    Crossing an edge is free, unless a cost follows each pair, or `edge_cost` names the file's column of costs.
    """

    robots: TeamSize = 8
    height: Side = 4
    width: Side = 8
    edges: list[tuple[Name, Name] | tuple[Name, Name, Cost]] | Path | None = None
    discount: Annotated[Discount, Field(lt=1)] = 0.95
    edge_cost: Annotated[Integer, Field(ge=1)] | str | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if isinstance(self.edges, Path):
            self.edges, self.graph = self._read(self.edges)  # so that checkpoints hold the graph itself
        else:
            self.graph = Graph(grid_edges(self.height, self.width) if self.edges is None else self.edges)
        self.has_tolls = self.edges is not None and len(self.edges[0]) == 3
        if self.edge_cost is not None and not self.has_tolls:
            raise MapiError("problem.edge_cost: names a column of a file, so problem.edges must name that file")
        self.control_counts = (self.graph.destinations.shape[1],) * self.robots
        self.noise_size = self.graph.nodes
        self.level_costs = torch.tensor(LEVEL_COSTS, dtype=torch.float32)
        worsening = torch.tensor(WORSENING, dtype=torch.float32)
        self.decay = torch.diag(1 - worsening) + torch.diag(worsening[:-1], 1)
        self.certain = torch.eye(LEVELS, dtype=torch.float32)

    def initial(self, batch: int) -> RepairState:
        robots = torch.randint(self.graph.nodes, (batch, self.robots))
        beliefs = self.certain.new_full((batch, self.graph.nodes, LEVELS), 1 / LEVELS)
        return self._look(robots, beliefs, torch.rand(batch, self.graph.nodes))

    def step(self, state: RepairState, controls: Tensor, noise: Tensor) -> tuple[RepairState, Tensor]:
        damage = self._damage(state)
        repairs = torch.zeros_like(damage).scatter_add(1, state.robots, (controls == 0).float())
        beliefs = state.beliefs.lerp(self.certain[0], repairs.clamp(max=1)[..., None]) @ self.decay
        cost = damage.sum(1) + self.graph.tolls[state.robots, controls].sum(1) if self.has_tolls else damage.sum(1)
        return self._look(self.graph.destinations[state.robots, controls], beliefs, noise), cost

    def allowed(self, state: RepairState) -> Tensor:
        return self.graph.exists[state.robots]

    def base_policy(self, state: RepairState) -> Tensor:
        """Repair a damaged node, or else head for the nearest node with expected cost 0.1 or more, or the worst."""
        damage = self._damage(state)
        suspect = damage >= LEVEL_COSTS[1]
        nearest = (self.graph.distance[state.robots] + self.graph.nodes * ~suspect[:, None]).argmin(2)
        goal = nearest.where(suspect.any(1, keepdim=True), damage.argmax(1, keepdim=True))
        return self.graph.first_control[state.robots, goal] * (damage.gather(1, state.robots) == 0)

    def things(self, state: RepairState) -> dict[str, Things]:
        nodes = torch.arange(self.graph.nodes, device=self.device).expand(state.robots.shape[0], -1)
        tolls: dict[str, Any] = {"tolls": self.graph.tolls[state.robots]} if self.has_tolls else {}
        return {
            "robots": Things(at=state.robots, agents=True, **tolls),
            "nodes": Things(at=nodes, belief=state.beliefs),
        }

    def features(self, state: RepairState) -> Tensor:
        rows = control_rows(self.graph, state.robots, state.beliefs, self._damage(state))
        return torch.cat([rows, toll_columns(self.graph, state.robots)], 3) if self.has_tolls else rows

    def value_features(self, state: RepairState) -> Tensor:
        rows = node_rows(self.graph, state.robots, state.beliefs, self._damage(state))
        if not self.has_tolls:
            return rows
        return torch.cat([rows, tolls_around(self.graph).expand(rows.shape[0], -1, -1)], 2)

    def state_count(self) -> float:
        return math.inf

    def validate(self, state: RepairState) -> None:
        last = self.graph.nodes - 1
        require("robots", (state.robots >= 0) & (state.robots <= last), f"has a node outside 0 to {last}")
        sums_to_one = (state.beliefs.sum(2) - 1).abs() < 1e-3
        require("beliefs", sums_to_one & (state.beliefs >= -1e-6).all(2), "has a belief that is not a distribution")

    def draw(self, state: RepairState, axes: "Axes") -> None:
        node = torch.arange(self.graph.nodes)
        grid = torch.stack([node % self.width, -(node // self.width)], 1).float()
        places, robots = (grid if self.edges is None else self.graph.layout()).numpy(), state.robots.numpy()
        ends = places[(self.graph.distance == 1).triu().nonzero().numpy()]
        axes.plot(ends[..., 0].T, ends[..., 1].T, color="0.8", zorder=0)
        area, shade = min(400, 9000 / self.graph.nodes), self._damage(state).log1p().numpy()
        axes.scatter(
            places[:, 0],
            places[:, 1],
            area,
            shade,
            cmap="Reds",
            vmin=0,
            vmax=math.log1p(LEVEL_COSTS[-1]),
            edgecolors="0.6",
            clip_on=False,
        )
        axes.scatter(places[robots, 0], places[robots, 1], area / 4, "tab:blue", marker="s", edgecolors="white")
        axes.set_aspect("equal")
        axes.margins(0.1)

    def _read(self, path: Path) -> tuple[list[Any], Graph]:
        edges, ignored = read_edges(path, self.edge_cost)
        graph = Graph(edges)
        rest = f"; columns ignored: {', '.join(ignored)}" if ignored else ""
        notify(f"Read {path}: {graph.nodes:,} nodes, {int(graph.exists[:, 1:].sum()) // 2:,} edges{rest}")
        return edges, graph

    def _damage(self, state: RepairState) -> Tensor:
        """Return each node's expected cost [batch, nodes]."""
        return state.beliefs @ self.level_costs

    def _look(self, robots: Tensor, beliefs: Tensor, noise: Tensor) -> RepairState:
        """Sample the damage level that each robot observes. Noise is per node, so robots on one node agree."""
        index = robots[..., None].expand(-1, -1, LEVELS)
        level = (beliefs.gather(1, index).cumsum(2)[..., :-1] <= noise.gather(1, robots)[..., None]).sum(2)
        return RepairState(robots, beliefs.scatter(1, index, self.certain[level]))
