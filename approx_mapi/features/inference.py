"""Infer a problem's feature schema from sampled stages."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem, has_own_base_policy
from approx_mapi.contract.things import Things
from approx_mapi.features.encodings import encoded, survey
from approx_mapi.features.guessing import guess
from approx_mapi.features.naming import named_list, named_rows, pointers_of
from approx_mapi.features.probing import (
    Probe,
    agents_are_alike,
    shared_cost,
    some_stages,
)
from approx_mapi.features.schema import (
    OPTIONS,
    Attribute,
    FeatureSchema,
    Kind,
    Kinds,
    fingerprint_of,
    numbers_of,
    present_rows,
    space_of,
)
from approx_mapi.features.space import Space
from approx_mapi.features.terms import ALL

_SURE_CATEGORY_LEVELS = 5
_QUANTITY_CHANGE_RATE = 0.4
"""An attribute with many levels counts as a quantity if it changes in more than this fraction of stages."""
_SPARSE_DENSITY = 0.35
_MAX_WIDE_NUMBERS = 8192
_MAX_ONE_HOT_AGENTS = 32


def infer_schema(problem: Problem, sample: Probe, sees_base: bool | None = None) -> FeatureSchema:
    """Infer the feature schema of `problem` from the stages in `sample`."""
    schema = FeatureSchema(guesses=None if problem.defines("things") else guess(problem, sample))
    schema.controls = 0 if problem.control_ranges else problem.max_controls
    schema.own_value = problem.defines("value_features") and not problem.defines("features")
    things, later = (
        schema.plain_things(problem, states, with_options=True) for states in (sample.states, sample.following)
    )
    if schema.guesses is not None:
        parts = (part for kind in schema.guesses.values() for term in kind.terms for part in term.parts)
        leaves = reader_of(problem).leaves(problem.example())
        schema.shapes = {
            part.field: list(leaves[part.field].shape[1:]) for part in parts if part.index[:1] not in ([], [ALL])
        }
        if traits_of(problem).library == "python":
            things = {**things} | {
                name: guessed.typed(things[name], reader_of(problem).leaf_types())
                for name, guessed in schema.guesses.items()
            }
    nested = {name for name, kind in things.items() if any(leaf.role == "owner" for leaf in kind._leaves.values())}
    schema.encodings = survey(things, later)
    things, later = (encoded(kinds, schema.encodings) for kinds in (things, later))
    codes = {name: {key: encoding.codes for key, encoding in schema.encodings.get(name, {}).items()} for name in things}
    # Only kinds whose positions have the same axes as the agents' share their space.
    places = [kind.at for kind in sorted(things.values(), key=lambda kind: not kind.agents) if kind.at is not None]
    axes = places[0].shape[2:] if places else torch.Size([2])
    for name, kind in things.items():
        team_values = {key: tensor[:, None] for key, tensor in kind.attributes.items() if tensor.dim() == 1}
        if values := [Attribute.survey(key, column, codes[name].get(key, 0)) for key, column in team_values.items()]:
            schema.team[name] = values
        if kind.at is not None or kind.present is not None or len(values) < len(kind.attributes):
            schema.kinds.append(_kind(name, kind, axes, codes[name], problem.team_size))
    for schema_kind in schema.kinds:
        schema_kind.is_nested = schema_kind.name in nested
    _mark_quantities(schema.kinds, things, later, codes)
    if not any(kind.agents for kind in schema.kinds):
        schema.kinds.append(Kind(name="", size=problem.team_size, attributes=[], agents=True))
    agents = next(kind for kind in schema.kinds if kind.agents)
    terms = schema.guesses and [term for guessed in schema.guesses.values() if guessed.agents for term in guessed.terms]
    agents.distinct = not agents_are_alike(problem, sample, terms)  # type: ignore[arg-type]
    schema.space = space_of(schema, problem, sample, things, later)
    if schema.space is not None:
        _mark_places(schema.kinds, things, schema.space)
        schema.fingerprint = fingerprint_of(schema, problem)
    if not schema.has_options:  # an option's index has no fixed meaning
        listed = named_list(schema, problem, sample, things)
        # A Python list has no fixed size, so its sampled length matches the number of controls only by chance.
        is_unbounded = listed and traits_of(problem).library == "python"
        schema.naming = listed if is_unbounded else named_rows(schema, problem, sample, things, later) or listed
        schema.shared_cost = shared_cost(problem, sample)
    schema.pointers = list(pointers_of(schema, things))
    schema.sees_base = (
        has_own_base_policy(problem) and sees_base is not False and _may_see_base_controls(problem, sample, sees_base)
    )
    return schema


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
        attributes=[
            Attribute.survey(key, present_rows(things, field), codes.get(key, 0)) for key, field in numbers.items()
        ],
        agents=things.agents,
        placed=placed,
        masked=things.present is not None,
        fixed=fixed and not things.agents,
        distinct=not (placed or things.is_grid or name == OPTIONS),
        named_rows=_MAX_ONE_HOT_AGENTS if things.agents else 16,
        is_grid=things.is_grid,
    )
    kind.is_wide = size == 1 and team * sum(len(attribute.low) for attribute in kind.attributes) <= _MAX_WIDE_NUMBERS
    if things.is_grid and placed:
        density = {
            key: float(field.bool().any(2).float().mean())
            for key, field in numbers.items()
            if (field != field[:1]).any()
        }
        kind.sparse = sorted(
            (key for key, fraction in density.items() if fraction < _SPARSE_DENSITY), key=density.__getitem__
        )[:2]
    return kind


def _mark_quantities(kinds: list[Kind], things: Kinds, later: Kinds, codes: Mapping[str, Mapping[str, int]]) -> None:
    """Treat attributes with many levels that change often as quantities. One-hot columns would make values jagged."""
    for kind in kinds:
        now, then = (numbers_of(snapshot[kind.name]) for snapshot in (things, later))
        for attribute in (
            attribute
            for attribute in kind.attributes
            if attribute.levels > _SURE_CATEGORY_LEVELS and not codes[kind.name].get(attribute.name)
        ):
            before, after = now[attribute.name], then[attribute.name]
            if (
                before.shape == after.shape
                and present_rows(things[kind.name], before != after).float().mean() > _QUANTITY_CHANGE_RATE
            ):
                attribute.levels = 0


def _mark_places(kinds: list[Kind], things: Mapping[str, Things], space: Space) -> None:
    """Mark the attributes whose range matches that of the space, such as goals, as positions."""
    low, high = torch.tensor(space.low, device="cpu"), torch.tensor(space.high, device="cpu")
    for kind in (kind for kind in kinds if kind.placed and not kind.is_grid and space.has_axes):
        for attribute in (attribute for attribute in kind.attributes if len(attribute.low) == len(low) > 1):
            values = present_rows(things[kind.name], numbers_of(things[kind.name])[attribute.name]).float().cpu()
            slack = (high - low) / 4 + space.unit
            attribute.is_place = len(values) > 0 and bool(
                ((values.amin(0) - low).abs() <= slack).all() & ((values.amax(0) - high).abs() <= slack).all()
            )


class _Peeking(TorchFunctionMode):
    """A torch mode that detects code that depends on concrete tensor values, which an exported program cannot do."""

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
        self.seen |= name in self._LOOKS or any(
            isinstance(index, Tensor) and index.dtype == torch.bool for index in indices
        )
        return function(*args, **kwargs or {})


def _may_see_base_controls(problem: Problem, sample: Probe, is_requested: bool | None) -> bool:
    """Return whether the base controls may be a policy input: they must be deterministic, and exportable by default."""
    state = some_stages(sample)[0]
    with _Peeking() as peeking:
        controls = problem.base_policy(state)
    spoils_export = peeking.seen and traits_of(problem).library == "torch"  # only torch code is exported
    return torch.equal(controls, problem.base_policy(state)) and bool(is_requested or not spoils_export)
