"""Represent a batch of states as sets of things with scaled attributes. Tensors are batch-last."""

import weakref
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.scaling import scaled
from approx_mapi.features.schema import OPTIONS, FeatureSchema, Kind, cells_of, numbers_of
from approx_mapi.features.search import is_worth_searching, search
from approx_mapi.features.space import FAR, Geometry, named, nearest, squash
from approx_mapi.runtime.tape import is_traced

_BRIEF_COLUMNS = 12
"""The number of a thing's leading columns that appear in the rows of other things."""
_MIN_SLOTS_TO_PACK = 24
NEAREST_AGENTS = 4
"""The number of nearest agents that are found for each thing."""


class EntitySet(NamedTuple):
    """The things of one kind."""

    kind: Kind
    columns: Tensor  # [attributes, n, batch]; zero where absent
    at: Tensor | None  # [axes, n, batch]
    present: Tensor | None  # [n, batch], 0 or 1

    @property
    def brief(self) -> Tensor:
        return self.columns[:_BRIEF_COLUMNS]

    @property
    def mask(self) -> Tensor:
        """The presence mask [n, batch] as floats."""
        return self.columns.new_ones(self.columns.shape[1:]) if self.present is None else self.present.float()


class EntitySets:
    """All entity sets of a batch of states, from which the rows of both networks are built."""

    def __init__(
        self, schema: FeatureSchema, geometry: Geometry | None, things: Mapping[str, Things], agents: int, clock: Tensor
    ) -> None:
        """`clock` [0 or 2, batch] holds the features of the remaining time."""
        self.schema, self._geometry, self._blank = schema, geometry, clock[:0, None]
        self.others: list[EntitySet] = []
        self.grids: dict[str, torch.Size] = {}
        if missing := {kind.name for kind in schema.kinds} - {"", OPTIONS, *things}:
            raise MapiError(f"things: the policy was trained with a kind '{missing.pop()}', which is missing here")
        self.pointed: list[tuple[Kind, Tensor]] = []
        """The kind and the columns [attributes, batch] of each row that a team-level value points to."""
        self.options: EntitySet | None = None
        for kind in schema.kinds:
            if (kind.name == OPTIONS and OPTIONS not in things) or (schema.is_brief and kind.is_nested):
                continue
            group = self._entity_set(kind, things.get(kind.name), agents)
            for pointer in (pointer for pointer in schema.pointers if pointer.kind == kind.name):
                row = things[pointer.holder].attributes[pointer.attribute].long().clamp(0, group.columns.shape[1] - 1)
                self.pointed.append((kind, group.columns.gather(1, row.expand(len(group.columns), 1, -1))[:, 0]))
            if kind.agents:
                self.agents = group
            elif kind.name == OPTIONS:
                self.options = group
            elif kind.is_grid:
                self.others += self._from_grid(group, things[kind.name])
            else:
                is_named = schema.naming is not None and schema.naming.kind == kind.name
                self.others.append(group if is_named else _packed(group))
        values = [
            scaled(attributes, {attr.name: things[name].attributes[attr.name][:, None, None] for attr in attributes})[
                :, 0
            ]
            for name, attributes in schema.team.items()
        ]
        self.team = torch.cat([clock, *values, *(columns for _, columns in self.pointed)])
        """The team-level features [values, batch]."""

    @property
    def geometry(self) -> Geometry:
        assert self._geometry is not None
        return self._geometry

    @cached_property
    def targets(self) -> list["Relation"]:
        """The agents' relation to each other kind that shares their space."""
        placed = [group for group in self.others if group.at is not None and self.agents.at is not None]
        return [Relation(self, group) for group in placed]

    def nearest(
        self, things: EntitySet, origins: EntitySet, count: int, ticks: Callable[[], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the distances and indices, each [count, origins, batch], of the `things` nearest to each origin.

        `ticks`, if given, returns the pairwise distances, so that a caller can reuse cached ones.
        """
        assert things.at is not None and origins.at is not None
        if self.geometry.paths is None and is_worth_searching(things.at, origins.at):
            return search(things.at, things.present, origins.at, origins.present, count, self.geometry.between)
        return nearest(ticks() if ticks else self.ticks(things, origins), count)

    def ticks(self, one: EntitySet, other: EntitySet) -> Tensor:
        """Return the distances [n of one, n of other, batch]. Absent things and self-pairs get at least FAR."""
        assert one.at is not None and other.at is not None
        ticks = self.geometry.distance(one.at, other.at)
        if one.present is not None:
            ticks += ((1 - one.present) * FAR)[:, None]
        if one is other:
            ticks += torch.eye(ticks.shape[0], dtype=torch.int32, device=ticks.device)[..., None] * FAR
        elif other.present is not None:
            ticks += (1 - other.present) * FAR
        return ticks

    def _entity_set(self, kind: Kind, things: Things | None, agents: int) -> EntitySet:
        numbers, present, at, columns = {} if things is None else numbers_of(things), None, None, []
        if (mask := None if things is None else things.present) is not None:
            places = ["at"] * ("at" in numbers) + [attr.name for attr in kind.attributes if attr.is_place]
            numbers |= {name: _zero_where_absent(numbers[name], mask) for name in places}
            present = mask.T.to(torch.int32, memory_format=torch.contiguous_format)
        size = present.shape[0] if present is not None else next((field.shape[1] for field in numbers.values()), agents)
        if kind.placed and things is not None:
            at = self.geometry.placed(cells_of(things) if kind.is_grid else numbers["at"])
            at = at.expand(-1, -1, self._blank.shape[2])
        for are_places, attributes in groupby(kind.attributes, lambda attribute: attribute.is_place and at is not None):
            if not are_places:
                columns.append(scaled(list(attributes), numbers, mask))
                continue
            for attribute in attributes:
                assert at is not None
                offset = self.geometry.placed(numbers[attribute.name]) - at
                columns += [squash(offset), offset.abs().sum(0, keepdim=True) / 8]
        if kind.distinct:
            index = torch.arange(size, device=self._blank.device)[:, None]
            names = (
                squash(index.float())[None]
                if kind.masked and not kind.agents
                else named(index, kind.size, kind.named_rows)
            )
            columns.append(names.expand(-1, -1, self._blank.shape[2]))
        joined = torch.cat(columns) if columns else self._blank.expand(-1, size, -1)
        return EntitySet(kind, joined if present is None else joined * present, at, present)

    def _from_grid(self, cells: EntitySet, grid: Things) -> list[EntitySet]:
        """Return a set of all cells, with their local means, and a set of the nonzero cells of each sparse field."""
        self.grids[cells.kind.name] = sides = next(iter(grid.attributes.values())).shape[1:3]
        own = cells.columns.unflatten(1, sides)
        near = _blurred(own)
        cells = cells._replace(columns=torch.cat([own, near, _blurred(near)]).flatten(1, 2))
        groups = [cells]
        for name in cells.kind.sparse:
            present = numbers_of(grid)[name].bool().any(2).T.to(torch.int32, memory_format=torch.contiguous_format)
            kind = cells.kind.model_copy(update={"is_grid": False, "fixed": False, "masked": True})
            packed = _packed(EntitySet(kind, cells.columns, cells.at, present))
            groups.append(packed._replace(columns=packed.columns * packed.mask))
        return groups


class Relation:
    """The distances between the agents and the things of one kind, computed lazily."""

    def __init__(self, entities: EntitySets, group: EntitySet) -> None:
        # The entity sets hold their relations, and a reference cycle would delay the freeing of their tensors.
        self._entity_sets, self.group = weakref.proxy(entities), group

    @cached_property
    def ticks(self) -> Tensor:
        """The pairwise distances [things, agents, batch]."""
        return self._entity_sets.ticks(self.group, self._entity_sets.agents)

    def seen(self, count: int) -> tuple[Tensor, Tensor]:
        """Return the distances and indices of each agent's nearest things, each [count, agents, batch]."""
        return self._entity_sets.nearest(self.group, self._entity_sets.agents, count, lambda: self.ticks)

    @cached_property
    def nearest_agents(self) -> tuple[Tensor, Tensor]:
        """The distances and indices of each thing's nearest agents, each [k, things, batch]."""
        agents = self._entity_sets.agents
        return self._entity_sets.nearest(
            agents, self.group, min(NEAREST_AGENTS, agents.kind.size), lambda: self.ticks.transpose(0, 1)
        )

    @cached_property
    def choices(self) -> tuple[Tensor, Tensor]:
        """The distances and indices of each agent's two nearest things."""
        return self.seen(2)


def _zero_where_absent(numbers: Tensor, present: Tensor) -> Tensor:
    """Zero the floats of absent things, since a NaN would survive a later mask. Integers are left as they are."""
    return numbers.where(present.bool()[..., None], 0) if numbers.is_floating_point() else numbers


def _blurred(fields: Tensor) -> Tensor:
    """Return the mean over each cell's 3x3 block, for `fields` [features, height, width, batch]."""
    edged = torch.nn.functional.pad(fields, (0, 0, 1, 1, 1, 1))
    across = edged[:, :, :-2] + edged[:, :, 1:-1] + edged[:, :, 2:]
    return (across[:, :-2] + across[:, 1:-1] + across[:, 2:]) / 9


def _packed(group: EntitySet) -> EntitySet:
    """Move the present things to the front, and drop the slots that no state in the batch then uses."""
    present = group.present
    if present is None or is_traced() or len(present) < _MIN_SLOTS_TO_PACK or present.device.type != "cpu":
        return group
    counts = present.sum(0)
    most = max(int(counts.max()), 1)
    slots = torch.arange(len(present), device=present.device)[:, None].expand_as(present)
    # All absent things are scattered to one extra slot, which is then dropped.
    target = (present.cumsum(0) - 1).where(present.bool(), most)
    order = slots.new_zeros(most + 1, present.shape[1]).scatter_(0, target, slots)[:most]

    def kept(values: Tensor) -> Tensor:
        return values.gather(1, order.expand(len(values), -1, -1))

    present = (slots[:most] < counts).int()
    return EntitySet(group.kind, kept(group.columns) * present, None if group.at is None else kept(group.at), present)
