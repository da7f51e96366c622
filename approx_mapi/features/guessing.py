"""Work out what a state consists of from how its numbers behave. No name has a say in it.

A wrong guess loses nothing: every number is an attribute or a place of some kind, and a mask hides only what an
experiment has shown to change nothing.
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
_MOST_HALVES = 3
_LONG = 64
"""A vector of more flags than this is one value, such as a code, and not as many things."""


def guess(problem: Problem, sample: Probe) -> dict[str, Guess]:
    """Kinds of things that between them hold every leaf."""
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
        whole = [it for it in self.tables.others if it.value(self.leaves).dim() > 2]
        listed = [Series(it, experiment, self.types) for it in self.tables.others if it not in whole]
        # The rows of a table that stays whole may be nodes, so its first column stands in for it.
        self.stand_ins = {
            Series(
                Term(field=it.field, index=[ALL, *[0] * (self.leaves[it.field].dim() - 2)]), experiment, self.types
            ): it
            for it in whole
        }
        self.places = places = find_places(self.tables, self.owned, [*listed, *self.stand_ins])
        grids = dict(places.grids or self._boards(places))
        self.kinds = [_Kind(places.agents, agents=True)] * bool(places.agents) + [_Kind(it) for it in places.others]
        if rows := places.node_rows:
            first = int(places.agents[0].levels[-1] == rows.size)
            self.kinds.append(_Kind(series=[rows], at=[rows.term.shaped("numbers", first)]))
        loose = [
            it
            for it in self._in_order(places.rest)
            if it.term.field not in grids and it is not rows and not self._housed(it)
        ]
        for kind in self.kinds:
            self._add_kind(kind)
        if grids:
            self._add(
                "grid",
                Guess(is_grid=True),
                [Term(field=k, form="{}" if it == 1 else "{}.movedim(1, 3)") for k, it in grids.items()],
            )
        self._add_loose(loose)
        self._add_bare_lists()

    def _in_order(self, series: Sequence[Series]) -> list[Series]:
        return sorted(series, key=lambda it: (self.order[it.term.field], [*it.addresses[:1], ("", ())][0][1]))

    def _boards(self, places: Places) -> Iterator[tuple[str, int]]:
        """Where nothing has coordinates, square leaves of one size are taken for a grid."""
        squares = {
            k: it.shape[1]
            for k, it in self.leaves.items()
            if it.dim() == 3 and not self.types[k].kind and 4 <= it.shape[1] == it.shape[2] != self.team
        }
        taken = {it.term.field for it in self.owned if self.team > 1}
        if not places.agents:
            yield from (
                (name, 1)
                for name, side in squares.items()
                if side == next(iter(squares.values())) and name not in taken
            )

    def _housed(self, series: Series) -> bool:
        """Give a series to the kind that it is most likely about, or to a new one. False if it is a lone value."""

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

        homes = [it for it in self.kinds if it.members[0].home == series.home]
        if series.leaf.kind and not any(it.members[0].leaf.kind == series.leaf.kind for it in homes):
            homes = [it for it in homes if it.agents and series in self.owned]  # another list is other things
        is_teams = series.home == (self.team, "") and self.team > 1
        is_code = series.size > _LONG and len(series.levels) == 2 and bool((series.before.sum(1) == 1).all())
        if series.size == 1 and not series.slots and not (homes and series.leaf.kind) and series not in self.stand_ins:
            return False
        if not homes:
            if (series.is_cut and not is_teams) or is_code:
                return False
            others = any(it.agents for it in self.kinds) or (
                series not in self.owned and any(it.leaf.kind not in ("", series.leaf.kind) for it in self.owned)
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
        # A second place in the same row may be a goal, so the first one's things hold it too.
        later = self.kinds[self.kinds.index(kind) + 1 :] if kind.place else []
        goals = [
            it
            for it in later
            if it.place
            and (it.place[0].home, it.place[0].leaf.kind) == (first.home, first.leaf.kind)
            and not self._are_for_anyone(it)
        ]
        if not (kind.agents or kind.at) and first.size > 1 and (found := self._mask(kind)):
            mask, seen = found
            guess.masks.append(mask)
            terms = self._terms([it for it in kind.series if it.term != mask.shaped("{}") or len(it.levels) > 2])
        terms += [
            term
            for it in goals
            if kind.agents or len(guess.masks) == bool(first.slots)
            for term in self._merged(it.place)
        ]
        if kind.place and not (kind.agents or first.slots or self._are_alike(kind)):
            terms.append(first.term.shaped("numbers"))
        for part in [guess] if len(guess.masks) > bool(first.slots) else self._parts(kind, guess):
            self._add(name, part, terms)
        if seen:
            self._add(name, Guess(masks=guess.masks[:-1]), self._terms(seen))

    def _terms(self, series: Sequence[Series]) -> list[Term]:
        """A term for each series, but one for a whole table of real numbers."""
        fields = defaultdict(list)
        for it in series:
            fields[it.term.field].append(it)
        terms = []
        for name, columns in fields.items():
            is_real = len(columns) > 1 and not any(it.is_whole for it in columns) and not self.types[name].is_time
            whole = self._merged(columns) if is_real else []
            terms += whole if len(whole) == 1 else [self.stand_ins.get(it, it.term) for it in columns]
        return terms

    def _merged(self, series: Sequence[Series]) -> list[Term]:
        """One term [batch, n, k] if the series are neighbouring columns of one table."""
        terms = [it.term for it in series]
        if len(terms) < 2 or any(it.more or len(it.index) != 2 or not isinstance(it.index[1], int) for it in terms):
            return terms
        name, (rows, first) = terms[0].field, terms[0].index
        assert isinstance(first, int)
        if terms != [Term(field=name, index=[rows, first + column]) for column in range(len(terms))]:
            return terms
        end = first + len(terms)
        index = [rows, (first or None, None if end == self.leaves[name].shape[2] else end, None)]
        return [Term(field=name, index=index[: 0 if index == [ALL, ALL] else 1 if index[1] == ALL else 2])]

    def _masks(self, kind: _Kind) -> Iterator[tuple[Series, Term]]:
        """Whatever might say which of these slots are in use, flags first."""
        for series in sorted(
            (it for it in kind.members if not it.leaf.role and it not in self.stand_ins),
            key=lambda it: len(it.levels) > 2,
        ):
            term, levels, usual = series.term, series.levels.tolist(), float(series.values.mode().values)
            masks = [term.shaped("finite")]
            if term.value(self.leaves).dtype == torch.bool:
                masks = [term, term.shaped("~{}")]
            elif series in kind.place and series.leaf.codes:
                masks += [
                    term.shaped("{} != level", it) for it in levels if series.leaf.labels[int(it) :][:1] == ("None",)
                ]
            elif series not in kind.place and (len(levels) == 2 or series.leaf.codes):
                masks += [term.shaped("{} != level", it) for it in levels[:_MOST_HALVES]]
            elif levels[0] in (0, -1) and series not in kind.place:
                masks.append(term.shaped("{} > 0" if levels[0] == 0 else "{} >= 0"))
            elif usual in (levels[0], levels[-1]) and self._is_nowhere(series, usual):
                masks.append(term.shaped("{} >= 0") if usual == -1 else term.shaped("{} != level", usual))
            for mask in masks:
                flags = mask.value(self.leaves)
                if 0.02 < flags[series.used].float().mean() < 0.98 and (flags != flags[:1]).any():
                    yield series, mask

    def _is_nowhere(self, series: Series, value: float) -> bool:
        return all(not it.levels[0] <= value <= it.levels[-1] for it in self.places.agents)

    def _mask(self, kind: _Kind) -> tuple[Term, list[Series]] | None:
        """The mask that hides these things' place, or else most of them; and the series that it does not hide."""
        for flag, mask in self._masks(kind):
            others = [it for it in kind.members if it is not flag and not it.leaf.role]
            if kind.place and not all(self._hides(mask, it) for it in kind.place):
                continue
            seen = [it for it in others if it not in kind.place and not self._hides(mask, it)]
            if kind.place or len(seen) < len(others) / 2:
                return mask, seen
        return None

    def _hides(self, mask: Term, series: Series) -> bool:
        """Whether the series has no say in the cost, or in what comes next, where `mask` does not hold."""
        term = self.stand_ins.get(series, series.term)
        values, unused = term.value(self.leaves), ~mask.value(self.leaves) & series.used
        hidden = values[unused].double().nan_to_num(torch.pi)
        if len(hidden) and (hidden == hidden[:1]).all():
            return len(series.levels) > 1 or not series.before.isfinite().all()
        unused = unused.view(*unused.shape, *[1] * (values.dim() - 2))
        shuffled = values[torch.randperm(len(values))].roll(1, 1).where(unused, values)
        if not (outcome := self.experiment.tampered([(term, shuffled)])):
            return False
        (following, costs), (expected, usual) = outcome, self.experiment.tampered([]) or outcome
        still = ~mask.value(expected).view(unused.shape)
        term.write(following, term.value(expected).where(still, term.value(following)))
        return bool(agree(costs, usual).all()) and all(agree(following[it], expected[it]).all() for it in expected)

    def _are_alike(self, kind: _Kind) -> bool:
        """Whether things cost the same in any order. A control that names one tells its row anyway."""
        size = kind.members[0].size
        if (
            size == 1
            or 0 <= self.experiment.problem.max_controls - size <= 2
            or not any(it.before.diff(dim=0).any() for it in kind.place)
        ):
            return True
        terms = [self.stand_ins.get(it, it.term) for it in kind.members]
        usual = self.experiment.tampered([], is_calm=True)
        other = self.experiment.tampered([(it, it.value(self.leaves).roll(1, 1)) for it in terms], is_calm=True)
        return bool(usual and other and agree(usual[1], other[1]).all())

    def _are_for_anyone(self, kind: _Kind) -> bool:
        """Whether controls were seen to change these things, and do the same to them in any order."""
        if not any(it.affected.any() for it in kind.members):
            return False
        terms = [self.stand_ins.get(it, it.term) for it in kind.members]
        usual = self.experiment.tampered([], is_calm=True)
        other = self.experiment.tampered([(it, it.value(self.leaves).roll(1, 1)) for it in terms], is_calm=True)
        if not (usual and other):
            return False
        for term in terms:
            term.write(other[0], term.value(other[0]).roll(-1, 1))
        return bool(agree(usual[1], other[1]).all()) and all(agree(it, other[0][k]).all() for k, it in usual[0].items())

    def _parts(self, kind: _Kind, guess: Guess) -> list[Guess]:
        """Where no experiment can show what a flag hides, the things on each side of it are a kind of their own."""
        flags = [
            it
            for it in kind.series
            if 1 < len(it.levels) <= (_MOST_HALVES if it.leaf.codes else 2) and it.affected.any()
        ]
        if not kind.place or kind.agents or not flags or self.experiment.tampered([]):
            return [guess]
        flag = max(flags, key=lambda it: int(it.affected.sum()) / int(it.changed.sum().clamp(min=1)))
        levels = flag.levels.tolist()
        parts = [guess.copied() for _ in levels]
        for part, level in zip(parts[1:], levels[1:], strict=True):
            part.masks.append(flag.term.shaped("{} == level", level))
            parts[0].masks.append(flag.term.shaped("{} != level", level))
        return parts

    def _add_loose(self, series: Sequence[Series]) -> None:
        """A few lone values are the team's. Of many, those of each leaf are one wide value."""
        addresses = sorted((it for one in series for it in one.addresses), key=self.tables.place.__getitem__)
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
        """A list whose items hold nothing still has a length."""
        used = {term.field for it in self.guesses.values() for term in it.masks}
        for name in (k for k, it in self.types.items() if it.role == "present" and k not in used):
            self._add(self.types[name].kind, Guess(masks=[Term(field=name)]), [])

    def _add(self, name: str, guess: Guess, terms: Sequence[Term]) -> None:
        for term in terms:
            own = term.field.removeprefix(self.types[term.field].kind) if term.form != "numbers" else "row"
            columns = "".join(f" {it}" for it in term.index if isinstance(it, int))
            guess.attributes[_free(own + columns, [*guess.attributes, "at", "present", "agents"])] = term
        self.guesses[_free(name, list(self.guesses))] = guess


def _free(text: str, taken: Sequence[str]) -> str:
    """An identifier like `text`."""
    name = re.sub(r"^(?=\d)|^$", "value", re.sub(r"[^0-9A-Za-z]+", "_", text).strip("_"))
    while name in taken or keyword.iskeyword(name):
        name += "_"
    return name
