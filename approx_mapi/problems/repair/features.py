"""Network inputs for the multi-robot repair problem. No feature depends on how the nodes are numbered."""

import torch
from torch import Tensor

from approx_mapi.problems.repair.graph import RINGS, Graph


def _attention(distance: Tensor, damage: Tensor) -> tuple[Tensor, Tensor]:
    """Return each robot's attention weights over the nodes: ignoring the other robots, and avoiding their targets.

    `distance` and both results are [batch, robots, nodes].
    """
    appeal = ((damage[:, None] + 0.01) / (distance + 1).square()).square()
    alone = appeal / appeal.sum(2, keepdim=True)
    appeal = appeal * (1.01 - (alone.sum(1, keepdim=True) - alone).clamp(max=1)).square()
    return alone, appeal / appeal.sum(2, keepdim=True)


def node_rows(graph: Graph, robots: Tensor, beliefs: Tensor, damage: Tensor) -> Tensor:
    """Return rows [batch, nodes, features] of each node's belief, and of the robots and the damage around it."""
    distance = graph.distance[robots]
    occupancy = torch.zeros_like(damage).scatter_add(1, robots, torch.ones_like(robots, dtype=damage.dtype))
    closest = distance.amin(1)
    alone, coordinated = _attention(distance, damage)
    own = [damage.log1p(), occupancy, closest, 1 / (closest + 1), alone.sum(1), coordinated.sum(1)]
    own += [(coordinated * distance).sum(1), (damage * closest / 100)]
    own += [column.mean(1, keepdim=True).expand_as(damage) for column in (damage, damage.log1p(), closest)]
    around = torch.stack([occupancy, damage / 100, beliefs[..., 2] + beliefs[..., 3]], 1) @ graph.rings
    rows = [beliefs.transpose(1, 2), torch.stack(own, 1), around.unflatten(2, (RINGS, graph.nodes)).flatten(1, 2)]
    return torch.cat(rows, 1).transpose(1, 2)


def control_rows(graph: Graph, robots: Tensor, beliefs: Tensor, damage: Tensor) -> Tensor:
    """Return rows [batch, robots, controls, features] of where each control leads, and the damage it approaches."""
    distance, goals = graph.distance[robots], graph.destinations[robots]
    index = torch.arange(robots.shape[1], device=robots.device)
    # Ties go to the lower index, so that robots on the same node can split up.
    key = distance + index[:, None] / robots.shape[1]
    rank = (key[:, :, None] - key[:, None]).sign().clamp(min=0).sum(2)
    alone, coordinated = _attention(distance, damage)
    first, work = (rank == 0).float(), damage[:, None] / 30
    mild = damage[:, None].clamp(max=3)
    interests = torch.stack([work * first, work * (rank == 1), work * (rank > 1), mild * first, alone, coordinated], 3)

    after = graph.distance[goals]  # [batch, robots, controls, nodes]
    nearness = 1 / (after + 1)
    reach = [(kernel @ interests).log1p() for kernel in (nearness.square().square(), nearness.square(), 0.8**after)]
    shared = work / (rank + 1)
    best = [(nearness.square() * weight[:, :, None]).amax(3, keepdim=True).sqrt() for weight in (shared, work * first)]
    outlook = torch.cat([*reach, *best], 3)

    def at_goal(per_node: Tensor) -> Tensor:
        return per_node.gather(2, goals[..., None].expand(-1, -1, -1, per_node.shape[3]))

    others = torch.stack([(distance == radius).float() for radius in range(3)] + [coordinated], 3)
    local = torch.cat([beliefs, damage.log1p()[..., None]], 2)[:, None].expand(-1, robots.shape[1], -1, -1)
    there = at_goal(torch.cat([local, rank[..., None].clamp(max=3), others.sum(1, keepdim=True) - others], 3))
    stays = (torch.arange(goals.shape[2], device=robots.device) == 0).float().expand_as(goals)[..., None]
    total = damage.mean(1).log1p()[:, None, None, None].expand_as(stays)
    here = [block[:, :, :1].expand_as(block) for block in (there[..., 5:8], outlook)]
    return torch.cat([stays, total, there, here[0], outlook, outlook - here[1]], 3)


def tolls_around(graph: Graph) -> Tensor:
    """Return the mean and the greatest cost of leaving each node [nodes, 2], on a log scale."""
    mean = graph.tolls.sum(1) / graph.exists[:, 1:].sum(1)
    return torch.stack([mean, graph.tolls.amax(1)], 1).log1p()


def toll_columns(graph: Graph, robots: Tensor) -> Tensor:
    """Return each control's cost and its destination's `tolls_around` [batch, robots, controls, 3], on a log scale."""
    return torch.cat([graph.tolls.log1p()[..., None], tolls_around(graph)[graph.destinations]], 2)[robots]
