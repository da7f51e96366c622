"""The feature schema of a problem: its kinds of things, the scales of their attributes, and its space.

A `FeatureSchema` is plain data. It fixes the meaning of every feature, so checkpoints store it.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, Self

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, traits_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import ended
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.features.encodings import Encodings, encoded
from approx_mapi.features.probing import (
    Probe,
    SharedCost,
    probe,
)
from approx_mapi.features.space import Space
from approx_mapi.features.terms import Guess
from approx_mapi.runtime import noise

Kinds = Mapping[str, Things]
OPTIONS = "(options)"
"""The name of the kind that holds the agents' options. Only the policy network sees this kind."""

_MAX_LEVELS = 12
_MAX_LOG_WIDTH = 8
"""An attribute with more numbers than this, such as a belief vector, gets no logarithm columns."""


class Attribute(BaseModel):
    """How one attribute is scaled, as `(value - low) / spread`, and which extra columns it gets."""

    name: str
    low: list[float]
    spread: list[float]
    levels: int = 0
    """The number of integer values if the attribute may be categorical, or else 0."""
    step: int = 1
    """The spacing between those values."""
    heavy: bool = False
    """Whether the distribution has a long right tail, so that a logarithm resolves the typical values better."""
    is_place: bool = False

    @classmethod
    def survey(cls, name: str, values: Tensor, codes: int = 0) -> Self:
        """Fit an attribute to `values` [samples, numbers]. If `codes` > 0, they are labels with that many codes."""
        if codes:
            return cls(name=name, low=[0] * values.shape[1], spread=[codes / 2] * values.shape[1], levels=codes)
        values = values.float() if len(values) else values.new_zeros(1, values.shape[1], dtype=torch.float)
        low, span, deviation = values.amin(0), values.amax(0) - values.amin(0), values.std(0, correction=0)
        spread = deviation.maximum(span / 30).where(span > 0, low.abs().clamp(min=1))
        is_integer = bool((values == values.round()).all()) and float(values.abs().max()) < 2**24
        step = (is_integer and math.gcd(*(values - values.min()).long().unique().tolist())) or 1
        levels = int(values.max() - values.min()) // step + 1
        is_category = is_integer and 2 < levels <= _MAX_LEVELS // values.shape[1]
        skew = ((values - values.mean(0)) / spread).pow(3).mean(0)
        if is_category:
            low = low.min().expand_as(low)
        heavy = not is_category and len(low) <= _MAX_LOG_WIDTH and bool((skew > 1.5).any()) and len(values.unique()) > 2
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
    """Whether these things have the same positions in every state."""
    distinct: bool = False
    """Whether a thing's row index may carry information, in which case the index becomes a feature."""
    named_rows: int = 16
    """The row index is one-hot encoded for up to this many things, and binary encoded for more."""
    is_grid: bool = False
    is_wide: bool = False
    """Whether this is a single thing whose numbers, even if they are many, are copied into every agent's row."""
    is_nested: bool = False
    """Whether these things are items of lists inside other things, whose rows already summarise them."""
    sparse: list[str] = []
    """The grid fields that are nonzero in few cells. Those cells are also treated as things."""


class Naming(BaseModel):
    """Control `shift + k` names the k-th thing of `kind`."""

    kind: str
    shift: int
    is_list: bool = False
    """Whether the things form a variable-length list, which usually has fewer rows than there are controls."""


class Pointer(BaseModel):
    """A team-level value, `attribute` of the kind `holder`, that is a row index into `kind`."""

    holder: str
    attribute: str
    kind: str


class FeatureSchema(BaseModel):
    guesses: dict[str, Guess] | None
    """The guessed kinds of things, or None if the problem defines `things`."""
    shapes: dict[str, list[int]] = {}
    """The shapes of the leaves that the guesses index into."""
    encodings: Encodings = {}
    kinds: list[Kind] = []
    team: dict[str, list[Attribute]] = {}
    """The team-level attributes, keyed by the kind that holds them."""
    space: Space | None = None
    naming: Naming | None = None
    pointers: list[Pointer] = []
    shared_cost: SharedCost | None = None
    sees_base: bool = False
    own_value: bool = False
    """Whether the value network uses the problem's `value_features` instead of derived features."""
    is_brief: bool = False
    """Whether the policy sees only each kind's count and means, plus the things that the controls name."""
    is_before_format_4: bool = False
    """Whether networks of an earlier format were trained on it. They keep the ranks and biases that they knew."""
    controls: int = 0
    """The largest number of controls of any agent, or 0 for continuous controls."""
    fingerprint: list[float] = []

    @property
    def has_options(self) -> bool:
        return any(kind.name == OPTIONS for kind in self.kinds)

    def for_played_episodes(self) -> Self:
        """Return the variant of this schema for learned Q-factors.

        The shared cost is dropped, since no sweep rates the agents as if it were paid. If controls pick from a list and
        there is no space, the features are brief: more episodes then help more than detail on the other things.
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
        """Raise an error if the states of `problem` do not match this schema, and warn about a new field."""
        state = problem.example()
        if self.has_options != problem.defines("options"):
            raise MapiError("the policy and this problem differ in whether their controls are options")
        if traits_of(problem).library == "python":  # a state from `state_from` is read strictly against the leaf schema
            state = problem.state_from(**state._asdict())
            (problem.things if self.guesses is None else reader_of(problem).leaves)(state)
        if self.guesses is None:
            return
        leaves = {name: leaf for name, leaf in reader_of(problem).leaves(state).items() if leaf.numel()}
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
        """Return this schema adapted to another instance, whose space may be larger or connected differently."""
        with noise.seeded("reading"):
            if self.space is None or _fingerprints_match(
                self.fingerprint, fingerprint := fingerprint_of(self, problem)
            ):
                return self
            sample = probe(problem)
            space = space_of(
                self, problem, sample, *(self.things(problem, states) for states in (sample.states, sample.following))
            )
        assert space is not None
        if (space.moves or space.destinations) is None:
            space.moves, space.destinations = self.space.moves, self.space.destinations
        kept = {"unit": self.space.unit, "names": self.space.names}
        if space.moves is not None:
            kept["moves"] = self.space.moves or space.moves  # type: ignore[assignment]
        return self.model_copy(update={"space": space.model_copy(update=kept), "fingerprint": fingerprint})


def numbers_of(things: Things) -> dict[str, Tensor]:
    """Return each per-thing attribute, including the position `at`, as [batch, n, numbers]."""
    named = {name: values for name, values in things.attributes.items() if values.dim() > 1}
    if things.is_grid:
        named = {name: values.flatten(1, 2) for name, values in named.items()}
    elif things.at is not None:
        named["at"] = things.at
    return {name: values.flatten(2) if values.dim() > 2 else values[..., None] for name, values in named.items()}


def cells_of(grid: Things) -> Tensor:
    """Return the coordinates [1, cells, 2] of a grid's cells in row-major order."""
    field = next(iter(grid.attributes.values()))
    cell = torch.arange(field.shape[1] * field.shape[2], device=field.device)
    return torch.stack([cell // field.shape[2], cell % field.shape[2]], 1)[None]


def present_rows(things: Things, values: Tensor) -> Tensor:
    """Return the rows [samples, numbers] of `values` [batch, n, numbers] whose things are present."""
    return values.flatten(0, 1) if things.present is None else values[things.present.bool()]


def space_of(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds, later: Kinds) -> Space | None:
    """Infer the space from sampled `things` and their values one stage `later`. Return None if no kind is placed."""
    kinds = [kind for kind in schema.kinds if kind.placed]
    if not kinds:
        return None
    places, steps = [], None
    for kind in kinds:
        now = things[kind.name]
        at = cells_of(now) if kind.is_grid else numbers_of(now)["at"]
        places.append(present_rows(now, at).float())
        if kind.agents and at.shape[1] == problem.team_size:
            then = later[kind.name]
            # The agents' positions in a terminal state may be meaningless.
            goes_on = ~ended(problem, sample.following)[:, None].expand(at.shape[:2])
            stays = Things(
                present=goes_on if now.present is None else goes_on & now.present.bool() & then.present.bool()
            )
            origins, taken, ends = (
                present_rows(stays, values) for values in (at, sample.controls[..., None], numbers_of(then)["at"])
            )
            steps = (origins.float(), taken[:, 0].long(), ends.float())
        if (label := schema.encodings.get(kind.name, {}).get("at")) and label.codes:  # cover unsampled labels too
            places.append(places[-1].new_full((1, places[-1].shape[1]), label.codes - 1))
    first = things[kinds[0].name]
    has_axes = first.is_grid or first.at.dim() == 3 or first.at.is_floating_point()
    controls = 0 if problem.control_ranges or schema.has_options else problem.max_controls
    return Space.survey(torch.cat(places), has_axes, steps, controls)


def fingerprint_of(schema: FeatureSchema, problem: Problem) -> list[float]:
    """Return checksums of sampled positions, which distinguish instances with different spaces."""
    problem = problem.to("cpu")
    with noise.seeded("fingerprint"):
        things = schema.things(problem, probe(problem, episodes=(6,), stages=0).following)
    places = [
        cells_of(things[kind.name]) if kind.is_grid else things[kind.name].at for kind in schema.kinds if kind.placed
    ]
    return [float(at.double().nan_to_num(0, 0, 0).sum()) for at in places]


def _fingerprints_match(one: list[float], other: list[float]) -> bool:
    return all(abs(a - b) <= 1e-5 * abs(a) for a, b in zip(one, other, strict=True))
