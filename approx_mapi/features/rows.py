"""Build the networks' input rows, either from a problem's things or from its own features."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.controls import bounds
from approx_mapi.contract.problem import Entities, Problem, Views
from approx_mapi.contract.states import State, batch_size, with_width
from approx_mapi.features import relations
from approx_mapi.features.entities import EntitySet, EntitySets, Relation
from approx_mapi.features.schema import FeatureSchema, Naming
from approx_mapi.features.space import FAR, Geometry, named, pick, squash
from approx_mapi.runtime.seeding import draws_nothing, redirected

_NEAREST_THINGS = 4
_NEIGHBOURS = 2
_FEW_CONTROLS = 8
_LARGE_TEAM = 128
_KERNEL_NEIGHBOURS = 8
"""In a team of more than `_LARGE_TEAM` agents, an agent's kernel sums cover only this many nearest things."""


class PolicyInput(NamedTuple):
    rows: Tensor  # [batch, agents, features] or [batch, agents, controls, features]
    slots: Tensor  # [batch, agents, controls]: the output that scores each control
    allowed: Tensor  # [batch, agents, controls]
    options: Tensor | None = None  # [batch, agents, controls, features]: what each control leads to or names
    base: Tensor | None = None  # [batch, agents]: the base policy's controls
    context: tuple[Entities, ...] = ()  # everything else, so that no part of the state is hidden

    def with_width(self, controls: int) -> "PolicyInput":
        """Return this input truncated or padded to `controls` controls. Lists of options vary in length."""
        if self.options is None or controls == self.allowed.shape[2]:
            return self
        allowed, options = with_width(self.allowed, controls), with_width(self.options, controls)
        slots = torch.arange(controls, device=allowed.device).expand_as(allowed)
        return self._replace(slots=slots, allowed=allowed, options=options)

    def of_agents(self, narrowed: Callable[[Tensor], Tensor]) -> "PolicyInput":
        """Return this input with `narrowed` applied to every field that has an agent axis."""
        return PolicyInput(*(None if field is None else narrowed(field) for field in self[:-1]), self.context)  # type: ignore[arg-type, call-arg]


class ValueInput(NamedTuple):
    major: tuple[Entities, ...]  # sets that pass through the full network
    minor: tuple[Entities, ...] = ()  # sets that pass through one narrow layer


class Features:
    """The map from states to network inputs. Without a `schema`, both networks get the problem's own features."""

    def __init__(self, problem: Problem, schema: FeatureSchema | None = None) -> None:
        self.problem, self.schema, self.own_value = problem, schema, schema is None or schema.own_value
        self._geometry = Geometry(schema.space).to(problem.device) if schema and schema.space else None

    @property
    def controls_are_alike(self) -> bool:
        """Whether a control matters only through the thing it picks or the node it leads to, and not by its index."""
        if (schema := self.schema) is None:
            return False
        space = schema.space
        return bool(schema.naming or schema.has_options or (space and space.destinations and not space.moves))

    @draws_nothing
    def for_policy(self, state: State) -> PolicyInput:
        problem = self.problem
        allowed = problem.allowed(state)
        slots = torch.arange(allowed.shape[2], device=allowed.device).expand_as(allowed)
        if self.schema is None:
            features = problem.features(state)
            if isinstance(features, Views):
                features, slots = features
            elif features.dim() == 2:
                identity = torch.eye(problem.team_size, device=features.device).expand(features.shape[0], -1, -1)
                features = torch.cat([features.float()[:, None].expand(-1, problem.team_size, -1), identity], 2)
            return PolicyInput(self._timed(state, features), slots, allowed)
        entities = self._entity_sets(state, with_options=True)
        with redirected():  # a base policy may break ties at random
            base = self.scaled(problem.base_policy(state)) if self.schema.sees_base else None
        rows, options = _PolicyRows(entities, base, allowed.shape[2], self.controls_are_alike).built()
        groups = [group for group in (entities.agents, *entities.others) if not relations.is_listed(entities, group)]
        groups = [] if self.schema.is_brief else groups
        context = tuple(
            _entities(group, relations.own(entities, group))
            for group in groups
            if group.kind.attributes or group.kind.placed
        )
        options = None if options is None else options.permute(3, 2, 1, 0)
        return PolicyInput(rows.transpose(0, 2), slots, allowed, options, base, context)

    @draws_nothing
    def for_value(self, state: State) -> ValueInput:
        if not self.own_value:
            return _value_rows(self._entity_sets(state))
        features = self.problem.value_features(state)
        if not isinstance(features, Entities):
            rows = features[:, None] if features.dim() == 2 else features
            features = Entities(rows, rows.new_ones(rows.shape[:2], dtype=torch.bool))
        return ValueInput((Entities(self._timed(state, features.rows), features.present),))

    def read_for_value(self, state: State) -> State:
        """Return the fields that determine `for_value`, so that equal states can be detected.

        Python objects cannot be compared, so their leaves replace them if the features derive from the leaves alone.
        """
        tensors = [field for field in state if isinstance(field, Tensor)]
        if len(tensors) == len(state) or self.own_value or self.schema is None or self.schema.guesses is None:
            return state
        return (*tensors, *(leaf for leaf in reader_of(self.problem).leaves(state).values() if leaf.numel()))

    def scaled(self, controls: Tensor) -> Tensor:
        """Convert controls [batch, agents] to the policy network's scale, on which continuous ones span -1 to 1."""
        if self.problem.control_ranges is None:
            return controls.long()
        low, high = bounds(self.problem)
        return (2 * (controls - low) / (high - low).where(high > low, 1) - 1).float()

    def _entity_sets(self, state: State, with_options: bool = False) -> EntitySets:
        assert self.schema is not None
        things = self.schema.things(self.problem, state, with_options)
        return EntitySets(self.schema, self._geometry, things, self.problem.team_size, self._clock(state))

    def _clock(self, state: State) -> Tensor:
        """Return the fraction of the horizon left and the nearness of its end as [2, batch], or [0, batch] if none."""
        if (horizon := self.problem.horizon) is None:
            return torch.zeros(0, batch_size(state), dtype=torch.float32, device=self.problem.device)
        left = (horizon - state.stage).float()
        return torch.stack([left / horizon, 1 / (left.clamp(min=0) + 1)])

    def _timed(self, state: State, rows: Tensor) -> Tensor:
        """Append the `_clock` features to each row."""
        if self.problem.horizon is None:
            return rows.float()
        clock = self._clock(state).T.reshape(-1, *[1] * (rows.dim() - 2), 2)
        return torch.cat([rows.float(), clock.expand(*rows.shape[:-1], 2)], -1)


def _entities(group: EntitySet, rows: Tensor) -> Entities:
    return Entities(rows.transpose(0, 2), group.mask.T > 0)


def _for_each(values: Tensor, group: EntitySet) -> Tensor:
    """Broadcast `values` [features, batch] to [features, n, batch]."""
    return values[:, None].expand(-1, group.columns.shape[1], -1)


def _value_rows(entities: EntitySets) -> ValueInput:
    """Build the value network's input. The things that the agents act on cause the cost, so they get most detail."""
    agents, targets, major, minor = (
        entities.agents,
        {id(relation.group): relation for relation in entities.targets},
        [],
        [],
    )
    counts = [squash(group.mask.sum(0, keepdim=True)) for group in entities.others if group.kind.masked]
    team = torch.cat([entities.team[:8], *counts])
    placed = [group for group in entities.others if group.at is not None and not group.kind.is_grid]
    for group in entities.others:
        rows, relation = [relations.own(entities, group)], targets.get(id(group))
        is_minor = entities.schema.is_brief or group.kind.is_grid or (group.kind.is_nested and group.at is None)
        if is_minor or relations.is_listed(entities, group):
            if relation:
                rows.append(squash(relations.steps(entities, relation.nearest_agents[0][0]))[None])
            minor.append(_entities(group, torch.cat(rows)))
            continue
        if group.at is not None:
            extra = None
            if relation:
                rows.append(relations.nearest_agents(entities, relation))
                extra = squash(relations.steps(entities, relation.nearest_agents[0][:1]))
            fixed = group.kind.fixed
            rows.append(
                relations.surroundings(entities, group)
                if fixed
                else relations.neighbours(entities, group, group, _NEIGHBOURS, extra)
            )
            rows += [relations.neighbours(entities, group, other, 1) for other in placed if other is not group]
        major.append(_entities(group, torch.cat([*rows, _for_each(team, group)])))
    rows = [relations.own(entities, agents)]
    is_major = not relations.is_listed(entities, agents) and (not major or bool(agents.kind.attributes))
    for relation in entities.targets:
        if relation.group.kind.is_grid:
            rows.append(relations.patch(entities, relation.group, 2 if is_major else 1))
        elif is_major and not relation.group.kind.fixed:
            assert agents.at is not None
            ticks, index = relation.choices
            rows.append(
                relations.masked(
                    relations.relative_view(entities, agents.at[:, None], relation.group, ticks, index), ticks
                )
            )
        else:
            rows.append(squash(relations.steps(entities, relation.choices[0][:1])))
    if is_major and agents.at is not None:
        rows.append(relations.neighbours(entities, agents, agents, _NEIGHBOURS))
    if agents.at is not None or agents.kind.attributes:
        (major if is_major else minor).append(_entities(agents, torch.cat([*rows, _for_each(team, agents)])))
    # Leaving out the agents' means keeps each row dependent on at most one agent, if the agents move independently.
    summed_up = entities.others if is_major and agents.at is None else [agents, *entities.others]
    if len(whole := relations.summary(entities, summed_up)) or not major:
        whole = (whole if len(whole) else whole.new_zeros(1, whole.shape[1])).T[:, None]
        is_major = not major or any(group.at is None for group in entities.others) or len(entities.team) > 8
        (major if is_major else minor).append(Entities(whole, whole.new_ones(whole.shape[:2], dtype=torch.bool)))
    return ValueInput(tuple(major), tuple(minor))


class _PolicyRows:
    """A builder of agent rows [features, agents, batch] and control rows [features, controls, agents, batch]."""

    def __init__(self, entities: EntitySets, base: Tensor | None, controls: int, controls_are_alike: bool) -> None:
        self.entities, self.controls, agents = entities, controls, entities.agents
        self.rows = [
            relations.own(entities, agents),
            _for_each(relations.summary(entities, [agents, *entities.others]), agents),
        ]
        self.options: list[Tensor] = []
        self.index = torch.arange(agents.columns.shape[1], device=agents.columns.device)[:, None].expand_as(agents.mask)
        self.chosen = None
        """The base policy's controls, one-hot encoded as [controls, agents, batch]."""
        if base is not None and not entities.schema.controls:
            self.rows.append(base.T[None].float())
        elif base is not None:
            self.chosen = named(base.T.long(), controls, controls)
            if not controls_are_alike:
                self.rows.append(self.chosen)
        self.controls_are_alike = controls_are_alike

    def built(self) -> tuple[Tensor, Tensor | None]:
        entities, agents = self.entities, self.entities.agents
        if agents.at is None:
            self._add_ranks()
        else:
            self._add_space()
        if entities.schema.naming is not None:
            self._add_named(entities.schema.naming)
        if entities.options is not None:
            self._add_listed(entities.options)
        if self.options and self.chosen is not None:
            self.options.append(self.chosen[None])
        return torch.cat(self.rows), torch.cat(self.options) if self.options else None

    def _add_ranks(self) -> None:
        agents = self.entities.agents
        self.rows.append(relations.ranks(self.entities, agents))
        if not agents.kind.distinct:  # the index breaks the symmetry between otherwise identical agents
            self.rows.append(squash(self.index.float())[None])
        if self.chosen is not None and not self.controls_are_alike and self.controls <= _FEW_CONTROLS:
            self.rows += self._same_choice_counts()

    def _same_choice_counts(self) -> list[Tensor]:
        """Count the earlier and the later agents that have each base control, as two [controls, agents, batch]."""
        assert self.chosen is not None
        so_far = self.chosen.cumsum(1)
        return [squash(so_far - self.chosen), squash(so_far[:, -1:] - so_far)]

    def _add_space(self) -> None:
        entities, agents, geometry = self.entities, self.entities.agents, self.entities.geometry
        assert agents.at is not None
        after = geometry.after(agents.at) if geometry.knows_moves else None
        if after is not None:
            control = torch.arange(self.controls, device=after.device)[:, None, None].expand(after.shape[1:])
            self.options.append((after - agents.at[:, None]).abs().sum(0, keepdim=True).clamp_(max=1))
            self.options.append(
                named(control.clamp(max=_FEW_CONTROLS - 1), _FEW_CONTROLS, _FEW_CONTROLS)
                if self.controls_are_alike
                else squash(after[:0])
            )
            self.options.append(geometry.position_features(after.flatten(1, 2)).unflatten(1, after.shape[1:3]))
        if neighbours := min(_NEIGHBOURS, agents.kind.size - 1):
            ticks, index = entities.nearest(agents, agents, neighbours)
            columns = [
                *relations.relative_view(entities, agents.at[:, None], agents, ticks, index),
                (index < self.index).float()[None],
            ]
            if self.chosen is not None and not self.controls_are_alike and self.controls <= _FEW_CONTROLS:
                columns.append(pick(self.chosen, index))
            self.rows.append(relations.masked(columns, ticks))
            if after is not None:
                self._add_approach(self._ticks_after(agents, after, index), ticks)
        for relation in entities.targets:
            self._add_target(relation, after)

    def _add_target(self, relation: Relation, after: Tensor | None) -> None:
        entities, group, origins = self.entities, relation.group, self.entities.agents.at
        assert origins is not None and group.at is not None
        if group.kind.is_grid:
            self.rows.append(relations.patch(entities, group, 2))
        elif not (group.kind.fixed and after is not None):  # otherwise the kernel sums are more informative
            ticks, index = relation.seen(min(_NEAREST_THINGS, group.kind.size))
            columns = relations.relative_view(entities, origins[:, None], group, ticks, index)
            if entities.geometry.space.has_axes:
                columns.append(pick(entities.geometry.position_features(group.at), index))
            self.rows.append(relations.masked(columns + relations.competition(entities, relation, ticks, index), ticks))
            if after is not None:
                self._add_approach(self._ticks_after(group, after, index), ticks)
        kernel_sums = self._kernel_sums(relation, after)
        mean = kernel_sums.mean(1, keepdim=True)
        self.rows.append(mean[:, 0])
        if after is not None:
            self.options.append(kernel_sums - mean)

    def _kernel_sums(self, relation: Relation, after: Tensor | None) -> Tensor:
        entities, group = self.entities, relation.group
        if self.index.shape[0] > _LARGE_TEAM:
            ticks, near = relation.seen(_KERNEL_NEIGHBOURS)
            ticks_after = ticks[:, None] if after is None else self._ticks_after(group, after, near)
            ticks_after = ticks_after.maximum((ticks[:, None] >= FAR).int() * FAR)
            return relations.kernel_sums(
                relation, relations.kernels(entities, ticks_after), near, relations.exists(ticks_after[:, 0])
            )
        ticks_after = relation.ticks[:, None] if after is None else self._ticks_after(group, after, None)
        return relations.kernel_sums(relation, relations.kernels(entities, ticks_after), None, None)

    def _ticks_after(self, group: EntitySet, after: Tensor, index: Tensor | None) -> Tensor:
        """Return the distances [things, controls, agents, batch] to each thing after each control.

        If `index` [things, agents, batch] is given, only the things that it selects are included.
        """
        assert group.at is not None
        places = group.at[:, :, None] if index is None else pick(group.at, index)
        return self.entities.geometry.between(places[:, :, None], after[:, None])

    def _add_approach(self, ticks_after: Tensor, ticks: Tensor) -> None:
        """Add each control's change in distance, and resulting nearness, to things `ticks` [k, agents, batch] away."""
        change, distance = (
            relations.steps(self.entities, length) for length in (ticks_after - ticks[:, None], ticks_after)
        )
        exists = relations.exists(ticks)[:, None]
        self.options += [change.clamp(-2, 2) * exists, exists / (1 + distance)]

    def _add_listed(self, listed: EntitySet) -> None:
        """Add each option's attributes and list position to its row, and their count and means to its agent's row."""
        agents, batch = self.index.shape
        # Fold the agents into the batch axis, so that each agent's list is a separate set.
        group = listed._replace(
            columns=listed.columns.reshape(len(listed.columns), self.controls, agents * batch),
            present=listed.mask.reshape(self.controls, agents * batch),
        )
        place = squash(torch.arange(self.controls, device=group.mask.device).float())[None, :, None] * group.mask
        count = group.mask.sum(0, keepdim=True)
        own = torch.cat([group.mask[None], place, group.columns])
        self.options.append(own.unflatten(2, (agents, batch)))
        means = torch.cat([squash(count), group.columns.sum(1) / count.clamp(min=1)])
        self.rows.append(means.unflatten(1, (agents, batch)))

    def _add_named(self, naming: Naming) -> None:
        """Add the features of the thing that each control names to that control's row."""
        entities, name, shift = self.entities, naming.kind, naming.shift
        group = next(group for group in (*entities.others, entities.agents) if group.kind.name == name)
        things, agents = group.columns.shape[1], self.index.shape[0]
        own = torch.cat(
            [
                group.mask[None],
                relations.own(entities, group),
                *([] if entities.schema.is_brief else [relations.ranks(entities, group)]),
                *relations.matches(entities, group),
            ]
        )
        columns = [own[:, :, None].expand(-1, -1, agents, -1)]
        if relation := next((target for target in entities.targets if target.group is group), None):
            assert entities.agents.at is not None
            index = torch.arange(things, device=own.device)[:, None, None].expand_as(relation.ticks)
            seen = relations.relative_view(entities, entities.agents.at[:, None], group, relation.ticks, index)
            seen += relations.competition(entities, relation, relation.ticks, index)
            columns.append(torch.cat(seen) * relations.exists(relation.ticks))
            if not group.kind.fixed and not group.kind.is_grid:
                columns.append(relations.neighbours(entities, group, group, 1)[:, :, None].expand(-1, -1, agents, -1))
        # Controls that name no thing are identified by their position before or after those that do.
        control = torch.arange(self.controls, device=own.device)
        end = self.controls if naming.is_list else shift + things
        spare = torch.stack([control == 0, control < shift, control == end, control >= end]).float()
        spare[0] *= shift > 0
        self.options.append(spare[..., None, None].expand(-1, -1, *self.index.shape))
        self.options.append(
            torch.nn.functional.pad(torch.cat(columns), (0, 0, 0, 0, shift, self.controls - things - shift))
        )
        if self.chosen is not None:
            self.options.append(torch.stack(self._same_choice_counts()))
