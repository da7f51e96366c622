"""Network inputs for the spiders-and-flies problem.

Features are relative to the observer, sorted by distance and of fixed width, so that a policy transfers to other
grids and team sizes. Tensors are batch-last until they are returned.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from approx_mapi.contract.problem import Views
from approx_mapi.features.search import is_worth_searching, search
from approx_mapi.features.space import FAR, lookup, pick, squash
from approx_mapi.problems.grid import MOVES, Frame, batch_first, nearest, padded
from approx_mapi.problems.spiders.maze import CONTROL_BITS, DISTANCE_SHIFT, Maze
from approx_mapi.problems.spiders.tolls import Tolls
from approx_mapi.runtime.constants import constant

FLIES_SEEN = 4
RIVALS_SEEN = 2
HUNTERS_SEEN = 4


def _steps(one: Tensor, other: Tensor) -> Tensor:
    """Return the Manhattan distance, which is the path length on a grid without walls."""
    return (one[0] - other[0]).abs_().add_((one[1] - other[1]).abs_())


@dataclass
class Board:
    """A batch of states, from which the features of both networks are computed."""

    maze: Maze
    spider_cells: Tensor  # [spiders, batch]
    fly_cells: Tensor  # [flies, batch]
    alive: Tensor  # [flies, batch], 0 or 1
    spiders: Tensor  # [2, spiders, batch]
    flies: Tensor  # [2, flies, batch]
    has_walls: bool
    terrain: Tolls | None  # None unless the problem has terrain

    def __post_init__(self) -> None:
        self._searches = not self.has_walls and is_worth_searching(self.flies, self.spiders)

    @cached_property
    def routes(self) -> Tensor:
        return self.maze.route(self.fly_cells, self.spider_cells)

    @cached_property
    def distance(self) -> Tensor:
        """The path lengths [flies, spiders, batch]. The distance to a dead fly is at least FAR."""
        return (self.routes >> DISTANCE_SHIFT) + ((1 - self.alive) * FAR)[:, None]

    def prey(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the distances [count, spiders, batch] to each spider's nearest flies, and those flies' indices."""
        if self._searches:
            return search(self.flies.int(), self.alive, self.spiders.int(), None, min(count, len(self.alive)), _steps)
        return nearest(self.distance, count)

    def _hunters(self) -> tuple[Tensor, Tensor]:
        """Return the distances [hunters, flies, batch] to each fly's nearest spiders, and those spiders' indices."""
        if self._searches:
            return search(self.spiders.int(), None, self.flies.int(), self.alive, HUNTERS_SEEN, _steps)
        return nearest(self.distance.transpose(0, 1), HUNTERS_SEEN)

    def _neighbour(self) -> tuple[Tensor, Tensor]:
        """Return the distance [1, flies, batch] from each fly to the nearest other fly, and that fly's index."""
        if self._searches:
            return search(flies := self.flies.int(), self.alive, flies, self.alive, 1, _steps)
        itself = torch.eye(len(self.alive), dtype=torch.int32, device=self.alive.device)[..., None]
        apart = self.maze.route(self.fly_cells, self.fly_cells) >> DISTANCE_SHIFT
        return nearest(apart + ((1 - self.alive)[:, None] | itself) * FAR, 1)

    def fly_rows(self) -> Tensor:
        """Return rows [batch, flies, features] of each fly's nearest spiders, nearest other fly and room to flee."""
        distance, hunter = self._hunters()
        offset = pick(self.spiders, hunter) - self.flies[:, None]
        frame = Frame(*offset[:, 0])
        distance = distance.float()
        two_nearest = self.prey(2)[0].float()
        first, second = pick(two_nearest[0], hunter), pick(two_nearest[-1], hunter)
        # A spider's distance to its nearest other fly shows whether it will chase this fly at all.
        elsewhere = (second if len(two_nearest) > 1 else second + FAR).where(distance == first, first)
        hunters = [*map(squash, frame.turn(*offset)), squash(distance), distance / 8, squash(elsewhere - distance)]

        gap, neighbour = self._neighbour()
        exists = (gap < FAR).float()
        neighbours = [*map(squash, frame.turn(*(pick(self.flies, neighbour) - self.flies[:, None]))), gap / 8]
        own = [*self._room(self.fly_cells, frame), *self._place(self.flies, frame)]
        own += self._tolls(self.fly_cells, frame)
        rows = [padded(hunters, HUNTERS_SEEN), torch.cat(neighbours) * exists, exists, torch.stack(own)]
        return batch_first(torch.cat(rows))

    def spider_views(self) -> Views:
        """Describe each spider's nearest flies, and the other spiders that compete for each of them."""
        distance, fly = self.prey(FLIES_SEEN)
        exists = (distance < FAR).float()
        target = pick(self.flies, fly)
        offset = target - self.spiders[:, None]
        frame = Frame(*offset[:, 0])
        columns = [torch.ones_like(exists), *map(squash, frame.turn(*offset)), distance / 8, squash(distance)]
        columns += self._room(pick(self.fly_cells, fly), frame)
        columns += self._first_step(fly, frame)
        columns += self._rivals(fly, distance, target, frame)
        own = [*self._room(self.spider_cells, frame), *self._place(self.spiders, frame)]
        own += [squash(self.alive.sum(0)).expand_as(own[0]), *self._tolls(self.spider_cells, frame)]
        rows = torch.cat([padded([column * exists for column in columns], FLIES_SEEN), torch.stack(own)])
        return Views(batch_first(rows), batch_first(frame.slots(len(MOVES))))

    def _rivals(self, fly: Tensor, own_distance: Tensor, target: Tensor, frame: Frame) -> list[Tensor]:
        """Describe, for each fly that a spider sees, its rank by distance to the fly and the nearest other spiders."""
        distances, hunters = self._hunters()
        distances, hunters = pick(distances, fly), pick(hunters, fly)  # [hunter, fly seen, spider, batch]
        me = torch.arange(self.spiders.shape[1], device=fly.device)[:, None]
        ahead = (distances < own_distance) | ((distances == own_distance) & (hunters < me))
        closest = own_distance[0]
        columns = [ahead.sum(0) / 2, ahead[0].float(), squash(own_distance - closest)]
        for place in range(RIVALS_SEEN):
            if place + 1 >= len(hunters):
                columns += [torch.zeros_like(columns[0])] * 5
                continue
            # Skip the spider itself: from its own rank on, take the next hunter in the list.
            rival, distance = (ranked[place].where(ahead[place], ranked[place + 1]) for ranked in (hunters, distances))
            columns += map(squash, frame.turn(*(pick(self.spiders, rival) - target)))
            columns += [distance / 8, squash(distance - own_distance), squash(distance - pick(closest, rival))]
        return columns

    def _first_step(self, fly: Tensor, frame: Frame) -> list[Tensor]:
        """Return the first step of the shortest path to each fly. It is zero without walls, as the offset suffices."""
        if not self.has_walls:
            return [torch.zeros_like(fly, dtype=torch.float)] * 2
        control = self.routes.gather(0, fly) & (2**CONTROL_BITS - 1)
        steps = constant(MOVES, torch.float32, fly.device)
        return list(frame.turn(lookup(steps[:, 0], control), lookup(steps[:, 1], control)))

    def _room(self, cells: Tensor, frame: Frame) -> list[Tensor]:
        return [squash(side) for side in frame.turn_sides(*self.maze.room_at(cells))]

    def _tolls(self, cells: Tensor, frame: Frame) -> list[Tensor]:
        steps = self.terrain.around(cells) if self.terrain else []
        return [side for step in steps for side in frame.turn_sides(*step)]

    def _place(self, positions: Tensor, frame: Frame) -> list[Tensor]:
        """Return the absolute position and the frame's orientation, or zeros on a grid without walls or terrain.

        Walls and terrain break the grid's symmetry, so relative features are not enough there.
        """
        if not (self.has_walls or self.terrain):
            return [torch.zeros_like(frame.swap)] * 5
        return [*(positions / 8), frame.flip_rows, frame.flip_columns, frame.swap]
