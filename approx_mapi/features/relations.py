"""Features that relate things to each other. Feature columns have the shape [features, ..., batch]."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from approx_mapi.features.entities import EntitySet, EntitySets, Relation
from approx_mapi.features.schema import Kind
from approx_mapi.features.space import FAR, nearest, pick, squash

_RIVALS = 2
_KERNEL_COLUMNS = 8
"""The number of a thing's leading columns that enter the kernel sums."""
_SUMMARY_COLUMNS = 32
_RANKED_COLUMNS = 8
_MAX_FLAT_SIZE = 64
_EXTREMES = 3
_MAX_MATCHES = 8


def steps(entities: EntitySets, ticks: Tensor) -> Tensor:
    return ticks.float() if entities.geometry.ticks == 1 else ticks / entities.geometry.ticks


def exists(ticks: Tensor) -> Tensor:
    """Return 1 where `ticks` is a real distance, and 0 where it marks an absent thing."""
    return (FAR - ticks).clamp_(0, 1).float()


def own(entities: EntitySets, group: EntitySet) -> Tensor:
    """Return each thing's attributes and position features as [features, n, batch]."""
    return (
        group.columns if group.at is None else torch.cat([group.columns, entities.geometry.position_features(group.at)])
    )


def relative_view(
    entities: EntitySets, origins: Tensor, group: EntitySet, ticks: Tensor, index: Tensor
) -> list[Tensor]:
    """Return columns [features, k, a, batch] for the things at `index` [k, a, batch], relative to `origins`."""
    assert group.at is not None
    distance = steps(entities, ticks)[None]
    columns = [distance / 8, squash(distance), pick(group.brief, index)]
    if entities.geometry.space.has_axes:
        columns.append(squash(pick(group.at, index) - origins))
    return columns


def masked(columns: list[Tensor], ticks: Tensor) -> Tensor:
    """Flatten columns [features, k, ...] to [features * k, ...], with a presence flag, and zeros for absent things."""
    there = exists(ticks)[None]
    return torch.cat([there, *columns]).mul_(there).flatten(0, 1)


def neighbours(
    entities: EntitySets, group: EntitySet, other: EntitySet, count: int, extra: Tensor | None = None
) -> Tensor:
    """Describe each thing's nearest `other` things as [features, n, batch].

    `extra` [features, n of other, batch] holds further columns for each neighbour.
    """
    assert group.at is not None
    count = min(count, other.kind.size - (other is group))
    if count == 0:
        return group.columns[:0]
    ticks, index = entities.nearest(other, group, count)
    columns = relative_view(entities, group.at[:, None], other, ticks, index)
    return masked(columns if extra is None else [*columns, pick(extra, index)], ticks)


def elsewhere(entities: EntitySets, relation: Relation, agents: Tensor, ticks: Tensor) -> Tensor:
    """Return [1, ...]: the distance from `agents` [k, a, batch] to their nearest other thing, minus `ticks`."""
    first, second = pick(relation.choices[0], agents)
    # If this thing is the agent's nearest, the nearest other thing is the second nearest.
    other = first + (second - first) * (1 - (ticks - first).clamp_(max=1))
    return squash(steps(entities, other.clamp_(max=FAR) - ticks))[None]


def nearest_agents(entities: EntitySets, relation: Relation) -> Tensor:
    """Describe each thing's nearest agents, and whether they have a nearer thing, as [features, things, batch]."""
    assert relation.group.at is not None
    ticks, agents = relation.nearest_agents
    columns = relative_view(entities, relation.group.at[:, None], entities.agents, ticks, agents)
    if not relation.group.kind.fixed:
        columns.append(elsewhere(entities, relation, agents, ticks))
    return masked(columns, ticks)


def competition(entities: EntitySets, relation: Relation, ticks: Tensor, index: Tensor) -> list[Tensor]:
    """Return columns [features, k, agents, batch]: an agent's distance rank and rivals at each indexed thing."""
    assert relation.group.at is not None
    rival_ticks, rivals = (pick(values, index) for values in relation.nearest_agents)  # [nearest, k, agents, batch]
    me = torch.arange(ticks.shape[1], device=index.device)[:, None]
    ahead = (rival_ticks < ticks) | ((rival_ticks == ticks) & (rivals < me))
    lead = squash(steps(entities, ticks - relation.choices[0][0]))
    columns = [torch.stack([ahead.sum(0) / 2, ahead[0].float(), lead])]
    places = pick(relation.group.at, index)
    for rank in range(min(_RIVALS, len(ahead) - 1)):
        # Skip the agent itself: from its own rank on, take the next entry.
        distance, rival = (values[rank].where(ahead[rank], values[rank + 1]) for values in (rival_ticks, rivals))
        seen = relative_view(entities, places, entities.agents, distance, rival)
        seen += [squash(steps(entities, distance - ticks))[None], elsewhere(entities, relation, rival, distance)]
        columns.append(torch.cat(seen) * exists(distance))
    return columns


def surroundings(entities: EntitySets, group: EntitySet) -> Tensor:
    """Return [features, n, batch]: short- and long-range sums of neighbours' columns, for stationary things."""
    assert group.at is not None
    distance = steps(entities, entities.geometry.distance(group.at[..., :1], group.at[..., :1]))[..., 0]
    weights = torch.stack([(distance + 1) ** -3, 0.6**distance]) * distance.clamp(max=1)
    return (weights[:, None] @ group.columns[:_KERNEL_COLUMNS]).flatten(0, 1).clamp_(min=0).log1p_()


def kernels(entities: EntitySets, ticks: Tensor) -> Tensor:
    """Map `ticks` [things, controls, agents, batch] to three nearness weights [batch, agents, 3, controls, things]."""
    distance = steps(entities, ticks).permute(3, 2, 1, 0).contiguous()
    here, near = (1 - distance).clamp_(min=0), (distance + 1).square_().reciprocal_()
    return torch.stack([here, near, (distance * -0.25).clamp_(min=-30).exp_()], 2)


def kernel_sums(relation: Relation, weights: Tensor, index: Tensor | None, counts: Tensor | None) -> Tensor:
    """Sum the things' columns, weighted by nearness to where each control leads: [features, controls, agents, batch].

    `weights` are the `kernels` of all things, or of those selected by `index` [things, agents, batch], which `counts`
    masks with 0 or 1. Each sum is taken twice: over all things, and over those whose nearest agent is this one.
    """
    group, (_, agents, _, controls, things) = relation.group, weights.shape
    own = torch.cat([group.mask[None], group.columns[:_KERNEL_COLUMNS].clamp(min=0)]), relation.nearest_agents[1][:1]
    worth, closest = (values[:, :, None] if index is None else pick(values, index) for values in own)
    if counts is not None:
        worth = worth * counts
    worth, me = worth.permute(3, 2, 1, 0), torch.arange(agents, device=weights.device)[:, None, None]
    is_mine = closest.permute(3, 2, 1, 0) == me  # [batch, agents, things, 1]
    sums = weights.flatten(2, 3) @ torch.cat([worth.expand(-1, agents, things, -1), worth * is_mine], 3)
    return sums.mul_(4).log1p_().unflatten(2, (3, controls)).permute(2, 4, 3, 1, 0).flatten(0, 1)


def patch(entities: EntitySets, cells: EntitySet, radius: int) -> Tensor:
    """Return the grid's unblurred fields in a square around each agent, as [features, agents, batch]."""
    assert entities.agents.at is not None
    (height, width), geometry = entities.grids[cells.kind.name], entities.geometry
    fields = cells.columns[: min(len(cells.columns) // 3, _RANKED_COLUMNS)].unflatten(1, (height, width))
    edged = torch.nn.functional.pad(fields, (0, 0, *[radius] * 4)).flatten(1, 2)
    row, column = (entities.agents.at * geometry.space.unit + geometry.low).long()
    corner = row.clamp(0, height - 1) * (width + 2 * radius) + column.clamp(0, width - 1)
    side = torch.arange(2 * radius + 1, device=corner.device)
    return pick(edged, corner + (side[:, None] * (width + 2 * radius) + side).view(-1, 1, 1)).flatten(0, 1)


def ranks(entities: EntitySets, group: EntitySet) -> Tensor:
    """Return [features, n, batch]: per column, how many things are lower and higher, and the sum over earlier rows."""
    columns = group.columns[: min(_RANKED_COLUMNS, len(group.columns) - _one_hot_index_width(group))]
    if group.kind.size > _MAX_FLAT_SIZE:
        is_masked = group.present is not None and not entities.schema.is_before_format_4
        keys = columns.where(group.mask > 0, -torch.inf) if is_masked else columns
        above = keys.argsort(dim=1, descending=True, stable=True).argsort(dim=1).float()
        below = (group.mask.sum(0) if is_masked else columns.shape[1]) - 1 - above
    else:
        signs = (columns[:, :, None] - columns[:, None]).sign_()
        signs = signs if group.present is None else signs.mul_(group.mask)
        lead = signs.sum(2)
        below = signs.clamp_(min=0).sum(2)
        above = below - lead
    return squash(torch.cat([below, above, columns.cumsum(1) - columns]))


def _one_hot_index_width(group: EntitySet) -> int:
    return (
        min(group.kind.size, len(group.columns))
        if group.kind.distinct and not group.kind.masked and group.kind.size <= group.kind.named_rows
        else 0
    )


def is_listed(entities: EntitySets, group: EntitySet) -> bool:
    """Return whether the summary lists every thing of this small, fixed-size group.

    With user-defined `things`, the agents are never listed, since the policy may be used with another team size.
    """
    kind, numbers = group.kind, sum(len(attribute.low) for attribute in group.kind.attributes)
    is_steady = not kind.masked and (entities.schema.guesses is not None or (not kind.agents and kind.distinct))
    return group.at is None and is_steady and (0 < kind.size * numbers <= _MAX_FLAT_SIZE or kind.is_wide)


def summary(entities: EntitySets, groups: Sequence[EntitySet]) -> Tensor:
    """Return the team-level values and an aggregate of each of the `groups`, as [features, batch]."""
    columns = [entities.team]
    for group in groups:
        values = group.columns[: len(group.columns) - _one_hot_index_width(group)]
        count = group.mask.sum(0, keepdim=True)
        columns += [values[:_SUMMARY_COLUMNS].sum(1) / count.clamp(min=1)] + [
            count / 4,
            squash(count),
        ] * group.kind.masked
        if is_listed(entities, group):
            columns.append(values.flatten(0, 1))
        elif group.at is None and not (group.kind.agents or group.kind.is_nested or entities.schema.is_brief):
            columns += _extremes(group)
    return torch.cat(columns)


def _extremes(group: EntitySet) -> list[Tensor]:
    """Group things by their first categorical attribute. Return each group's count and its other scalars' extremes."""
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
    # Quantise to 1/256 of each attribute's scale, so that `nearest` can rank [things, values * categories, batch].
    ticks = (torch.stack(values[:3], 1) * 256 + FAR // 2).clamp_(0, FAR - 1).int()[:, :, None]
    outside = ((1 - categories) * FAR).int().transpose(0, 1)[:, None]
    least = nearest((ticks + outside).flatten(1, 2), _EXTREMES)[0]
    found = torch.cat([least, (FAR - 1 - ticks + outside).flatten(1, 2).amin(0, keepdim=True)])
    scaled = ((found - FAR // 2) / 256 * exists(found)).unflatten(1, (-1, len(categories)))
    return [*columns, scaled.transpose(0, 1).flatten(0, 2)]


def matches(entities: EntitySets, group: EntitySet) -> list[Tensor]:
    """Return columns [1, n, batch] that match each thing's categories against the rows that the team points to.

    A category selects one entry from a vector with an entry per level, or is tested for equality with a category.
    """
    return [
        (group.columns[flags] * columns[other, None]).sum(0, keepdim=True)
        for flags, is_category in _vectors(group.kind)
        for kind, columns in entities.pointed
        for other, _ in _vectors(kind)
        if is_category and flags.stop - flags.start == other.stop - other.start
    ][:_MAX_MATCHES]


def _vectors(kind: Kind) -> Iterator[tuple[slice, bool]]:
    """Yield (columns, is_category) for each vector attribute and for the one-hot flags of each categorical one."""
    first = 0
    for attribute in () if kind.placed else kind.attributes:
        width = len(attribute.low)
        if width > 1:
            yield slice(first, first + width), False
        elif attribute.levels:
            yield slice(first + 1, first + 1 + attribute.levels), True
        first += width * (1 + attribute.heavy + attribute.levels)
