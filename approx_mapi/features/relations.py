"""What things see of each other. Every function returns columns [features, ..., batch]."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from approx_mapi.features.entities import EntitySet, EntitySets, Relation
from approx_mapi.features.schema import OPTIONS, Kind
from approx_mapi.features.space import FAR, nearest, pick, squash

_RIVALS = 2
_KERNEL_COLUMNS = 8
"""How many of a thing's columns enter the kernel sums."""
_SUMMED = 32
_RANKED = 8
_FLAT = 64
_EXTREMES = 3
_MATCHES = 8


def steps(entities: EntitySets, ticks: Tensor) -> Tensor:
    return ticks.float() if entities.geometry.ticks == 1 else ticks / entities.geometry.ticks


def exists(ticks: Tensor) -> Tensor:
    return (FAR - ticks).clamp_(0, 1).float()


def own(entities: EntitySets, group: EntitySet) -> Tensor:
    """[features, n, batch]: a thing's attributes and position."""
    return (
        group.columns if group.at is None else torch.cat([group.columns, entities.geometry.position_features(group.at)])
    )


def relative_view(
    entities: EntitySets, origins: Tensor, group: EntitySet, ticks: Tensor, index: Tensor
) -> list[Tensor]:
    """Columns [features, k, a, batch] on the things that `index` [k, a, batch] names, seen from `origins`."""
    assert group.at is not None
    distance = steps(entities, ticks)[None]
    columns = [distance / 8, squash(distance), pick(group.brief, index)]
    if entities.geometry.space.has_axes:
        columns.append(squash(pick(group.at, index) - origins))
    return columns


def masked(columns: list[Tensor], ticks: Tensor) -> Tensor:
    """Columns [features, k, ...] as [features * k, ...], zero where the k-th thing does not exist."""
    there = exists(ticks)[None]
    return torch.cat([there, *columns]).mul_(there).flatten(0, 1)


def neighbours(
    entities: EntitySets, group: EntitySet, other: EntitySet, count: int, extra: Tensor | None = None
) -> Tensor:
    """[features, n, batch]: the nearest of `other`, each with its `extra` [features, n of other, batch]."""
    assert group.at is not None
    count = min(count, other.kind.size - (other is group))
    if count == 0:
        return group.columns[:0]
    ticks, index = entities.nearest(other, group, count)
    columns = relative_view(entities, group.at[:, None], other, ticks, index)
    return masked(columns if extra is None else [*columns, pick(extra, index)], ticks)


def elsewhere(entities: EntitySets, relation: Relation, agents: Tensor, ticks: Tensor) -> Tensor:
    """[1, ...]: how much farther `agents` [k, a, batch] are from their nearest other thing than `ticks`."""
    first, second = pick(relation.choices[0], agents)
    # Where this thing is the nearest, the other is the second.
    other = first + (second - first) * (1 - (ticks - first).clamp_(max=1))
    return squash(steps(entities, other.clamp_(max=FAR) - ticks))[None]


def nearest_agents(entities: EntitySets, relation: Relation) -> Tensor:
    """[features, things, batch]: each thing's nearest agents, and whether they have better things to do."""
    assert relation.group.at is not None
    ticks, agents = relation.nearest_agents
    columns = relative_view(entities, relation.group.at[:, None], entities.agents, ticks, agents)
    if not relation.group.kind.fixed:
        columns.append(elsewhere(entities, relation, agents, ticks))
    return masked(columns, ticks)


def competition(entities: EntitySets, relation: Relation, ticks: Tensor, index: Tensor) -> list[Tensor]:
    """Columns [features, k, agents, batch]: an agent's rank at the things that `index` names, and its best rivals."""
    assert relation.group.at is not None
    rival_ticks, rivals = (pick(it, index) for it in relation.nearest_agents)  # [nearest, k, agents, batch]
    me = torch.arange(ticks.shape[1], device=index.device)[:, None]
    ahead = (rival_ticks < ticks) | ((rival_ticks == ticks) & (rivals < me))
    lead = squash(steps(entities, ticks - relation.choices[0][0]))
    columns = [torch.stack([ahead.sum(0) / 2, ahead[0].float(), lead])]
    places = pick(relation.group.at, index)
    for rank in range(min(_RIVALS, len(ahead) - 1)):
        # From its own rank on, the list skips the agent itself.
        far, rival = (it[rank].where(ahead[rank], it[rank + 1]) for it in (rival_ticks, rivals))
        seen = relative_view(entities, places, entities.agents, far, rival)
        seen += [squash(steps(entities, far - ticks))[None], elsewhere(entities, relation, rival, far)]
        columns.append(torch.cat(seen) * exists(far))
    return columns


def surroundings(entities: EntitySets, group: EntitySet) -> Tensor:
    """[features, n, batch]: for things in fixed places, the sums of their neighbours' columns, near and far."""
    assert group.at is not None
    distance = steps(entities, entities.geometry.distance(group.at[..., :1], group.at[..., :1]))[..., 0]
    weights = torch.stack([(distance + 1) ** -3, 0.6**distance]) * distance.clamp(max=1)
    return (weights[:, None] @ group.columns[:_KERNEL_COLUMNS]).flatten(0, 1).clamp_(min=0).log1p_()


def kernels(entities: EntitySets, ticks: Tensor) -> Tensor:
    """Three measures of nearness [batch, agents, 3, controls, things], of `ticks` [things, controls, agents, batch]."""
    distance = steps(entities, ticks).permute(3, 2, 1, 0).contiguous()
    here, near = (1 - distance).clamp_(min=0), (distance + 1).square_().reciprocal_()
    return torch.stack([here, near, (distance * -0.25).clamp_(min=-30).exp_()], 2)


def grid_kernels(entities: EntitySets, cells: EntitySet, after: Tensor) -> Tensor:
    """The `kernels` of a grid's cells from the whole places `after` [axes, controls, agents, batch].

    Those of each place that occurs are computed once, and looked up.
    """
    assert cells.at is not None
    geometry = entities.geometry
    places, rows = geometry.cell(after).permute(2, 1, 0).unique(return_inverse=True)
    ticks = geometry.distance(cells.at[..., :1], geometry.coordinates(places[:, None]))
    table = kernels(entities, ticks[:, :, None])[0, 0]  # [3, places, cells]
    rows = rows[:, :, None] + len(places) * torch.arange(len(table), device=rows.device)[:, None]
    return table.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def kernel_sums(relation: Relation, weights: Tensor, index: Tensor | None, counts: Tensor | None) -> Tensor:
    """[features, controls, agents, batch]: the things' columns, summed by nearness to where each control leads.

    `weights` are the `kernels` of all things, or of those that `index` [things, agents, batch] names, where `counts`
    is 1 there. Things count once for all, and once more for their nearest agent.
    """
    group, (_, agents, _, controls, things) = relation.group, weights.shape
    own = torch.cat([group.mask[None], group.columns[:_KERNEL_COLUMNS].clamp(min=0)]), relation.nearest_agents[1][:1]
    worth, closest = (it[:, :, None] if index is None else pick(it, index) for it in own)
    if counts is not None:
        worth = worth * counts
    worth, me = worth.permute(3, 2, 1, 0), torch.arange(agents, device=weights.device)[:, None, None]
    is_mine = closest.permute(3, 2, 1, 0) == me  # [batch, agents, things, 1]
    sums = weights.flatten(2, 3) @ torch.cat([worth.expand(-1, agents, things, -1), worth * is_mine], 3)
    return sums.mul_(4).log1p_().unflatten(2, (3, controls)).permute(2, 4, 3, 1, 0).flatten(0, 1)


def patch(entities: EntitySets, cells: EntitySet, radius: int) -> Tensor:
    """[features, agents, batch]: a grid's own fields around each agent."""
    assert entities.agents.at is not None
    (height, width), geometry = entities.grids[cells.kind.name], entities.geometry
    fields = cells.columns[: min(len(cells.columns) // 3, _RANKED)].unflatten(1, (height, width))
    edged = torch.nn.functional.pad(fields, (0, 0, *[radius] * 4)).flatten(1, 2)
    row, column = (entities.agents.at * geometry.space.unit + geometry.low).long()
    corner = row.clamp(0, height - 1) * (width + 2 * radius) + column.clamp(0, width - 1)
    side = torch.arange(2 * radius + 1, device=corner.device)
    return pick(edged, corner + (side[:, None] * (width + 2 * radius) + side).view(-1, 1, 1)).flatten(0, 1)


def ranks(group: EntitySet) -> Tensor:
    """[features, n, batch]: in each column, how many others are below and above, and the earlier ones' sum."""
    columns = group.columns[: min(_RANKED, len(group.columns) - _name_columns(group))]
    if group.kind.size > _FLAT and group.kind.name != OPTIONS:
        above = columns.argsort(dim=1, descending=True, stable=True).argsort(dim=1).float()
        below = columns.shape[1] - 1 - above
    else:
        signs = (columns[:, :, None] - columns[:, None]).sign_()
        signs = signs if group.present is None else signs.mul_(group.mask)
        lead = signs.sum(2)
        below = signs.clamp_(min=0).sum(2)
        above = below - lead
    return squash(torch.cat([below, above, columns.cumsum(1) - columns]))


def _name_columns(group: EntitySet) -> int:
    return (
        min(group.kind.size, len(group.columns))
        if group.kind.distinct and not group.kind.masked and group.kind.size <= group.kind.named_rows
        else 0
    )


def is_listed(entities: EntitySets, group: EntitySet) -> bool:
    """Whether the things are so few that the summary lists them. A described team may change its size."""
    kind, numbers = group.kind, sum(len(it.low) for it in group.kind.attributes)
    is_steady = not kind.masked and (entities.schema.guesses is not None or (not kind.agents and kind.distinct))
    return group.at is None and is_steady and (0 < kind.size * numbers <= _FLAT or kind.is_wide)


def summary(entities: EntitySets, groups: Sequence[EntitySet]) -> Tensor:
    """[features, batch]: the team's values, and each of the `groups` as a whole."""
    columns = [entities.team]
    for group in groups:
        values = group.columns[: len(group.columns) - _name_columns(group)]
        count = group.mask.sum(0, keepdim=True)
        columns += [values[:_SUMMED].sum(1) / count.clamp(min=1)] + [count / 4, squash(count)] * group.kind.masked
        if is_listed(entities, group):
            columns.append(values.flatten(0, 1))
        elif group.at is None and not (group.kind.agents or group.kind.is_nested or entities.schema.is_brief):
            columns += _extremes(group)
    return torch.cat(columns)


def _extremes(group: EntitySet) -> list[Tensor]:
    """For each category of the first attribute that has some: its count, and the least and greatest of the others."""
    categories, values, first = group.mask[None], [], 0
    for attribute in group.kind.attributes:
        width = len(attribute.low)
        if attribute.levels and width == 1 and len(categories) == 1:
            categories = group.columns[first + 1 : first + 1 + attribute.levels]
        elif width == 1:
            values.append(group.columns[first])
        first += width * (1 + attribute.heavy + attribute.levels)
    counts = categories.sum(1)
    columns = [counts / 4, squash(counts)]
    if not values:
        return columns
    # [things, values * categories, batch], in 256ths of each attribute's spread
    ticks = (torch.stack(values[:3], 1) * 256 + FAR // 2).clamp_(0, FAR - 1).int()[:, :, None]
    outside = ((1 - categories) * FAR).int().transpose(0, 1)[:, None]
    least = nearest((ticks + outside).flatten(1, 2), _EXTREMES)[0]
    found = torch.cat([least, (FAR - 1 - ticks + outside).flatten(1, 2).amin(0, keepdim=True)])
    scaled = ((found - FAR // 2) / 256 * exists(found)).unflatten(1, (-1, len(categories)))
    return [*columns, scaled.transpose(0, 1).flatten(0, 2)]


def matches(entities: EntitySets, group: EntitySet) -> list[Tensor]:
    """Columns [1, n, batch]: what each category of a thing picks from a row that the team points to.

    That is the entry of a vector with as many numbers as the category has levels, or a flag for an equal category.
    """
    return [
        (group.columns[flags] * columns[other, None]).sum(0, keepdim=True)
        for flags, is_category in _vectors(group.kind)
        for kind, columns in entities.pointed
        for other, _ in _vectors(kind)
        if is_category and flags.stop - flags.start == other.stop - other.start
    ][:_MATCHES]


def _vectors(kind: Kind) -> Iterator[tuple[slice, bool]]:
    """The columns of each attribute that is a vector, and of each one's flags that is a category, with which it is."""
    first = 0
    for attribute in () if kind.placed else kind.attributes:
        width = len(attribute.low)
        if width > 1:
            yield slice(first, first + width), False
        elif attribute.levels:
            yield slice(first + 1, first + 1 + attribute.levels), True
        first += width * (1 + attribute.heavy + attribute.levels)
