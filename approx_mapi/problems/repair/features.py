"""What the networks see of multi-robot repair. No feature depends on how the nodes are numbered."""

import torch
from torch import Tensor

from approx_mapi.problems.repair.graph import RINGS, Graph


def _attention(distance: Tensor, damage: Tensor) -> tuple[Tensor, Tensor]:
    """How each robot would share its attention among the nodes: alone, and minding the others.

    `distance` and both results are [batch, robots, nodes].
    """
    appeal = ((damage[:, None] + 0.01) / (distance + 1).square()).square()
    alone = appeal / appeal.sum(2, keepdim=True)
    appeal = appeal * (1.01 - (alone.sum(1, keepdim=True) - alone).clamp(max=1)).square()
    return alone, appeal / appeal.sum(2, keepdim=True)


def node_rows(graph: Graph, robots: Tensor, beliefs: Tensor, damage: Tensor) -> Tensor:
    """[batch, nodes, features]: each node's belief, and the robots and the rival work around it."""
    distance = graph.distance[robots]
    occupancy = torch.zeros_like(damage).scatter_add(1, robots, torch.ones_like(robots, dtype=damage.dtype))
    closest = distance.amin(1)
    alone, minding = _attention(distance, damage)
    own = [damage.log1p(), occupancy, closest, 1 / (closest + 1), alone.sum(1), minding.sum(1)]
    own += [(minding * distance).sum(1), (damage * closest / 100)]
    own += [x.mean(1, keepdim=True).expand_as(damage) for x in (damage, damage.log1p(), closest)]
    around = torch.stack([occupancy, damage / 100, beliefs[..., 2] + beliefs[..., 3]], 1) @ graph.rings
    rows = [beliefs.transpose(1, 2), torch.stack(own, 1), around.unflatten(2, (RINGS, graph.nodes)).flatten(1, 2)]
    return torch.cat(rows, 1).transpose(1, 2)


def control_rows(graph: Graph, robots: Tensor, beliefs: Tensor, damage: Tensor) -> Tensor:
    """[batch, robots, controls, features]: where each control leads, and the work that it brings nearer."""
    distance, goals = graph.distance[robots], graph.destinations[robots]
    index = torch.arange(robots.shape[1], device=robots.device)
    # Ties go to the lower index, so that robots on one node can part.
    key = distance + index[:, None] / robots.shape[1]
    rank = (key[:, :, None] - key[:, None]).sign().clamp(min=0).sum(2)
    alone, minding = _attention(distance, damage)
    first, work = (rank == 0).float(), damage[:, None] / 30
    mild = damage[:, None].clamp(max=3)
    interests = torch.stack([work * first, work * (rank == 1), work * (rank > 1), mild * first, alone, minding], 3)

    after = graph.distance[goals]  # [batch, robots, controls, nodes]
    nearness = 1 / (after + 1)
    reach = [(kernel @ interests).log1p() for kernel in (nearness.square().square(), nearness.square(), 0.8**after)]
    shared = work / (rank + 1)
    best = [(nearness.square() * weight[:, :, None]).amax(3, keepdim=True).sqrt() for weight in (shared, work * first)]
    outlook = torch.cat([*reach, *best], 3)

    def at_goal(per_node: Tensor) -> Tensor:
        return per_node.gather(2, goals[..., None].expand(-1, -1, -1, per_node.shape[3]))

    others = torch.stack([(distance == radius).float() for radius in range(3)] + [minding], 3)
    local = torch.cat([beliefs, damage.log1p()[..., None]], 2)[:, None].expand(-1, robots.shape[1], -1, -1)
    there = at_goal(torch.cat([local, rank[..., None].clamp(max=3), others.sum(1, keepdim=True) - others], 3))
    stays = (torch.arange(goals.shape[2], device=robots.device) == 0).float().expand_as(goals)[..., None]
    total = damage.mean(1).log1p()[:, None, None, None].expand_as(stays)
    here = [x[:, :, :1].expand_as(x) for x in (there[..., 5:8], outlook)]
    return torch.cat([stays, total, there, here[0], outlook, outlook - here[1]], 3)


def tolls_around(graph: Graph) -> Tensor:
    """[nodes, 2]: the mean and the greatest cost of leaving each node."""
    mean = graph.tolls.sum(1) / graph.exists[:, 1:].sum(1)
    return torch.stack([mean, graph.tolls.amax(1)], 1).log1p()


def toll_columns(graph: Graph, robots: Tensor) -> Tensor:
    """[batch, robots, controls, 3]: what each control costs, and what it costs to go on from there."""
    return torch.cat([graph.tolls.log1p()[..., None], tolls_around(graph)[graph.destinations]], 2)[robots]
