"""Network inputs for the foraging problem. Tensors are batch-last until they are returned."""

import torch
from torch import Tensor

from approx_mapi.contract.problem import Views
from approx_mapi.features.space import FAR, pick, squash
from approx_mapi.problems.grid import Frame, batch_first, batch_last, nearest, padded

FOODS_SEEN = 5
AGENTS_SEEN = 3


class Meadow:
    """A batch of foraging states, with the distances that both networks need."""

    def __init__(
        self,
        agents: Tensor,
        agent_levels: Tensor,
        foods: Tensor,
        food_levels: Tensor,
        total_food: Tensor,
        stage: Tensor,
        horizon: int,
    ) -> None:
        self.levels, self.weights = batch_last(agent_levels).float(), batch_last(food_levels).float()
        self.present = self.weights > 0
        self.agents, self.foods = batch_last(agents).float(), batch_last(foods).float() * self.present
        self.shares = self.weights / total_food.clamp(min=1)
        self.time_left = (horizon - stage).float()
        self.distance = self._to_foods(self.agents)  # [foods, agents, batch]
        distances, self.closest = nearest(self.distance.transpose(0, 1), AGENTS_SEEN)
        self.closest_distances = distances.float()  # [closest, foods, batch]
        strength = pick(self.levels, self.closest)
        self.needed = strength.cumsum(0) - strength < self.weights
        self.muster = (self.closest_distances * self.needed).amax(0)
        """[foods, batch]: the steps until enough of the nearest agents can be at each food."""

    def food_rows(self) -> Tensor:
        """Return rows [batch, foods, features] of each food's value, its nearest agents and the nearest other foods."""
        offset = pick(self.agents, self.closest) - self.foods[:, None]
        frame = Frame(*offset[:, 0])
        closest = [*map(squash, frame.turn(*offset)), self.closest_distances / 8, squash(self.closest_distances)]
        closest += [pick(self.levels, self.closest), self.needed.float()]
        itself = torch.eye(len(self.weights), dtype=torch.int32, device=offset.device)[..., None]
        gap, other = nearest(self._to_foods(self.foods) + itself * FAR, 2)
        others = [*map(squash, frame.turn(*(pick(self.foods, other) - self.foods[:, None]))), gap / 8]
        others += [pick(self.weights, other), squash(pick(self.muster, other) - self.muster)]
        own = [self.shares, self.weights, self.muster / 8, squash(self.time_left - self.muster)]
        own += [total.expand_as(self.shares) for total in (self.shares.sum(0), self.present.sum(0) / 4)]
        own.append(squash(self.muster - self.muster.amin(0)))
        rows = [padded(closest, AGENTS_SEEN), padded([column * (gap < FAR) for column in others], 2), torch.stack(own)]
        return batch_first(torch.cat(rows))

    def agent_views(self, controls: int) -> Views:
        """Describe each agent's nearest foods and teammates, and how far those teammates are from those foods."""
        distance, food = nearest(self.distance, FOODS_SEEN)
        target = pick(self.foods, food)
        offset = target - self.agents[:, None]
        frame = Frame(*offset[:, 0])
        muster, weight = pick(self.muster, food), pick(self.weights, food)
        foods = [torch.ones_like(weight), *map(squash, frame.turn(*offset)), distance / 8, (distance == 1).float()]
        foods += [pick(self.shares, food), squash(weight - self.levels), (weight <= self.levels).float()]
        foods += [muster / 8, squash(muster - self.muster.amin(0)), squash(muster - distance)]

        me = torch.arange(len(self.levels), device=food.device)
        apart = (self.agents[:, :, None] - self.agents[:, None]).abs().sum(0).int()
        gap, mate = nearest(apart + (me[:, None] == me)[..., None].int() * FAR, AGENTS_SEEN - 1)
        places, levels, exists = pick(self.agents, mate), pick(self.levels, mate), gap < FAR
        mates = [*map(squash, frame.turn(*(places - self.agents[:, None]))), levels, (mate < me[:, None]).float()]
        for rank in range(AGENTS_SEEN - 1):
            if rank >= len(mate):
                foods += [torch.zeros_like(weight)] * 2
                continue
            steps = (target - places[:, rank, None]).abs().sum(0)
            foods += [squash(steps - 1) * exists[rank], (weight <= self.levels + levels[rank]).float()]
        seen = padded([column * (distance < FAR) for column in foods], FOODS_SEEN)
        rows = torch.cat([seen, padded([column * exists for column in mates], AGENTS_SEEN - 1), self.levels[None]])
        return Views(batch_first(rows), batch_first(frame.slots(controls)))

    def _to_foods(self, places: Tensor) -> Tensor:
        """Return distances [foods, n, batch] from `places` [2, n, batch]. The distance to a collected food is FAR."""
        steps = (self.foods[:, :, None] - places[:, None]).abs().sum(0).int()
        return steps.where(self.present[:, None], FAR)
