"""The schema of a problem's features: its kinds of things, the scales of their attributes, and its space.

A `FeatureSchema` is plain data. It fixes the meaning of every feature, so a checkpoint keeps it.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import torch
from pydantic import BaseModel
from torch import Tensor
from torch.overrides import TorchFunctionMode

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem, has_own_base_policy
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.encodings import Encodings, encoded, survey
from approx_mapi.features.guessing import guess
from approx_mapi.features.probing import (
    Probe,
    SharedCost,
    agents_are_alike,
    probe,
    shared_cost,
    some_stages,
)
from approx_mapi.features.space import Space
from approx_mapi.features.terms import ALL, Guess
from approx_mapi.runtime import noise

Kinds = Mapping[str, Things]
OPTIONS = "(options)"
"""The kind that controls pick from. Only the policy sees it."""

_MOST_LEVELS, _FEW_LEVELS = 12, 5
_RESTLESS = 0.4
"""The share of stages in which an attribute changes."""
_NARROW = 8
"""An attribute with more numbers than this, such as a belief, is passed on as it is."""
_SPARSE = 0.35
_OFTEN = 0.1
_WIDEST = 8192
_EVIDENCE = 6.0
"""Standard errors."""


class Attribute(BaseModel):
    name: str
    low: list[float]
    spread: list[float]
    levels: int = 0
    """If it may be a category: how many whole values it takes."""
    step: int = 1
    """How far apart those lie."""
    heavy: bool = False
    """Whether it has a long tail, so that its logarithm tells more of the usual values."""
    is_place: bool = False

    @classmethod
    def survey(cls, name: str, values: Tensor, codes: int = 0) -> Self:
        """From `values` [samples, numbers], which are labels if they have so many `codes`."""
        if codes:
            return cls(name=name, low=[0] * values.shape[1], spread=[codes / 2] * values.shape[1], levels=codes)
        values = values.float() if len(values) else values.new_zeros(1, values.shape[1], dtype=torch.float)
        low, span, deviation = values.amin(0), values.amax(0) - values.amin(0), values.std(0, correction=0)
        spread = deviation.maximum(span / 30).where(span > 0, low.abs().clamp(min=1))
        is_whole = bool((values == values.round()).all()) and float(values.abs().max()) < 2**24
        step = (is_whole and math.gcd(*(values - values.min()).long().unique().tolist())) or 1
        levels = int(values.max() - values.min()) // step + 1
        is_category = is_whole and 2 < levels <= _MOST_LEVELS // values.shape[1]
        skew = ((values - values.mean(0)) / spread).pow(3).mean(0)
        if is_category:
            low = low.min().expand_as(low)
        heavy = not is_category and len(low) <= _NARROW and bool((skew > 1.5).any()) and len(values.unique()) > 2
        category: dict[str, Any] = {"levels": levels, "step": step} if is_category else {}
        return cls(name=name, low=low.tolist(), spread=spread.tolist(), heavy=heavy, **category)


class Kind(BaseModel):
    name: str
    size: int
    attributes: list[Attribute]
    agents: bool = False
    placed: bool = False
    masked: bool = False
    fixed: bool = False
    """Whether these things stand in the same places in every state."""
    distinct: bool = False
    """Whether the row that a thing has may say something of it."""
    is_grid: bool = False
    is_wide: bool = False
    """Whether this is one thing with many numbers, which every row gets as they are."""
    is_nested: bool = False
    """Whether these things lie in lists within other things, whose own rows sum them up."""
    sparse: list[str] = []
    """A grid's fields whose few set cells count as things."""


class Naming(BaseModel):
    """Control `shift + k` names the k-th thing of `kind`."""

    kind: str
    shift: int
    is_list: bool = False
    """Whether the things are a list that is mostly shorter than the controls."""


class Pointer(BaseModel):
    """The team's value `attribute`, of the kind `holder`, is the number of a row of `kind`."""

    holder: str
    attribute: str
    kind: str


class FeatureSchema(BaseModel):
    guesses: dict[str, Guess] | None
    """None if the problem has `things`."""
    shapes: dict[str, list[int]] = {}
    """Of the leaves that the guesses take apart by their indices."""
    encodings: Encodings = {}
    kinds: list[Kind] = []
    team: dict[str, list[Attribute]] = {}
    """The values of the whole team, by the kind that lists them."""
    space: Space | None = None
    naming: Naming | None = None
    pointers: list[Pointer] = []
    shared_cost: SharedCost | None = None
    sees_base: bool = False
    own_value: bool = False
    """Whether the value network sees the problem's `value_features` all the same."""
    is_brief: bool = False
    """Whether the networks see of each kind only its count and means, beside the things that controls name."""
    controls: int = 0
    """The most that an agent has; 0 if they are real."""
    fingerprint: list[float] = []

    @property
    def has_options(self) -> bool:
        return any(kind.name == OPTIONS for kind in self.kinds)

    def for_played_episodes(self) -> Self:
        """A Q-network has no sweep that takes a shared cost as paid. And where it scores the rows of a list one by
        one, more episodes teach it more than the details of the other things would.
        """
        scores_a_list = self.has_options or bool(self.naming and self.naming.is_list)
        return self.model_copy(update={"shared_cost": None, "is_brief": scores_a_list and self.space is None})

    def things(self, problem: Problem, state: State, with_options: bool = False) -> Mapping[str, Things]:
        return encoded(self.plain_things(problem, state, with_options), self.encodings)

    def plain_things(self, problem: Problem, state: State, with_options: bool = False) -> Mapping[str, Things]:
        reader = reader_of(problem)
        listed = {OPTIONS: options} if with_options and (options := reader.options(state)) else {}
        if self.guesses is None:
            return {**problem.things(state), **listed}
        leaves = reader.leaves(state)
        return {name: kind.things(leaves) for name, kind in self.guesses.items()} | listed

    def require_fit(self, problem: Problem) -> None:
        """Refuse a problem whose states are not those that this schema was made for."""
        state = problem.example()
        if self.has_options != problem.defines("options"):
            raise MapiError("the policy and this problem differ in whether their controls are options")
        if traits_of(problem).library == "python":  # which holds a state from outside to its schema
            state = problem.state_from(**state._asdict())
            (problem.things if self.guesses is None else reader_of(problem).leaves)(state)
        if self.guesses is None:
            return
        leaves = {name: it for name, it in reader_of(problem).leaves(state).items() if it.numel()}
        known = {part.field for kind in self.guesses.values() for term in kind.terms for part in term.parts}
        new = [name for name in leaves if name not in known and traits_of(problem).library != "python"]
        if lacking := sorted(known - leaves.keys()):
            instead = f"; it has '{new[0]}'" if new else ""
            raise MapiError(f"the policy was trained on a field '{lacking[0]}', which this state lacks{instead}")
        for name, shape in self.shapes.items():
            if list(leaves[name].shape[1:]) != shape:
                raise MapiError(
                    f"the field '{name}' had the shape {shape} in training, not {list(leaves[name].shape[1:])}"
                )
        if new:
            warnings.warn(f"the policy does not see the field '{new[0]}', which it was not trained on", stacklevel=1)

    def moved_to(self, problem: Problem) -> Self:
        """This schema for another instance, whose space may be larger or linked in other ways."""
        with noise.seeded("reading"):
            if self.space is None or _same(self.fingerprint, fingerprint := _fingerprint(self, problem)):
                return self
            sample = probe(problem)
            space = _space(
                self, problem, sample, *(self.things(problem, it) for it in (sample.states, sample.following))
            )
        assert space is not None
        if (space.moves or space.destinations) is None:
            space.moves, space.destinations = self.space.moves, self.space.destinations
        kept = {"unit": self.space.unit, "names": self.space.names}
        if space.moves is not None:
            kept["moves"] = self.space.moves or space.moves  # type: ignore[assignment]
        return self.model_copy(update={"space": space.model_copy(update=kept), "fingerprint": fingerprint})


def infer_schema(problem: Problem, sample: Probe, sees_base: bool | None = None) -> FeatureSchema:
    """The schema of `problem` that `sample` supports."""
    schema = FeatureSchema(guesses=None if problem.defines("things") else guess(problem, sample))
    schema.controls = 0 if problem.control_ranges else problem.max_controls
    schema.own_value = problem.defines("value_features") and not problem.defines("features")
    things, later = (schema.plain_things(problem, it, with_options=True) for it in (sample.states, sample.following))
    if schema.guesses is not None:
        parts = (part for kind in schema.guesses.values() for term in kind.terms for part in term.parts)
        leaves = reader_of(problem).leaves(problem.example())
        schema.shapes = {it.field: list(leaves[it.field].shape[1:]) for it in parts if it.index[:1] not in ([], [ALL])}
        if traits_of(problem).library == "python":
            things = {**things} | {
                name: it.typed(things[name], reader_of(problem).leaf_types()) for name, it in schema.guesses.items()
            }
    schema.encodings = survey(things, later)
    things, later = (encoded(it, schema.encodings) for it in (things, later))
    codes = {name: {key: it.codes for key, it in schema.encodings.get(name, {}).items()} for name in things}
    # Distances run among the things that are placed as the agents are.
    places = [it.at for it in sorted(things.values(), key=lambda it: not it.agents) if it.at is not None]
    axes = places[0].shape[2:] if places else torch.Size([2])
    for name, kind in things.items():
        own = {key: it[:, None] for key, it in kind.attributes.items() if it.dim() == 1}
        if values := [Attribute.survey(key, it, codes[name].get(key, 0)) for key, it in own.items()]:
            schema.team[name] = values
        if kind.at is not None or kind.present is not None or len(values) < len(kind.attributes):
            schema.kinds.append(_kind(name, kind, axes, codes[name], problem.team_size))
    for each in schema.kinds:
        each.is_nested = any(leaf.role == "owner" for leaf in things[each.name]._leaves.values())
    _mark_quantities(schema.kinds, things, later, codes)
    if not any(kind.agents for kind in schema.kinds):
        schema.kinds.append(Kind(name="", size=problem.team_size, attributes=[], agents=True))
    agents = next(kind for kind in schema.kinds if kind.agents)
    terms = schema.guesses and [term for it in schema.guesses.values() if it.agents for term in it.terms]
    agents.distinct = not agents_are_alike(problem, sample, terms)  # type: ignore[arg-type]
    schema.space = _space(schema, problem, sample, things, later)
    if schema.space is not None:
        _mark_places(schema.kinds, things, schema.space)
        schema.fingerprint = _fingerprint(schema, problem)
    if not schema.has_options:  # whose numbers mean nothing
        listed = _named_list(schema, problem, sample, things)
        # A Python list has no size of its own. It is as long as the controls only by the chance of the sample.
        is_unbounded = listed and traits_of(problem).library == "python"
        schema.naming = listed if is_unbounded else _naming(schema, problem, sample, things, later) or listed
        schema.shared_cost = shared_cost(problem, sample)
    schema.pointers = list(_pointers(schema, things))
    schema.sees_base = (
        has_own_base_policy(problem) and sees_base is not False and _base_will_do(problem, sample, sees_base)
    )
    return schema


def numbers_of(things: Things) -> dict[str, Tensor]:
    """Each attribute of the things themselves, their place among them, as [batch, n, numbers]."""
    named = {name: it for name, it in things.attributes.items() if it.dim() > 1}
    if things.is_grid:
        named = {name: it.flatten(1, 2) for name, it in named.items()}
    elif things.at is not None:
        named["at"] = things.at
    return {name: it.flatten(2) if it.dim() > 2 else it[..., None] for name, it in named.items()}


def cells_of(grid: Things) -> Tensor:
    """The coordinates [1, cells, 2] of a grid's cells, row by row."""
    field = next(iter(grid.attributes.values()))
    cell = torch.arange(field.shape[1] * field.shape[2], device=field.device)
    return torch.stack([cell // field.shape[2], cell % field.shape[2]], 1)[None]


def _present(things: Things, values: Tensor) -> Tensor:
    """The rows [samples, numbers] of `values` [batch, n, numbers] that exist."""
    return values.flatten(0, 1) if things.present is None else values[things.present.bool()]


def _kind(name: str, things: Things, axes: torch.Size, codes: Mapping[str, int], team: int) -> Kind:
    numbers = numbers_of(things)
    placed = axes == (2,) if things.is_grid else things.at is not None and things.at.shape[2:] == axes
    size = (things.present if things.present is not None else next(iter(numbers.values()))).shape[1]
    fixed = things.is_grid or (placed and things.present is None and bool((things.at == things.at[:1]).all()))
    if placed:
        numbers.pop("at", None)
    kind = Kind(
        name=name,
        size=size,
        attributes=[Attribute.survey(key, _present(things, it), codes.get(key, 0)) for key, it in numbers.items()],
        agents=things.agents,
        placed=placed,
        masked=things.present is not None,
        fixed=fixed and not things.agents,
        distinct=not (placed or things.is_grid or name == OPTIONS),
        is_grid=things.is_grid,
    )
    kind.is_wide = size == 1 and team * sum(len(it.low) for it in kind.attributes) <= _WIDEST
    if things.is_grid and placed:
        shares = {key: float(it.bool().any(2).float().mean()) for key, it in numbers.items() if (it != it[:1]).any()}
        kind.sparse = sorted((key for key, share in shares.items() if share < _SPARSE), key=shares.__getitem__)[:2]
    return kind


def _space(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds, later: Kinds) -> Space | None:
    kinds = [kind for kind in schema.kinds if kind.placed]
    if not kinds:
        return None
    places, steps = [], None
    for kind in kinds:
        now = things[kind.name]
        at = cells_of(now) if kind.is_grid else numbers_of(now)["at"]
        places.append(_present(now, at).float())
        if kind.agents and at.shape[1] == problem.team_size:
            then = later[kind.name]
            stays = Things(present=None if now.present is None else now.present.bool() & then.present.bool())
            origins, taken, ends = (
                _present(stays, it) for it in (at, sample.controls[..., None], numbers_of(then)["at"])
            )
            steps = (origins.float(), taken[:, 0].long(), ends.float())
        if (label := schema.encodings.get(kind.name, {}).get("at")) and label.codes:  # names that no sample had
            places.append(places[-1].new_full((1, places[-1].shape[1]), label.codes - 1))
    first = things[kinds[0].name]
    has_axes = first.is_grid or first.at.dim() == 3 or first.at.is_floating_point()
    controls = 0 if problem.control_ranges or schema.has_options else problem.max_controls
    return Space.survey(torch.cat(places), has_axes, steps, controls)


def _mark_quantities(kinds: list[Kind], things: Kinds, later: Kinds, codes: Mapping[str, Mapping[str, int]]) -> None:
    """What has many levels and keeps changing is an amount. A column for each level would make the values jagged."""
    for kind in kinds:
        now, then = (numbers_of(it[kind.name]) for it in (things, later))
        for attribute in (
            it for it in kind.attributes if it.levels > _FEW_LEVELS and not codes[kind.name].get(it.name)
        ):
            before, after = now[attribute.name], then[attribute.name]
            if before.shape == after.shape and _present(things[kind.name], before != after).float().mean() > _RESTLESS:
                attribute.levels = 0


def _mark_places(kinds: list[Kind], things: Mapping[str, Things], space: Space) -> None:
    """An attribute that ranges over the space, such as a goal, is a place too."""
    low, high = torch.tensor(space.low, device="cpu"), torch.tensor(space.high, device="cpu")
    for kind in (it for it in kinds if it.placed and not it.is_grid and space.has_axes):
        for attribute in (it for it in kind.attributes if len(it.low) == len(low) > 1):
            values = _present(things[kind.name], numbers_of(things[kind.name])[attribute.name]).float().cpu()
            slack = (high - low) / 4 + space.unit
            attribute.is_place = len(values) > 0 and bool(
                ((values.amin(0) - low).abs() <= slack).all() & ((values.amax(0) - high).abs() <= slack).all()
            )


def _naming(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds, later: Kinds) -> Naming | None:
    """Controls name things if there are as many of each, and the thing that one would name stands out."""
    if not schema.controls or (schema.space and (schema.space.moves or schema.space.destinations)):
        return None
    agents = next(kind for kind in schema.kinds if kind.agents)
    best, strongest = None, _EVIDENCE
    for kind in (it for it in schema.kinds if 0 <= schema.controls - it.size <= 2 and it.size > 1):
        if not (kind.attributes or (kind.placed and not kind.is_grid)):
            continue
        now, then = (torch.cat([*numbers_of(it[kind.name]).values()], 2).float().nan_to_num() for it in (things, later))
        if now.shape != then.shape:
            continue
        signs = torch.cat([now, then - now, (then != now).float()], 2)[:, None].expand(-1, problem.team_size, -1, -1)
        if kind.placed and agents.placed and not kind.is_grid:
            goals = numbers_of(things[kind.name])["at"][:, None].float().nan_to_num()
            before, after = (numbers_of(it[agents.name])["at"][:, :, None].float() for it in (things, later))
            nearer = (goals - after).norm(dim=3, keepdim=True) - (goals - before).norm(dim=3, keepdim=True)
            signs = torch.cat([signs, nearer], 3)
        signs = signs - signs.mean(0)
        # An agent's own row answers to its control in any case.
        rivals = ~(torch.eye(problem.team_size, kind.size, dtype=torch.bool, device=signs.device) & kind.agents)
        usual = (signs * rivals[..., None]).sum(2, keepdim=True) / rivals.sum(1)[:, None, None]
        signs = (signs - usual) / (signs.std((0, 1, 2)) + 1e-9)
        for shift in range(schema.controls - kind.size + 1):
            is_named = rivals & (sample.controls[..., None] == torch.arange(kind.size, device=signs.device) + shift)
            evidence = float(signs[is_named].sum(0).abs().max() / is_named.sum().clamp(min=1).sqrt())
            if evidence > strongest:
                best, strongest = Naming(kind=kind.name, shift=shift), evidence
    return best


def _named_list(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds) -> Naming | None:
    """Controls name the rows of a list if the last allowed one never passes its end, and often is its last row."""
    if not schema.controls or not problem.defines("allowed"):
        return None
    allowed = problem.allowed(sample.states).any(1)
    reach = (allowed * torch.arange(1, allowed.shape[1] + 1, device=allowed.device)).amax(1)
    for kind in (kind for kind in schema.kinds if kind.masked and kind.attributes and not kind.agents):
        present = things[kind.name].present.bool()
        ends = (present * torch.arange(1, present.shape[1] + 1, device=present.device)).amax(1)
        beyond = (reach - ends)[ends > 0]
        shift = int(beyond.max()) if len(beyond) else -1
        reached = ends[ends > 0][beyond == shift]
        if 0 <= shift <= 2 and len(reached) > _OFTEN * len(beyond) and len(reached.unique()) > 2:
            return Naming(kind=kind.name, shift=shift, is_list=True)
    return None


def _pointers(schema: FeatureSchema, things: Kinds) -> Iterator[Pointer]:
    """The team's whole numbers that range over just the rows of a kind, and point to no absent one."""
    for holder, attributes in schema.team.items():
        for attribute in attributes:
            index = things[holder].attributes[attribute.name]
            if len(rows := index.unique().tolist()) < 3 or rows != list(range(len(rows))):
                continue
            for kind in (kind for kind in schema.kinds if kind.size == len(rows) and kind.attributes):
                present = things[kind.name].present
                if not (kind.is_grid or kind.name == OPTIONS) and (
                    present is None or present.gather(1, index.long()[:, None]).all()
                ):
                    yield Pointer(holder=holder, attribute=attribute.name, kind=kind.name)


class _Peeking(TorchFunctionMode):
    """Notices code that looks at the values of tensors, which an exported program cannot do."""

    _LOOKS = frozenset(
        [
            "item",
            "tolist",
            "numpy",
            "__array__",
            "__bool__",
            "__int__",
            "__float__",
            "__index__",
            "__iter__",
            "nonzero",
            "unique",
            "masked_select",
        ]
    )
    seen = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        indices = (args[1] if isinstance(args[1], tuple) else args[1:2]) if name == "__getitem__" else ()
        self.seen |= name in self._LOOKS or any(isinstance(it, Tensor) and it.dtype == torch.bool for it in indices)
        return function(*args, **kwargs or {})


def _base_will_do(problem: Problem, sample: Probe, insisted: bool | None) -> bool:
    """A policy that sees the base policy's controls must still be deterministic, and still export."""
    state = some_stages(sample)[0]
    with _Peeking() as peeking:
        controls = problem.base_policy(state)
    spoils_export = peeking.seen and traits_of(problem).library == "torch"  # an adapter's problem never exports
    return torch.equal(controls, problem.base_policy(state)) and bool(insisted or not spoils_export)


def _fingerprint(schema: FeatureSchema, problem: Problem) -> list[float]:
    """Numbers that differ between instances whose spaces differ."""
    problem = problem.to("cpu")
    with noise.seeded("fingerprint"):
        things = schema.things(problem, probe(problem, episodes=(6,), stages=0).following)
    places = [cells_of(things[it.name]) if it.is_grid else things[it.name].at for it in schema.kinds if it.placed]
    return [float(it.double().nan_to_num(0, 0, 0).sum()) for it in places]


def _same(one: list[float], other: list[float]) -> bool:
    return all(abs(a - b) <= 1e-5 * abs(a) for a, b in zip(one, other, strict=True))
