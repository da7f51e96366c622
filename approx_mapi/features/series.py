"""Split a state's numbers into series, however the leaves pack them. A series is one quantity for each of n things."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.things import Leaf
from approx_mapi.features.probing import Experiment
from approx_mapi.features.terms import ALL, Address, Term

MOST_COLUMNS = 16
"""A table with more columns than this, such as a table of beliefs, is not split into series."""
_MAX_LEAF_NUMBERS = 8192
"""A leaf with more numbers than this is not analysed number by number."""
_MIN_RESPONSE_RATE = 0.1
"""An agent owns a number only if at least this fraction of its control changes affect that number."""
_MIN_CHANGES = 5
_MAX_RANGE_RATIO = 1000
"""Numbers whose joint range is this many times their narrowest range are different quantities."""
_MIN_SPEED_CORRELATION = 0.8
"""A number counts as the speed of another if its correlation with the other's change exceeds this."""


class Series:
    """The values [rows, n] of a term before and after the stages of an experiment.

    `steered` is the outcome with other controls and `shaken` with other noise. `is_cut` marks a piece of a longer
    vector.
    """

    def __init__(self, term: Term, experiment: Experiment, types: Mapping[str, Leaf], is_cut: bool = False) -> None:
        self.term, self.leaf, self.experiment, self.is_cut = term, types[term.field], experiment, is_cut
        self.addresses: Sequence[Address] = ()
        self.before, self.after, self.steered, self.shaken = (
            term.value(leaves).double() for leaves in experiment.leaves
        )
        masks = [name for name, leaf in types.items() if leaf.role == "present" and leaf.kind == self.leaf.kind]
        self.slots = Term(field=masks[0]) if masks else None
        """The presence mask of the series' list, if that list varies in length."""
        self.used = experiment.leaves[0][masks[0]] if masks else torch.ones_like(self.before, dtype=torch.bool)
        self.size = self.before.shape[1]
        self.home = self.size, self.leaf.kind if masks else ""
        """The size and the variable-length list, if any. Series with the same home may describe the same things."""

    @cached_property
    def values(self) -> Tensor:
        """The finite values of the things that are present."""
        values = self.before[self.used & self.before.isfinite()]
        return values if len(values) else values.new_zeros(1)

    @cached_property
    def levels(self) -> Tensor:
        return self.values.unique()

    @property
    def is_whole(self) -> bool:
        return bool((self.levels == self.levels.round()).all())

    @property
    def may_be_coordinate(self) -> bool:
        return not (self.leaf.codes or self.leaf.role or self.leaf.is_time) and len(self.levels) > 2

    @cached_property
    def changed(self) -> Tensor:
        """Where [rows, n] the stage changed the value."""
        return differs(self.before, self.after) & self.used

    @cached_property
    def affected(self) -> Tensor:
        """Where [rows, n] other controls led to another value."""
        return differs(self.after, self.steered) & self.used


def differs(one: Tensor, other: Tensor) -> Tensor:
    return (one != other) & ~(one.isnan() & other.isnan())


class _Statistics(NamedTuple):
    """Summary statistics of one number over the sampled stages."""

    codes: int
    levels: int
    """1 for a constant, 2 for a two-valued flag, 3 for other integers, and 4 for anything else."""
    low: float
    high: float
    changes: float
    step: float

    def is_like(self, other: "_Statistics") -> bool:
        shared = min(self.high, other.high) - max(self.low, other.low)
        overlaps = shared >= 0.4 * (max(self.high, other.high) - min(self.low, other.low))
        steps_match = max(self.step, other.step) <= 2.5 * min(self.step, other.step) or 0 in (self.step, other.step)
        return self[:2] == other[:2] and overlaps and steps_match and _are_near(self.changes, other.changes)


def _are_near(one: float, other: float) -> bool:
    return max(one, other) <= 3 * min(one, other) + 0.005


class Tables:
    """The fixed-size leaves as tables, each a list of columns of addresses, and the agent that owns each number."""

    def __init__(self, experiment: Experiment, types: Mapping[str, Leaf]) -> None:
        self.experiment, self.types, self.leaves = experiment, types, experiment.leaves[0]
        varying = {leaf_type.kind for leaf_type in types.values() if leaf_type.role == "present"}
        shapes = {name: leaf.shape[1:] for name, leaf in self.leaves.items() if leaf.shape[1:].numel()}
        is_plain = {
            name: len(shape) < 2 or (len(shape) == 2 and min(shape) <= MOST_COLUMNS) for name, shape in shapes.items()
        }
        fixed = [
            name
            for name, shape in shapes.items()
            if is_plain[name] and types[name].kind not in varying and shape.numel() <= _MAX_LEAF_NUMBERS
        ]
        self.addresses = [(name, index) for name in fixed for index in product(*map(range, shapes[name]))]
        self.place = {address: place for place, address in enumerate(self.addresses)}
        blank = torch.zeros(len(experiment.deviates), 0)
        numbers = [
            torch.cat([blank, *(leaves[name][..., None].flatten(1).double() for name in fixed)], 1)
            for leaves in experiment.leaves[:3]
        ]
        self.statistics = _statistics(numbers[0], numbers[1], [types[name].codes for name, _ in self.addresses])
        self.owners, self.speeds = _owners(numbers[0], numbers[1], numbers[2], experiment.deviates)
        self.tables: dict[str, list[list[Address]]] = defaultdict(list)
        self.others: list[Term] = []
        """The series of variable-length lists, and the leaves that are not split."""
        for name, shape in shapes.items():
            if name in fixed and not shape:
                self.tables[""] = [[*next(iter(self.tables[""]), ()), (name, ())]]
            elif name in fixed and (columns := self._columns(name)):
                self.tables[types[name].kind or name] += columns
            elif types[name].kind in varying and len(shape) == 2 and shape[1] <= MOST_COLUMNS:
                self.others += [Term(field=name, index=[ALL, column]) for column in range(shape[1])]
            elif types[name].role != "present":
                self.others.append(Term(field=name))

    def _columns(self, name: str) -> list[list[Address]]:
        """Split a leaf into columns. Things lie along the agents' axis, or else the axis whose numbers behave alike."""
        shape = self.leaves[name].shape[1:]
        if len(shape) == 1:
            return [[(name, (row,)) for row in range(shape[0])]]
        rows: list[list[Address]] = [[(name, (row, column)) for column in range(shape[1])] for row in range(shape[0])]
        columns = [list(column) for column in zip(*rows, strict=True)]

        def merit(table: list[list[Address]]) -> float:
            owners = max(len({self.owner(address) for address in column} - {-1}) for column in table)
            pairs = [self.are_alike(*pair) for column in table for pair in pairwise(column)]
            return 2 * (owners > 1) + sum(pairs) / max(len(pairs), 1) + 0.15 * (len(table) <= 3 < len(table[0]))

        may_turn = not self.types[name].kind and shape[0] <= MOST_COLUMNS and merit(rows) > merit(columns) + 0.1
        is_teams = shape[0] == self.experiment.deviates.shape[1] and merit(rows) < 2
        return rows if may_turn and not is_teams else columns if shape[1] <= MOST_COLUMNS else []

    def owner(self, address: Address) -> int:
        return self.owners[self.place[address]]

    def are_alike(self, one: Address, other: Address) -> bool:
        return self.statistics[self.place[one]].is_like(self.statistics[self.place[other]])

    def series(self, addresses: Sequence[Address], is_cut: bool = False) -> Series:
        series = Series(Term.of(addresses, self.leaves), self.experiment, self.types, is_cut)
        series.addresses = addresses
        return series

    def agents_series(self) -> list[Series]:
        """Return the series that have one number per agent, each determined by that agent's control."""
        found, team = [], self.experiment.deviates.shape[1]
        for column in (column for table in self.tables.values() for column in table):
            own = defaultdict(list)
            for address in column:
                own[self.owner(address)].append(address)
            if len(counts := {len(own[agent]) for agent in range(team)}) == 1 and counts.pop() <= MOST_COLUMNS:
                found += [
                    self.series(addresses) for addresses in zip(*(own[agent] for agent in range(team)), strict=True)
                ]
        return found

    def is_speed(self, series: Series) -> bool:
        return self.place[series.addresses[0]] in self.speeds

    def series_without(self, taken: Sequence[Series]) -> Iterator[Series]:
        """Yield the series of all numbers not in `taken`. Mixed or partly taken columns are split."""
        gone = {address for series in taken for address in series.addresses}
        sizes = [len(table[0]) for name, table in self.tables.items() if name] + [self.experiment.deviates.shape[1]]
        for name, table in self.tables.items():
            rows = {row for column in table for row, address in enumerate(column) if address in gone}
            for column in table:
                left = [address for address in column if address not in gone]
                if len(table) > 1 or self.types[column[0][0]].kind:
                    parts = (
                        [address for row, address in enumerate(column) if (row in rows) == side and address not in gone]
                        for side in (1, 0)
                    )
                    yield from (self.series(part) for part in parts if part)
                elif (
                    name
                    and not rows
                    and (
                        (sizes.count(len(column)) > 1 and self._share_a_scale(column))
                        or all(self.are_alike(*pair) for pair in pairwise(column))
                    )
                ):
                    yield self.series(column)
                else:
                    yield from (self.series(run, is_cut=True) for run in self._runs(left))

    def _share_a_scale(self, addresses: Sequence[Address]) -> bool:
        statistics = [self.statistics[self.place[address]] for address in addresses]
        narrowest = min((stats.high - stats.low for stats in statistics if stats.high > stats.low), default=torch.inf)
        return (
            max(stats.high for stats in statistics) - min(stats.low for stats in statistics)
            < _MAX_RANGE_RATIO * narrowest
        )

    def _runs(self, addresses: list[Address]) -> Iterator[list[Address]]:
        """Split a vector into blocks that repeat a short record of fields, and yield each field of each block."""
        while addresses:
            period, length = 1, 1
            for tried in range(1, min(MOST_COLUMNS // 2, len(addresses) // 2) + 1):
                unlike = (
                    k
                    for k, pair in enumerate(zip(addresses, addresses[tried:], strict=False))
                    if not self.are_alike(*pair)
                )
                repeats = 1 + next(unlike, len(addresses) - tried) // tried
                if repeats > 1 + (tried > 3) and repeats * tried > length:
                    period, length = tried, repeats * tried
            yield from (addresses[start:length:period] for start in range(period))
            addresses = addresses[length:]


def _statistics(before: Tensor, after: Tensor, codes: list[int]) -> list[_Statistics]:
    """Return the statistics of each column of `before` and `after` [rows, numbers]."""
    before, after = (values.nan_to_num(0, 0, 0) for values in (before, after))
    low, high, steps = before.amin(0), before.amax(0), (after - before).abs()
    is_flag = ((before == low) | (before == high)).all(0)
    levels = torch.where(is_flag, 1 + (low < high), 4 - (before == before.round()).all(0).long())
    step = steps.where(steps > 0, torch.nan).nanmedian(0).values.nan_to_num()
    columns = (statistic.tolist() for statistic in (levels, low, high, (steps > 0).double().mean(0), step))
    return [_Statistics(*fields) for fields in zip(codes, *columns, strict=True)]


def _owners(before: Tensor, after: Tensor, steered: Tensor, deviates: Tensor) -> tuple[list[int], set[int]]:
    """Return the agent that controls each column of [rows, numbers], or -1, and the set of columns that are speeds.

    A number that is moved by an agent's speed also belongs to that agent.
    """
    affected, deviates = differs(after, steered).float(), deviates.float()
    both, owners = (affected.T @ deviates).max(1)
    chance = deviates.mean(0)[owners]
    is_owned = (both >= _MIN_CHANGES) & (both >= affected.sum(0) * (1 + chance) / 2)
    is_owned &= both >= _MIN_RESPONSE_RATE * deviates.sum(0)[owners]
    owners, own = owners.where(is_owned, -1), is_owned.nonzero()[:, 0]
    if not 0 < len(own) <= _MAX_LEAF_NUMBERS // 8:
        return owners.tolist(), set()

    def standardised(columns: Tensor) -> Tensor:
        return torch.nn.functional.normalize(columns.nan_to_num(0, 0, 0) - columns.nan_to_num(0, 0, 0).mean(0), dim=0)

    moves = standardised(after - before).T
    correlation = (moves @ standardised(before[:, own])).maximum(moves @ standardised(after[:, own]))
    strength, speed = correlation.index_put((own, torch.arange(len(own))), correlation.new_zeros(())).max(1)
    is_moved = (strength > _MIN_SPEED_CORRELATION) & (
        (after - before).nan_to_num().abs().mean(0) < before.nan_to_num().std(0) / 2
    )
    return owners[own[speed]].where(is_moved, owners).tolist(), set(own[speed][is_moved].tolist())
