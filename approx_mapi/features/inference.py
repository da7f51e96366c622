"""The schema of a problem's features that sampled stages support."""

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

_FEW_LEVELS = 5
_RESTLESS = 0.4
"""The share of stages in which an attribute changes."""
_SPARSE = 0.35
_WIDEST = 8192
_NAMED_AGENTS = 32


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
    nested = {name for name, kind in things.items() if any(leaf.role == "owner" for leaf in kind._leaves.values())}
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
        each.is_nested = each.name in nested
    _mark_quantities(schema.kinds, things, later, codes)
    if not any(kind.agents for kind in schema.kinds):
        schema.kinds.append(Kind(name="", size=problem.team_size, attributes=[], agents=True))
    agents = next(kind for kind in schema.kinds if kind.agents)
    terms = schema.guesses and [term for it in schema.guesses.values() if it.agents for term in it.terms]
    agents.distinct = not agents_are_alike(problem, sample, terms)  # type: ignore[arg-type]
    schema.space = space_of(schema, problem, sample, things, later)
    if schema.space is not None:
        _mark_places(schema.kinds, things, schema.space)
        schema.fingerprint = fingerprint_of(schema, problem)
    if not schema.has_options:  # whose numbers mean nothing
        listed = named_list(schema, problem, sample, things)
        # A Python list has no size of its own. It is as long as the controls only by the chance of the sample.
        is_unbounded = listed and traits_of(problem).library == "python"
        schema.naming = listed if is_unbounded else named_rows(schema, problem, sample, things, later) or listed
        schema.shared_cost = shared_cost(problem, sample)
    schema.pointers = list(pointers_of(schema, things))
    schema.sees_base = (
        has_own_base_policy(problem) and sees_base is not False and _base_will_do(problem, sample, sees_base)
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
        attributes=[Attribute.survey(key, present_rows(things, it), codes.get(key, 0)) for key, it in numbers.items()],
        agents=things.agents,
        placed=placed,
        masked=things.present is not None,
        fixed=fixed and not things.agents,
        distinct=not (placed or things.is_grid or name == OPTIONS),
        named_rows=_NAMED_AGENTS if things.agents else 16,
        is_grid=things.is_grid,
    )
    kind.is_wide = size == 1 and team * sum(len(it.low) for it in kind.attributes) <= _WIDEST
    if things.is_grid and placed:
        shares = {key: float(it.bool().any(2).float().mean()) for key, it in numbers.items() if (it != it[:1]).any()}
        kind.sparse = sorted((key for key, share in shares.items() if share < _SPARSE), key=shares.__getitem__)[:2]
    return kind


def _mark_quantities(kinds: list[Kind], things: Kinds, later: Kinds, codes: Mapping[str, Mapping[str, int]]) -> None:
    """What has many levels and keeps changing is an amount. A column for each level would make the values jagged."""
    for kind in kinds:
        now, then = (numbers_of(it[kind.name]) for it in (things, later))
        for attribute in (
            it for it in kind.attributes if it.levels > _FEW_LEVELS and not codes[kind.name].get(it.name)
        ):
            before, after = now[attribute.name], then[attribute.name]
            if (
                before.shape == after.shape
                and present_rows(things[kind.name], before != after).float().mean() > _RESTLESS
            ):
                attribute.levels = 0


def _mark_places(kinds: list[Kind], things: Mapping[str, Things], space: Space) -> None:
    """An attribute that ranges over the space, such as a goal, is a place too."""
    low, high = torch.tensor(space.low, device="cpu"), torch.tensor(space.high, device="cpu")
    for kind in (it for it in kinds if it.placed and not it.is_grid and space.has_axes):
        for attribute in (it for it in kind.attributes if len(it.low) == len(low) > 1):
            values = present_rows(things[kind.name], numbers_of(things[kind.name])[attribute.name]).float().cpu()
            slack = (high - low) / 4 + space.unit
            attribute.is_place = len(values) > 0 and bool(
                ((values.amin(0) - low).abs() <= slack).all() & ((values.amax(0) - high).abs() <= slack).all()
            )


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
