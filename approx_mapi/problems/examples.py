"""The paper's small examples."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.problem import Enumeration, Problem


class LineState(NamedTuple):
    spiders: Tensor  # [batch, 2]
    flies: Tensor  # [batch, 2]
    alive: Tensor  # [batch, 2]


@dataclass(eq=False)
class SpidersOnALine(Problem):
    """Example 2.2: two spiders step left (0) or right (1) to catch two stationary flies."""

    length: int = 10

    control_counts = (2, 2)

    def __post_init__(self) -> None:
        places = itertools.product(range(self.length), repeat=4)
        self.starts = torch.tensor([p for p in places if p[2] < p[3] and not {*p[:2]} & {*p[2:]}])

    def initial(self, batch: int) -> LineState:
        return self._start(self.starts[torch.randint(len(self.starts), (batch,))])

    def step(self, state: LineState, controls: Tensor, noise: Tensor) -> tuple[LineState, Tensor]:
        spiders = (state.spiders + 2 * controls - 1).clamp(0, self.length - 1)
        alive = state.alive & (state.flies[:, :, None] != spiders[:, None]).all(2)
        return LineState(spiders, state.flies, alive), state.alive.any(1).float()

    def terminal(self, state: LineState) -> Tensor:
        return ~state.alive.any(1)

    def allowed(self, state: LineState) -> Tensor:
        return torch.stack([state.spiders > 0, state.spiders < self.length - 1], 2)

    def base_policy(self, state: LineState) -> Tensor:
        """Move toward the nearest fly, and to the right on a tie."""
        offset = state.flies[:, None] - state.spiders[:, :, None]
        rank = 2 * offset.abs() + (offset < 0) + 4 * self.length * ~state.alive[:, None]
        right = offset.gather(2, rank.argmin(2, keepdim=True))[..., 0] > 0
        return (right | (state.spiders == 0)).long()

    def enumeration(self) -> Enumeration:
        return Enumeration(self._start(self.starts), torch.zeros(1, 0), torch.ones(1))

    def _start(self, places: Tensor) -> LineState:
        return LineState(places[:, :2], places[:, 2:], torch.ones(len(places), 2, dtype=torch.bool))


class OnlyState(NamedTuple):
    nothing: Tensor  # [batch]


class StaticGame(Problem):
    """A game with one state and two agents, whose stage cost is `costs[u1][u2]`."""

    def __init__(self, costs: Sequence[Sequence[float]], base: Sequence[int] = (0, 0), discount: float = 0.9) -> None:
        self.costs, self.base = torch.tensor(costs, dtype=torch.float), torch.tensor(base)
        self.control_counts, self.discount = tuple(self.costs.shape), discount

    def initial(self, batch: int) -> OnlyState:
        return OnlyState(torch.zeros(batch))

    def step(self, state: OnlyState, controls: Tensor, noise: Tensor) -> tuple[OnlyState, Tensor]:
        return state, self.costs[controls[:, 0], controls[:, 1]]

    def base_policy(self, state: OnlyState) -> Tensor:
        return self.base.expand(len(state.nothing), -1)

    def enumeration(self) -> Enumeration:
        return Enumeration(self.initial(1), torch.zeros(1, 0), torch.ones(1))


def coordination_game() -> StaticGame:
    """Return Example 3.1: agents that improve simultaneously, without communicating, do worse than the base policy."""
    return StaticGame([[1, 0], [0, 2]])


def local_optimum_game() -> StaticGame:
    """Return Examples 4.1 and 4.2: (0, 0) is agent-by-agent optimal, but (1, 1) is optimal."""
    return StaticGame([[1, 2], [2, 0]])
