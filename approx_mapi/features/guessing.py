"""Guess the things in a state from how its numbers behave. Field names play no part in the guess.

A wrong guess loses no information: every number becomes an attribute or a position of some kind, and a mask hides only
values that are constant or that an experiment has shown to have no effect.
"""

import keyword
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Problem
from approx_mapi.features.places import Place, Places, find_places
from approx_mapi.features.probing import Experiment, Probe, agree
from approx_mapi.features.series import MOST_COLUMNS, Series, Tables
from approx_mapi.features.terms import ALL, Guess, Term

_TEAM = "team"
_MAX_SPLIT_LEVELS = 3
_LONG_ONE_HOT = 64
"""A one-hot vector longer than this is read as a single value rather than as that many things."""


def guess(problem: Problem, sample: Probe) -> dict[str, Guess]:
    """Return guessed kinds of things that together cover every leaf."""
    experiment = Experiment(problem, sample)
    with torch.device("cpu"):
        return _Guesser(experiment).guesses


@dataclass(eq=False)
class _Kind:
    place: Place = ()
    series: list[Series] = field(default_factory=list)
    agents: bool = False
    at: list[Term] = field(default_factory=list)

    @property
    def members(self) -> list[Series]:
        return [*self.place, *self.series]


class _Guesser:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.types = experiment, reader_of(experiment.problem).leaf_types()
        self.leaves, self.team, self.tables = (
            experiment.leaves[0],
            experiment.problem.team_size,
            Tables(experiment, self.types),
        )
        self.order = {name: place for place, name in enumerate(self.leaves)}
        self.guesses: dict[str, Guess] = {}
        self.owned = self.tables.agents_series()
        unsplit = [term for term in self.tables.others if term.value(self.leaves).dim() > 2]
        listed = [Series(term, experiment, self.types) for term in self.tables.others if term not in unsplit]
        # The rows of an unsplit table may be graph nodes, so its first column represents it in the search.
        self.stand_ins = {
            Series(
                Term(field=term.field, index=[ALL, *[0] * (self.leaves[term.field].dim() - 2)]), experiment, self.types
            ): term
            for term in unsplit
        }
        self.places = places = find_places(self.tables, self.owned, [*listed, *self.stand_ins])
        grids = dict(places.grids or self._boards(places))
        self.kinds = [_Kind(places.agents, agents=True)] * bool(places.agents) + [
            _Kind(place) for place in places.others
        ]
        if rows := places.node_rows:
            first = int(places.agents[0].levels[-1] == rows.size)
            self.kinds.append(_Kind(series=[rows], at=[rows.term.shaped("numbers", first)]))
        loose = [
            series
            for series in self._in_order(places.rest)
            if series.term.field not in grids and series is not rows and not self._housed(series)
        ]
        for kind in self.kinds:
            self._add_kind(kind)
        if grids:
            self._add(
                "grid",
                Guess(is_grid=True),
                [Term(field=name, form="{}" if axis == 1 else "{}.movedim(1, 3)") for name, axis in grids.items()],
            )
        self._add_loose(loose)
        self._add_bare_lists()

    def _in_order(self, series: Sequence[Series]) -> list[Series]:
        return sorted(
            series, key=lambda column: (self.order[column.term.field], [*column.addresses[:1], ("", ())][0][1])
        )

    def _boards(self, places: Places) -> Iterator[tuple[str, int]]:
        """If the agents have no position, yield the square leaves of one size as the fields of a grid."""
        squares = {
            name: leaf.shape[1]
            for name, leaf in self.leaves.items()
            if leaf.dim() == 3 and not self.types[name].kind and 4 <= leaf.shape[1] == leaf.shape[2] != self.team
        }
        taken = {series.term.field for series in self.owned if self.team > 1}
        if not places.agents:
            yield from (
                (name, 1)
                for name, side in squares.items()
                if side == next(iter(squares.values())) and name not in taken
            )

    def _housed(self, series: Series) -> bool:
        """Assign a series to the most likely kind, or to a new one. Return False if it belongs to no kind."""

        def closeness(kind: _Kind) -> tuple[bool, bool, float, int]:
            first = kind.members[0]
            is_beside = (first.leaf.kind or first.term.field) == (series.leaf.kind or series.term.field)
            both = (series.changed & first.changed).double().mean() - (
                series.changed & first.changed.roll(1, 1)
            ).double().mean()
            distance = (self.order[series.term.field] - self.order[first.term.field]) % len(self.order)
            return (
                kind.agents and series in self.owned,
                is_beside and not series.is_cut,
                round(abs(float(both)), 2),
                -distance,
            )

        homes = [kind for kind in self.kinds if kind.members[0].home == series.home]
        if series.leaf.kind and not any(kind.members[0].leaf.kind == series.leaf.kind for kind in homes):
            homes = [kind for kind in homes if kind.agents and series in self.owned]  # another list holds other things
        is_teams = series.home == (self.team, "") and self.team > 1
        is_code = series.size > _LONG_ONE_HOT and len(series.levels) == 2 and bool((series.before.sum(1) == 1).all())
        if series.size == 1 and not series.slots and not (homes and series.leaf.kind) and series not in self.stand_ins:
            return False
        if not homes:
            if (series.is_cut and not is_teams) or is_code:
                return False
            others = any(kind.agents for kind in self.kinds) or (
                series not in self.owned and any(owned.leaf.kind not in ("", series.leaf.kind) for owned in self.owned)
            )
            self.kinds.append(_Kind(series=[series], agents=is_teams and not others))
        else:
            max(homes, key=closeness).series.append(series)
        return True

    def _add_kind(self, kind: _Kind) -> None:
        first = kind.members[0]
        at = kind.at or self._merged(kind.place)
        if (
            self.places.are_nodes
            and kind.place
            and not first.leaf.codes
            and at[0].value(self.leaves).is_floating_point()
        ):
            at = [at[0].shaped("whole")]
        is_line = len(kind.place) == 1 and not self.places.are_nodes
        guess = Guess(at=at, on_line=is_line, agents=kind.agents, masks=[first.slots] if first.slots else [])
        name = first.leaf.kind or ("agents" if kind.agents and not kind.place else first.term.field)
        terms, seen = self._terms(kind.series), list[Series]()
        # A second position in the same row may be a goal, so it also becomes an attribute of this kind.
        later = self.kinds[self.kinds.index(kind) + 1 :] if kind.place else []
        goals = [
            other
            for other in later
            if other.place
            and (other.place[0].home, other.place[0].leaf.kind) == (first.home, first.leaf.kind)
            and not self._are_for_anyone(other)
        ]
        if not (kind.agents or kind.at) and first.size > 1 and (found := self._mask(kind)):
            mask, seen = found
            guess.masks.append(mask)
            terms = self._terms(
                [series for series in kind.series if series.term != mask.shaped("{}") or len(series.levels) > 2]
            )
        terms += [
            term
            for goal in goals
            if kind.agents or len(guess.masks) == bool(first.slots)
            for term in self._merged(goal.place)
        ]
        if kind.place and not (kind.agents or first.slots or self._are_alike(kind)):
            terms.append(first.term.shaped("numbers"))
        for part in [guess] if len(guess.masks) > bool(first.slots) else self._parts(kind, guess):
            self._add(name, part, terms)
        if seen:
            self._add(name, Guess(masks=guess.masks[:-1]), self._terms(seen))

    def _terms(self, series: Sequence[Series]) -> list[Term]:
        """Return one term per series, but merge adjacent continuous columns of a table into a single term."""
        fields = defaultdict(list)
        for column in series:
            fields[column.term.field].append(column)
        terms = []
        for name, columns in fields.items():
            is_real = (
                len(columns) > 1 and not any(column.is_whole for column in columns) and not self.types[name].is_time
            )
            merged = self._merged(columns) if is_real else []
            terms += merged if len(merged) == 1 else [self.stand_ins.get(column, column.term) for column in columns]
        return terms

    def _merged(self, series: Sequence[Series]) -> list[Term]:
        """Return a single term [batch, n, k] if the series are adjacent columns of one table, or else one term each."""
        terms = [column.term for column in series]
        if len(terms) < 2 or any(
            term.more or len(term.index) != 2 or not isinstance(term.index[1], int) for term in terms
        ):
            return terms
        name, (rows, first) = terms[0].field, terms[0].index
        assert isinstance(first, int)
        if terms != [Term(field=name, index=[rows, first + column]) for column in range(len(terms))]:
            return terms
        end = first + len(terms)
        index = [rows, (first or None, None if end == self.leaves[name].shape[2] else end, None)]
        return [Term(field=name, index=index[: 0 if index == [ALL, ALL] else 1 if index[1] == ALL else 2])]

    def _masks(self, kind: _Kind) -> Iterator[tuple[Series, Term]]:
        """Yield (series, mask) for each term that might mark the slots in use, trying two-valued series first."""
        for series in sorted(
            (member for member in kind.members if not member.leaf.role and member not in self.stand_ins),
            key=lambda member: len(member.levels) > 2,
        ):
            term, levels, mode = series.term, series.levels.tolist(), float(series.values.mode().values)
            masks = [term.shaped("finite")]
            if term.value(self.leaves).dtype == torch.bool:
                masks = [term, term.shaped("~{}")]
            elif series in kind.place and series.leaf.codes:
                masks += [
                    term.shaped("{} != level", level)
                    for level in levels
                    if series.leaf.labels[int(level) :][:1] == ("None",)
                ]
            elif series not in kind.place and (len(levels) == 2 or series.leaf.codes):
                masks += [term.shaped("{} != level", level) for level in levels[:_MAX_SPLIT_LEVELS]]
            elif levels[0] in (0, -1) and series not in kind.place:
                masks.append(term.shaped("{} > 0" if levels[0] == 0 else "{} >= 0"))
            elif mode in (levels[0], levels[-1]) and self._is_nowhere(series, mode):
                masks.append(term.shaped("{} >= 0") if mode == -1 else term.shaped("{} != level", mode))
            for mask in masks:
                flags = mask.value(self.leaves)
                if 0.02 < flags[series.used].float().mean() < 0.98 and (flags != flags[:1]).any():
                    yield series, mask

    def _is_nowhere(self, series: Series, value: float) -> bool:
        """Return whether `value` lies outside the range of every axis of the agents' position."""
        return all(not axis.levels[0] <= value <= axis.levels[-1] for axis in self.places.agents)

    def _mask(self, kind: _Kind) -> tuple[Term, list[Series]] | None:
        """Return a mask that hides the kind's position (or most series, if it has none), and the series left."""
        for flag, mask in self._masks(kind):
            others = [member for member in kind.members if member is not flag and not member.leaf.role]
            if kind.place and not all(self._hides(mask, axis) for axis in kind.place):
                continue
            seen = [series for series in others if series not in kind.place and not self._hides(mask, series)]
            if kind.place or len(seen) < len(others) / 2:
                return mask, seen
        return None

    def _hides(self, mask: Term, series: Series) -> bool:
        """Return whether the series has no effect on the cost or the next state where `mask` is false."""
        term = self.stand_ins.get(series, series.term)
        values, unused = term.value(self.leaves), ~mask.value(self.leaves) & series.used
        hidden = values[unused].double().nan_to_num(torch.pi)
        if len(hidden) and (hidden == hidden[:1]).all():
            return len(series.levels) > 1 or not series.before.isfinite().all()
        unused = unused.view(*unused.shape, *[1] * (values.dim() - 2))
        shuffled = values[torch.randperm(len(values))].roll(1, 1).where(unused, values)
        if not (outcome := self.experiment.tampered([(term, shuffled)])):
            return False
        (following, costs), (expected, expected_costs) = outcome, self.experiment.tampered([]) or outcome
        still_unused = ~mask.value(expected).view(unused.shape)
        term.write(following, term.value(expected).where(still_unused, term.value(following)))
        return bool(agree(costs, expected_costs).all()) and all(
            agree(following[name], expected[name]).all() for name in expected
        )

    def _are_alike(self, kind: _Kind) -> bool:
        """Return whether the things need no row index: their order leaves the cost unchanged, or controls name them."""
        size = kind.members[0].size
        if (
            size == 1
            or 0 <= self.experiment.problem.max_controls - size <= 2
            or not any(axis.before.diff(dim=0).any() for axis in kind.place)
        ):
            return True
        terms = [self.stand_ins.get(member, member.term) for member in kind.members]
        original = self.experiment.tampered([], is_calm=True)
        rolled = self.experiment.tampered([(term, term.value(self.leaves).roll(1, 1)) for term in terms], is_calm=True)
        return bool(original and rolled and agree(original[1], rolled[1]).all())

    def _are_for_anyone(self, kind: _Kind) -> bool:
        """Return whether controls affect these things regardless of their order, so that none belongs to one agent."""
        if not any(member.affected.any() for member in kind.members):
            return False
        terms = [self.stand_ins.get(member, member.term) for member in kind.members]
        original = self.experiment.tampered([], is_calm=True)
        rolled = self.experiment.tampered([(term, term.value(self.leaves).roll(1, 1)) for term in terms], is_calm=True)
        if not (original and rolled):
            return False
        for term in terms:
            term.write(rolled[0], term.value(rolled[0]).roll(-1, 1))
        return bool(agree(original[1], rolled[1]).all()) and all(
            agree(leaf, rolled[0][name]).all() for name, leaf in original[0].items()
        )

    def _parts(self, kind: _Kind, guess: Guess) -> list[Guess]:
        """If states cannot be tampered with to test a flag as a mask, split the kind into one per value of the flag."""
        flags = [
            series
            for series in kind.series
            if 1 < len(series.levels) <= (_MAX_SPLIT_LEVELS if series.leaf.codes else 2) and series.affected.any()
        ]
        if not kind.place or kind.agents or not flags or self.experiment.tampered([]):
            return [guess]
        flag = max(flags, key=lambda series: int(series.affected.sum()) / int(series.changed.sum().clamp(min=1)))
        levels = flag.levels.tolist()
        parts = [guess.copied() for _ in levels]
        for part, level in zip(parts[1:], levels[1:], strict=True):
            part.masks.append(flag.term.shaped("{} == level", level))
            parts[0].masks.append(flag.term.shaped("{} != level", level))
        return parts

    def _add_loose(self, series: Sequence[Series]) -> None:
        """Add the values that belong to no kind: as team-level values, or as one wide thing if a leaf has many."""
        addresses = sorted(
            (address for loose in series for address in loose.addresses), key=self.tables.place.__getitem__
        )
        fields = defaultdict(list)
        for address in addresses:
            fields[address[0]].append(address)
        values = []
        for name, own in fields.items():
            if len(own) <= MOST_COLUMNS:
                values += [Term(field=name, index=list(index)) for _, index in own]
            else:
                self._add(name, Guess(), [Term.of(own, self.leaves).shaped("{}[:, None]")])
        if values:
            self._add(_TEAM, Guess(), values)

    def _add_bare_lists(self) -> None:
        """Add a kind for each list whose items have no attributes, since its length is still informative."""
        used = {term.field for guess in self.guesses.values() for term in guess.masks}
        for name in (name for name, leaf in self.types.items() if leaf.role == "present" and name not in used):
            self._add(self.types[name].kind, Guess(masks=[Term(field=name)]), [])

    def _add(self, name: str, guess: Guess, terms: Sequence[Term]) -> None:
        for term in terms:
            own = term.field.removeprefix(self.types[term.field].kind) if term.form != "numbers" else "row"
            columns = "".join(f" {entry}" for entry in term.index if isinstance(entry, int))
            guess.attributes[_unused_identifier(own + columns, [*guess.attributes, "at", "present", "agents"])] = term
        self.guesses[_unused_identifier(name, list(self.guesses))] = guess


def _unused_identifier(text: str, taken: Sequence[str]) -> str:
    """Return a valid identifier that resembles `text` and is not in `taken`."""
    name = re.sub(r"^(?=\d)|^$", "value", re.sub(r"[^0-9A-Za-z]+", "_", text).strip("_"))
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name
