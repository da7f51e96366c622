"""What things see of each other. Every function returns columns [features, ..., batch]."""

from collections.abc import Sequence

import torch
from torch import Tensor

from approx_mapi.features.scene import Crowd, Relation, Scene
from approx_mapi.features.space import FAR, nearest, pick, squash

_RIVALS = 2
_PULLING = 8
"""How many of a thing's columns pull at the agents."""
_SUMMED = 32
_RANKED = 8
_FLAT = 64
_EXTREMES = 3


def steps(scene: Scene, ticks: Tensor) -> Tensor:
    return ticks.float() if scene.geometry.ticks == 1 else ticks / scene.geometry.ticks


def exists(ticks: Tensor) -> Tensor:
    return (FAR - ticks).clamp_(0, 1).float()


def own(scene: Scene, crowd: Crowd) -> Tensor:
    """[features, n, batch]: a thing's attributes and whereabouts."""
    return crowd.columns if crowd.at is None else torch.cat([crowd.columns, scene.geometry.whereabouts(crowd.at)])


def sighted(scene: Scene, origins: Tensor, crowd: Crowd, ticks: Tensor, index: Tensor) -> list[Tensor]:
    """Columns [features, k, a, batch] on the things that `index` [k, a, batch] names, seen from `origins`."""
    assert crowd.at is not None
    distance = steps(scene, ticks)[None]
    columns = [distance / 8, squash(distance), pick(crowd.brief, index)]
    if scene.geometry.space.has_axes:
        columns.append(squash(pick(crowd.at, index) - origins))
    return columns


def masked(columns: list[Tensor], ticks: Tensor) -> Tensor:
    """Columns [features, k, ...] as [features * k, ...], zero where the k-th thing does not exist."""
    there = exists(ticks)[None]
    return torch.cat([there, *columns]).mul_(there).flatten(0, 1)


def neighbours(scene: Scene, crowd: Crowd, other: Crowd, count: int, news: Tensor | None = None) -> Tensor:
    """[features, n, batch]: the nearest of `other`, each with its `news` [features, n of other, batch]."""
    assert crowd.at is not None
    count = min(count, other.kind.size - (other is crowd))
    if count == 0:
        return crowd.columns[:0]
    ticks, index = scene.nearest(other, crowd, count)
    columns = sighted(scene, crowd.at[:, None], other, ticks, index)
    return masked(columns if news is None else [*columns, pick(news, index)], ticks)


def elsewhere(scene: Scene, relation: Relation, agents: Tensor, ticks: Tensor) -> Tensor:
    """[1, ...]: how much farther `agents` [k, a, batch] are from their nearest other thing than `ticks`."""
    first, second = pick(relation.choices[0], agents)
    # Where this thing is the nearest, the other is the second.
    other = first + (second - first) * (1 - (ticks - first).clamp_(max=1))
    return squash(steps(scene, other.clamp_(max=FAR) - ticks))[None]


def crew(scene: Scene, relation: Relation) -> Tensor:
    """[features, things, batch]: each thing's nearest agents, and whether they have better things to do."""
    assert relation.crowd.at is not None
    ticks, agents = relation.crew
    columns = sighted(scene, relation.crowd.at[:, None], scene.agents, ticks, agents)
    if not relation.crowd.kind.fixed:
        columns.append(elsewhere(scene, relation, agents, ticks))
    return masked(columns, ticks)


def contest(scene: Scene, relation: Relation, ticks: Tensor, index: Tensor) -> list[Tensor]:
    """Columns [features, k, agents, batch]: an agent's rank at the things that `index` names, and its best rivals."""
    assert relation.crowd.at is not None
    crew_ticks, crew_agents = (pick(it, index) for it in relation.crew)  # [crew, k, agents, batch]
    me = torch.arange(ticks.shape[1], device=index.device)[:, None]
    ahead = (crew_ticks < ticks) | ((crew_ticks == ticks) & (crew_agents < me))
    lead = squash(steps(scene, ticks - relation.choices[0][0]))
    columns = [torch.stack([ahead.sum(0) / 2, ahead[0].float(), lead])]
    places = pick(relation.crowd.at, index)
    for rank in range(min(_RIVALS, len(ahead) - 1)):
        # From its own rank on, the crew skips the agent itself.
        far, rival = (it[rank].where(ahead[rank], it[rank + 1]) for it in (crew_ticks, crew_agents))
        seen = sighted(scene, places, scene.agents, far, rival)
        seen += [squash(steps(scene, far - ticks))[None], elsewhere(scene, relation, rival, far)]
        columns.append(torch.cat(seen) * exists(far))
    return columns


def surroundings(scene: Scene, crowd: Crowd) -> Tensor:
    """[features, n, batch]: for things in fixed places, the sums of their fellows' columns, near and far."""
    assert crowd.at is not None
    distance = steps(scene, scene.geometry.distance(crowd.at[..., :1], crowd.at[..., :1]))[..., 0]
    weights = torch.stack([(distance + 1) ** -3, 0.6**distance]) * distance.clamp(max=1)
    return (weights[:, None] @ crowd.columns[:_PULLING]).flatten(0, 1).clamp_(min=0).log1p_()


def pull(scene: Scene, relation: Relation, ticks: Tensor, index: Tensor | None) -> Tensor:
    """[features, controls, agents, batch]: the things' columns, summed by nearness to where each control leads.

    `ticks` is [things, controls, agents, batch], of all things or of those that `index` [things, agents, batch]
    names. Things count once for all, and once more for their nearest agent.
    """
    crowd, (things, controls, agents, _) = relation.crowd, ticks.shape
    distance = steps(scene, ticks).permute(3, 2, 1, 0).contiguous()  # [batch, agents, controls, things]
    kernels = torch.cat(
        [
            (1 - distance).clamp_(min=0),
            (distance + 1).square_().reciprocal_(),
            (distance * -0.25).clamp_(min=-30).exp_(),
        ],
        2,
    )
    own = torch.cat([crowd.mask[None], crowd.columns[:_PULLING].clamp(min=0)]), relation.crew[1][:1]
    worth, closest = (it[:, :, None] if index is None else pick(it, index) for it in own)
    if index is not None:
        worth = worth * exists(ticks[:, 0])
    worth, me = worth.permute(3, 2, 1, 0), torch.arange(agents, device=ticks.device)[:, None, None]
    is_mine = closest.permute(3, 2, 1, 0) == me  # [batch, agents, things, 1]
    sums = kernels @ torch.cat([worth.expand(-1, agents, things, -1), worth * is_mine], 3)
    return sums.mul_(4).log1p_().unflatten(2, (3, controls)).permute(2, 4, 3, 1, 0).flatten(0, 1)


def patch(scene: Scene, cells: Crowd, radius: int) -> Tensor:
    """[features, agents, batch]: a grid's own fields around each agent."""
    assert scene.agents.at is not None
    (height, width), geometry = scene.grids[cells.kind.name], scene.geometry
    fields = cells.columns[: min(len(cells.columns) // 3, _RANKED)].unflatten(1, (height, width))
    edged = torch.nn.functional.pad(fields, (0, 0, *[radius] * 4)).flatten(1, 2)
    row, column = (scene.agents.at * geometry.space.unit + geometry.low).long()
    corner = row.clamp(0, height - 1) * (width + 2 * radius) + column.clamp(0, width - 1)
    side = torch.arange(2 * radius + 1, device=corner.device)
    return pick(edged, corner + (side[:, None] * (width + 2 * radius) + side).view(-1, 1, 1)).flatten(0, 1)


def standing(crowd: Crowd) -> Tensor:
    """[features, n, batch]: in each column, how many fellows are below and above, and the earlier ones' sum."""
    columns = crowd.columns[: min(_RANKED, len(crowd.columns) - _name_columns(crowd))]
    if crowd.kind.size > _FLAT:
        above = columns.argsort(dim=1, descending=True, stable=True).argsort(dim=1).float()
        below = columns.shape[1] - 1 - above
    else:
        signs = (columns[:, :, None] - columns[:, None]).sign_() * crowd.mask
        below, above = signs.clamp(min=0).sum(2), -signs.clamp(max=0).sum(2)
    return squash(torch.cat([below, above, columns.cumsum(1) - columns]))


def _name_columns(crowd: Crowd) -> int:
    return (
        min(crowd.kind.size, len(crowd.columns))
        if crowd.kind.distinct and not crowd.kind.masked and crowd.kind.size <= 16
        else 0
    )


def is_listed(scene: Scene, crowd: Crowd) -> bool:
    """Whether the things are so few that the summary lists them. A described team may change its size."""
    kind, numbers = crowd.kind, sum(len(it.low) for it in crowd.kind.attributes)
    is_steady = not kind.masked and (scene.reading.guesses is not None or (not kind.agents and kind.distinct))
    return crowd.at is None and is_steady and (0 < kind.size * numbers <= _FLAT or kind.is_wide)


def summary(scene: Scene, crowds: Sequence[Crowd]) -> Tensor:
    """[features, batch]: the team's values, and each of the `crowds` as a whole."""
    columns = [scene.team]
    for crowd in crowds:
        values = crowd.columns[: len(crowd.columns) - _name_columns(crowd)]
        count = crowd.mask.sum(0, keepdim=True)
        columns += [values[:_SUMMED].sum(1) / count.clamp(min=1)] + [count / 4, squash(count)] * crowd.kind.masked
        if is_listed(scene, crowd):
            columns.append(values.flatten(0, 1))
        elif crowd.at is None and not crowd.kind.agents:
            columns += _extremes(crowd)
    return torch.cat(columns)


def _extremes(crowd: Crowd) -> list[Tensor]:
    """For each category of the first attribute that has some: its count, and the least and greatest of the others."""
    groups, values, first = crowd.mask[None], [], 0
    for attribute in crowd.kind.attributes:
        width = len(attribute.low)
        if attribute.levels and width == 1 and len(groups) == 1:
            groups = crowd.columns[first + 1 : first + 1 + attribute.levels]
        elif width == 1:
            values.append(crowd.columns[first])
        first += width * (1 + attribute.heavy + attribute.levels)
    counts = groups.sum(1)
    columns = [counts / 4, squash(counts)]
    for value in values[:3]:
        # [things, groups, batch], in 256ths of the attribute's spread
        ticks = (value * 256 + FAR // 2).clamp_(0, FAR - 1).int()[:, None]
        outside = ((1 - groups) * FAR).int().transpose(0, 1)
        for found in (nearest(ticks + outside, _EXTREMES)[0], nearest(FAR - 1 - ticks + outside, 1)[0]):
            columns.append(((found - FAR // 2) / 256 * exists(found)).flatten(0, 1))
    return columns
