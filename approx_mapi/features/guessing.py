"""Work out what a state consists of from its fields' names, shapes, types and sampled values."""

import keyword
import re
from collections.abc import Iterator, Mapping
from typing import Literal

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.core.problem import Problem
from approx_mapi.core.things import Things
from approx_mapi.features.probing import Probe, agree, disturbed, is_plain, outcome_of, some_stages

Fields = Mapping[str, Tensor]
_AXES = (("x", "y", "z"), ("row", "col"), ("row", "column"), ("r", "c"), ("lat", "lon"))
_NO_PLACE = re.compile(r"vel|speed|accel|heading|direction|belief|prob|stock|level|count|pipeline", re.I)
_PLACE = re.compile(r"(^|[_.])(x|pos|positions?|loc|locations?|places?)$", re.I)

Form = Literal["{}", "~{}", "{} > 0", "{} >= 0", "({} >= 0).all(2)", "{}[:, None]", "{}.movedim(1, 3)", "numbers"]
_FORMS = {
    "{}": lambda it: it,
    "~{}": lambda it: ~it,
    "{} > 0": lambda it: it > 0,
    "{} >= 0": lambda it: it >= 0,
    "({} >= 0).all(2)": lambda it: (it >= 0).all(2),
    "{}[:, None]": lambda it: it[:, None],
    "{}.movedim(1, 3)": lambda it: it.movedim(1, 3),
    "numbers": lambda it: torch.arange(it.shape[1], device=it.device).expand(it.shape[0], -1),
}


class Term(BaseModel):
    """A simple expression in one field."""

    field: str
    form: Form = "{}"

    def value(self, fields: Fields) -> Tensor:
        return _FORMS[self.form](fields[self.field])

    def __str__(self) -> str:
        numbers = "torch.arange({0}.shape[1]).expand({0}.shape[0], -1)"
        return (numbers if self.form == "numbers" else self.form).format(f"state.{self.field}")


class Guess(BaseModel):
    """One kind of thing in terms of the fields."""

    at: list[Term] = []
    """One term for all axes, or one for each."""
    present: Term | None = None
    agents: bool = False
    is_grid: bool = False
    attributes: dict[str, Term] = {}

    def add(self, field: str, form: Form = "{}") -> None:
        name = re.sub(r"\W|^(?=\d)", "_", field.partition(".")[2] or field)
        while name in (*self.attributes, "at", "present", "agents", "self") or keyword.iskeyword(name):
            name += "_"
        self.attributes[name] = Term(field=field, form=form)

    def things(self, fields: Fields) -> Things:
        attributes = {name: term.value(fields) for name, term in self.attributes.items()}
        if self.is_grid:
            return Things.on_grid(**attributes)
        axes = [term.value(fields) for term in self.at]
        at = torch.stack(axes, -1) if len(axes) > 1 else next(iter(axes), None)
        return Things(at, self.present and self.present.value(fields), self.agents, **attributes)

    def __str__(self) -> str:
        axes = ", ".join(map(str, self.at))
        parts = [f"at={axes}" if len(self.at) == 1 else f"at=torch.stack([{axes}], -1)"] * bool(self.at)
        parts += [f"present={self.present}"] * bool(self.present) + ["agents=True"] * self.agents
        parts += [f"{name}={term}" for name, term in self.attributes.items()]
        return f"Things{'.on_grid' * self.is_grid}({', '.join(parts)})"


def as_code(guesses: Mapping[str, Guess]) -> str:
    """The `things` method that says the same."""
    lines = [f'        "{name}": {guess},' for name, guess in guesses.items()]
    return "\n".join(["def things(self, state):", "    return {", *lines, "    }"])


def guess(problem: Problem, sample: Probe) -> dict[str, Guess]:
    """Kinds of things that between them hold every field."""
    return _Guesser(problem, sample).kinds


class _Guesser:
    """Each step takes the fields that it recognises out of `left`."""

    def __init__(self, problem: Problem, sample: Probe) -> None:
        self.problem, self.fields = problem, problem._fields(sample.states)
        self.state, self.controls = some_stages(sample)
        self.draws = torch.rand(len(self.controls), problem.noise_size, device=problem.device)
        plain = is_plain(problem, self.state)
        self.outcome = outcome_of(problem, self.state, self.controls, self.draws) if plain else None
        # The networks see the time that is left in any case.
        self.left = [
            name for name, it in self.fields.items() if it.numel() and (name != "stage" or not problem.horizon)
        ]
        self.kinds: dict[str, Guess] = {}
        self._find_coordinates()
        self._find_grid()
        self._find_nodes()
        self._find_single_places()
        self._find_agents()
        self._find_masks()
        self._hand_out_attributes()

    def _find_coordinates(self) -> None:
        for name in list(self.left):
            if name in self.left and self.fields[name].dim() == 2 and (axes := self._axes_with(name)):
                self._new_kind(axes)
        for name in list(self.left):
            field = self.fields[name]
            is_pair = field.dim() == 3 and field.shape[2] in (2, 3) and not _NO_PLACE.search(name)
            is_line = field.dim() == 2 and field.is_floating_point() and field.shape[1] > 1 and _PLACE.search(name)
            if (is_pair or is_line) and field.dtype != torch.bool and len(field.unique()) > 2:
                self._new_kind([name])

    def _axes_with(self, name: str) -> list[str]:
        """Fields such as `ship_x` and `ship_y`, if `name` is the first of them."""
        for first, *others in _AXES:
            pattern = re.compile(rf"(?<![a-z]){first}(?=s?([^a-z]|$))")
            siblings = [pattern.sub(other, name) for other in others]
            found = [it for it in siblings if it in self.left and self.fields[it].shape == self.fields[name].shape]
            if pattern.search(name) and found and not _NO_PLACE.search(name):
                return [name, *found]
        return []

    def _find_grid(self) -> None:
        """A grid is as large as the whole coordinates of the things on it."""
        pairs = [kind.things(self.fields).at for kind in self.kinds.values()]
        pairs += [self.fields[name][:, None] for name in self.left if self.fields[name].shape[1:] == (2,)]
        tops = [it.flatten(0, 1).amax(0).tolist() for it in pairs if it.shape[2:] == (2,) and _is_whole(it)]
        grid, size = Guess(is_grid=True), None
        for name in list(self.left):
            shape = self.fields[name].shape
            for start in range(1, len(shape) - 1) if len(shape) in (3, 4) else ():
                sides = shape[start : start + 2]
                holds = any(
                    all(side / 2 <= top + 1 <= side for side, top in zip(sides, it, strict=True)) for it in tops
                )
                is_board = len(shape) == 3 and sides[0] == sides[1] != self.problem.team_size and not pairs
                if min(sides) >= 4 and (holds or is_board) and size in (None, sides):
                    grid.add(name, "{}" if start == 1 else "{}.movedim(1, 3)")
                    self.left.remove(name)
                    size = sides
                    break
        if size:
            self.kinds[self._free("grid")] = grid

    def _find_nodes(self) -> None:
        """Whole numbers, one for each agent, that run over the rows of other fields or over other things' numbers."""
        team, tops = self.problem.team_size, {}
        for name in self.left if not self.kinds else ():
            field = self.fields[name]
            if field.dim() <= 2 and _is_whole(field) and field.min() >= -1:
                tops[name] = int(field.max()) + 1
        for name, top in tops.items():
            if self.fields[name][0].numel() != team or len(self.fields[name].unique()) < 0.7 * top or top < 3:
                continue
            rows = [it for it in self.left if self.fields[it].dim() > 1 and self._count(it) != team]
            nodes = [it for it in rows if top <= self._count(it) <= 1.2 * top]
            others = [it for it in rows if top >= 6 and tops.get(it) == top and it not in nodes]
            if nodes or others:
                self._new_kind([name], "{}" if self.fields[name].dim() == 2 else "{}[:, None]")
                for other in others:
                    self._new_kind([other])
                if nodes:
                    self.kinds[self._free("nodes")] = Guess(at=[Term(field=nodes[0], form="numbers")])
                return

    def _find_single_places(self) -> None:
        """A depot, or a lone agent, has coordinates with no axis for the things."""
        axes = {2 if it.is_grid else it.things(self.fields).at.shape[2:].numel() for it in self.kinds.values()}
        counts = {self.problem.team_size, *map(self._size, self.kinds.values())}
        for name in list(self.left):
            field = self.fields[name]
            fits = field.dim() == 2 and field.shape[1] in axes - counts - {1} and field.dtype != torch.bool
            if fits and "." not in name and not _NO_PLACE.search(name):
                self._new_kind([name], "{}[:, None]")

    def _find_agents(self) -> None:
        """Of the kinds that are as many as the team, the agents are those whose places answer most to the controls."""
        rivals = [it for it in self.kinds.values() if not it.is_grid and self._size(it) == self.problem.team_size]
        if self.outcome and len(rivals) > 1:
            other = outcome_of(
                self.problem, self.state, disturbed(self.problem, self.state, self.controls, 1), self.draws
            )
            ends = [self.problem._fields(it[0]) for it in (self.outcome, other or self.outcome)]
            rivals.sort(key=lambda kind: float(agree(*(kind.at[0].value(it) for it in ends)).float().mean()))
        if rivals:
            rivals[0].agents = True

    def _find_masks(self) -> None:
        for kind in self.kinds.values():
            if kind.at and not kind.agents and kind.at[0].form == "{}":
                kind.present = self._mask_of(kind.at[0].field)

    def _hand_out_attributes(self) -> None:
        masks = {kind.present.field for kind in self.kinds.values() if kind.present}
        for name in self.left:
            if self.fields[name].dim() == 1:
                self.kinds.setdefault(self._team, Guess()).add(name)
            elif not (name in masks and self.fields[name].dtype == torch.bool) and not name.endswith(".present"):
                self._home_of(name).add(name)
        # A second place in the same row may be a goal, so the first one's things hold it too.
        placed = [kind for kind in self.kinds.values() if len(kind.at) == 1 and kind.at[0].form == "{}"]
        placed.sort(key=lambda kind: not kind.agents)
        for index, kind in enumerate(placed):
            field = kind.at[0].field
            first = next((it for it in placed[:index] if self._beside(it, field) and it.present == kind.present), None)
            if first:
                first.add(field)

    def _home_of(self, name: str) -> Guess:
        """The kind of the same size whose mask hides nothing of this field, nearest before it in the state."""
        mask, order = self._mask_of(name), list(self.fields)
        homes = [kind for kind in self.kinds.values() if self._beside(kind, name)]
        homes = [
            kind
            for kind in homes
            if not kind.present or kind.present.field == name or kind.present == mask or self._hides(kind.present, name)
        ]
        homes = [kind for kind in homes if kind.at or kind.present == mask or (kind.present and not mask)]

        def remoteness(kind: Guess) -> tuple[bool, bool, int]:
            first = _first_field(kind)
            owns_mask = kind.present is not None and kind.present.field == name
            return not owns_mask, first[:4] != name[:4], (order.index(name) - order.index(first)) % len(order)

        if homes:
            return min(homes, key=remoteness)
        is_team = self._count(name) == self.problem.team_size and not any(it.agents for it in self.kinds.values())
        kind = Guess(present=mask, agents=is_team and mask is None)
        self.kinds[self._free("agents" if kind.agents else name.partition(".")[0])] = kind
        return kind

    def _mask_of(self, name: str) -> Term | None:
        if (given := f"{name.rpartition('.')[0]}.present") in self.fields and "." in name:
            return Term(field=given)
        if self._count(name) == self.problem.team_size and not any(it.at and it.agents for it in self.kinds.values()):
            return None  # these are the agents' own
        return next((mask for mask in self._masks(self._count(name)) if self._hides(mask, name)), None)

    def _masks(self, count: int) -> Iterator[Term]:
        """Whatever might say which of `count` slots are in use."""
        for name, field in sorted(self.fields.items(), key=lambda it: it[1].dtype != torch.bool):
            forms: list[Form] = []
            if field.shape[1:] == (count,):
                forms = ["{}", "~{}"] if field.dtype == torch.bool else ["{} > 0", "{} >= 0"]
            elif field.dim() == 3 and field.shape[1] == count and _is_whole(field):
                forms = ["({} >= 0).all(2)"]
            for term in (Term(field=name, form=form) for form in forms):
                if 0.02 < term.value(self.fields).float().mean() < 0.98:
                    yield term

    def _hides(self, mask: Term, name: str) -> bool:
        """Whether the field has no say in the cost, or in what comes next, at the slots that `mask` leaves out."""
        if self.outcome is None or name not in self.state._fields or self.fields[name].dim() < 2:
            return False
        field, used = getattr(self.state, name), mask.value(self.problem._fields(self.state))
        if mask.field == name:  # such as a place of -1
            return mask.form in ("{} >= 0", "({} >= 0).all(2)") and len(field[~used].unique()) == 1
        shuffled = field[torch.randperm(len(field), device=field.device)].roll(1, 1).where(~_over(used, field), field)
        other = outcome_of(self.problem, self.state._replace(**{name: shuffled}), self.controls, self.draws)
        if other is None or agree(shuffled, field).all() or not agree(other[1], self.outcome[1]).all():
            return False
        one, two = (self.problem._fields(it[0]) for it in (self.outcome, other))
        unused = _over(~mask.value(one), field)
        return all(bool((agree(one[it], two[it]) | (it == name and unused)).all()) for it in one)

    def _new_kind(self, axes: list[str], form: Form = "{}") -> None:
        self.kinds[self._free(axes[0].partition(".")[0])] = Guess(at=[Term(field=it, form=form) for it in axes])
        self.left = [name for name in self.left if name not in axes]

    def _beside(self, kind: Guess, name: str) -> bool:
        """Whether a field has a row for each of these things."""
        if kind.is_grid or self._size(kind) != self._count(name):
            return False
        return _first_field(kind).rpartition(".")[0].partition(".")[0] == name.rpartition(".")[0].partition(".")[0]

    def _size(self, kind: Guess) -> int:
        first = (kind.at or list(kind.attributes.values()))[0].value(self.fields)
        return 0 if kind.is_grid or first.dim() == 1 else first.shape[1]

    def _count(self, name: str) -> int:
        return self.fields[name].shape[1]

    def _free(self, name: str) -> str:
        return self._free(f"{name}_") if name in self.kinds or name == self._team else name

    _team = "team"


def _first_field(kind: Guess) -> str:
    return (kind.at or list(kind.attributes.values()))[0].field


def _is_whole(field: Tensor) -> bool:
    return field.dtype != torch.bool and (not field.is_floating_point() or bool((field == field.round()).all()))


def _over(mask: Tensor, field: Tensor) -> Tensor:
    """A mask [batch, n] with as many axes as `field`."""
    return mask.view(*mask.shape, *[1] * (field.dim() - 2))
