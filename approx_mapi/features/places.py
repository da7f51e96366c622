"""Find the series that are positions: those that controls move, and those that share their range or meet them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.features.series import Series, Tables

Place = Sequence[Series]
"""A position, as one series per axis."""

_MAX_AXES = 3
_MAX_CANDIDATES = 6
_STEADY, _UNSTEADY = 0.3, 0.8
"""Bounds on `_noise_ratio`: below the first, noise is negligible; from the second on, a series is no coordinate."""
_MAX_MEETING_RATIO = 0.6
"""Things meet the agents if, when a control affects them, their distance is below this fraction of that by chance."""
_MIN_MEETINGS = 6
_TYPICAL_RANGE_STDS = 2.0
"""The typical range reaches this many standard deviations from the mean, which covers a uniform distribution."""
_MAX_CATEGORY_LEVELS = 4
"""A lone axis with at most this many values is a category rather than a coordinate."""


class Places(NamedTuple):
    agents: Place = ()
    others: Sequence[Place] = ()
    rest: Sequence[Series] = ()
    """The series that are not part of any position."""
    are_nodes: bool = False
    node_rows: Series | None = None
    """A series with one row per node."""
    grids: Sequence[tuple[str, int]] = ()
    """The leaves that cover the agents' grid, each as its name and the first of its two grid axes."""


def find_places(tables: Tables, owned: Sequence[Series], listed: Sequence[Series]) -> Places:
    """Find all positions. `owned` are the agents' own series, and `listed` those from `tables.others`."""
    team = tables.experiment.deviates.shape[1]

    def rest(axes: Place) -> list[Series]:
        # A single agent owns everything that it affects, so in that case only its position is set apart.
        return [*tables.series_without([*owned, *axes] if team > 1 else axes), *listed]

    def with_owned(places: Places) -> Places:
        return places._replace(
            rest=[*(series for series in owned if team > 1 and series not in places.agents), *places.rest]
        )

    moved = _moved(tables, owned)
    for count in range(min(len(moved), _MAX_AXES), 1, -1):
        for axes in combinations(moved, count):
            if (places := _around(tables, axes, rest(axes))).others or places.grids:
                return with_owned(places)
    for axis in (series for series in owned if len(series.levels) > 2 and _noise_ratio(series) < _UNSTEADY):
        if nodes := _nodes(axis, rest([axis])):
            return with_owned(nodes)
        if (
            axis in moved
            and len(axis.levels) > _MAX_CATEGORY_LEVELS
            and (places := _around(tables, [axis], rest([axis]))).others
        ):
            return with_owned(places)
    if team > 1 and len(moved) > 1 and all(_noise_ratio(series) < _STEADY for series in moved):
        return with_owned(Places(moved[:_MAX_AXES], (), rest(moved)))
    # Stationary agents may still have a table of coordinates, recognised by another table with the same range.
    for table in (table for table in tables.tables.values() if 1 < len(table) <= _MAX_AXES and len(table[0]) == team):
        axes = tuple(tables.series(column) for column in table if all(tables.owner(address) < 0 for address in column))
        fits = len(axes) == len(table) and all(
            axis.may_be_coordinate and _overlap(axis, axes[0]) > 0.5 for axis in axes
        )
        if fits and (places := _around(tables, axes, rest(axes))).others:
            return with_owned(places)
    return with_owned(Places(rest=rest(())))


def _noise_ratio(series: Series) -> float:
    """Return the effect of other noise on a series, divided by the effect of other controls."""
    by_noise, by_control = (
        (outcome - series.after).nan_to_num(0, 0, 0).abs() for outcome in (series.shaken, series.steered)
    )
    if series.leaf.codes:
        by_noise, by_control = by_noise.sign(), by_control.sign()
    if not by_control.any():  # the control acts through a speed, so its effect is delayed
        by_control = (series.after - series.before).nan_to_num(0, 0, 0).abs()
    return float(by_noise.mean() / by_control[series.experiment.deviates].mean().clamp(min=1e-30))


def _moved(tables: Tables, owned: Sequence[Series]) -> list[Series]:
    """Return the owned series that move in both directions, in the smallest steps relative to their range."""
    steps = {}
    for series in (
        axis
        for axis in owned
        if axis.may_be_coordinate and not tables.is_speed(axis) and _noise_ratio(axis) < _UNSTEADY
    ):
        moves = (series.after - series.before)[series.changed].nan_to_num(0, 0, 0)
        step = float(moves.abs().median() / (series.levels[-1] - series.levels[0])) if len(moves) else 1.0
        small = moves[moves.abs() <= 2 * moves.abs().median()] if len(moves) else moves
        if step <= 0.5 and 0.1 < float((small > 0).double().mean()) < 0.9:
            steps[series] = step
    return [axis for axis, step in steps.items() if step <= 4 * min(steps.values())][:_MAX_CANDIDATES]


def _around(tables: Tables, axes: Place, rest: list[Series]) -> Places:
    """Find the grids and the other things' positions that match the agents' `axes`."""
    axes, grids = _grids(tables, axes)
    rest, others = [series for series in rest if series.term.field not in dict(grids)], list[Place]()
    is_steady = len(axes) > 1 and all(_noise_ratio(axis) < (_STEADY + _UNSTEADY) / 2 for axis in axes)
    while True:
        best: tuple[float, Place, Place] | None = None
        for place, sources, penalty in _candidates(tables, axes, rest):
            overlaps, meeting = [_overlap(*pair) for pair in zip(place, axes, strict=True)], _meeting(place, axes, rest)
            rates = [float(axis.changed.double().mean()) for axis in place]
            is_like = is_steady and min(overlaps) > 0.5 and max(rates) <= 3 * min(rates) + 0.005 and penalty < 0.2
            score = meeting + penalty + (1 - sum(overlaps) / len(axes)) / 2
            if (meeting < _MAX_MEETING_RATIO or is_like) and (best is None or score < best[0]):
                best = score, place, sources
        if best is None:
            return Places(axes, others, rest, grids=grids)
        others.append(best[1])
        rest = [series for series in rest if series not in best[2]]


def _candidates(tables: Tables, axes: Place, rest: Sequence[Series]) -> Iterator[tuple[Place, Place, float]]:
    """Yield each possible position, the series it is made from, and a penalty for an unusual layout."""
    homes, count = defaultdict(list), len(axes)
    for series in rest:
        if series.may_be_coordinate and (fit := max(_overlap(series, axis) for axis in axes)) > 0.15:
            homes[series.home].append((fit, series))
    for rivals in homes.values():
        kept = [series for _, series in sorted(rivals, key=lambda rival: -rival[0])[:_MAX_CANDIDATES]]
        for place in permutations(kept, count):
            gaps = (rest.index(b) - rest.index(a) for a, b in pairwise(place))
            yield place, place, 0.1 * any(gap != 1 for gap in gaps)
        for series in (series for series in kept if count > 1 and series.addresses and series.size % count == 0):
            things, penalty = series.size // count, 0.12 if series.is_cut or series.size == count else 0.2
            interleaved = [series.addresses[axis::count] for axis in range(count)]
            blocks = [series.addresses[axis * things : (axis + 1) * things] for axis in range(count)]
            is_in_blocks = len(axes[0].addresses) > 1 and axes[0].addresses[1] < axes[1].addresses[0]
            for rank, parts in enumerate((blocks, interleaved) if is_in_blocks else (interleaved, blocks)):
                for turn, place in enumerate(permutations([tables.series(part, is_cut=True) for part in parts])):
                    yield place, [series], penalty + 0.02 * (rank + bool(turn))


def _without_placeholder(series: Series, like: Series) -> Tensor:
    """Return the series' values, dropping the mode if it is outside the range of `like` and so means "no position"."""
    values, mode = series.values, series.values.mode().values
    is_nowhere = not like.levels[0] <= mode <= like.levels[-1] and len(series.levels) > 1
    return values[values != mode] if is_nowhere else values


def _overlap(series: Series, axis: Series) -> float:
    """Return the intersection over union of the two ranges, ignoring the outliers of `axis` if that raises it."""
    values, first, last = _without_placeholder(series, axis), float(axis.levels[0]), float(axis.levels[-1])
    low, high = float(values.min()), float(values.max())
    middle, reach = float(axis.values.mean()), _TYPICAL_RANGE_STDS * float(axis.values.std(correction=0))
    ranges = (first, last), (max(first, middle - reach), min(last, middle + reach))
    return max(max(min(high, b) - max(low, a), 0) / (max(high, b) - min(low, a)) if b > a else 0.0 for a, b in ranges)


def _meeting(place: Place, axes: Place, rest: Sequence[Series]) -> float:
    """Return the distance from the agents to the things that a control affects, as a fraction of that by chance."""
    affected = torch.stack([series.affected for series in (*place, *rest) if series.home == place[0].home]).any(0)
    # Use only the first affected thing, since later ones may merely have shifted up in their list.
    rows, things = (affected & (affected.cumsum(1) == 1)).nonzero().unbind(1)
    at = torch.stack([axis.before[rows, things] for axis in place], 1)
    return _nearness(at, rows, axes)


def _nearness(at: Tensor, rows: Tensor, axes: Place) -> float:
    """Return the mean distance from `at` to the nearest agent, relative to chance, or 1 if not clearly small."""
    spans = torch.stack([axis.levels[-1] - axis.levels[0] for axis in axes])
    agents = torch.stack([torch.cat([axis.after, axis.steered], 1)[rows] for axis in axes], 2)

    def distance(agents: Tensor) -> float:
        return float(((agents - at[:, None]).abs() / spans).nan_to_num(1).clamp(max=1).sum(2).amin(1).mean())

    if len(rows) < _MIN_MEETINGS:
        return 1.0
    ratio = distance(agents) / max(distance(agents.roll(len(rows) // 2, 0)), 1e-9)
    return ratio if ratio < _MAX_MEETING_RATIO else 1.0


def _grids(tables: Tables, axes: Place) -> tuple[Place, list[tuple[str, int]]]:
    """Find grids: leaves whose sides match the agents' coordinates. Also return `axes` in the grids' order."""
    if len(axes) != 2 or not all(axis.is_whole and axis.levels[0] >= 0 for axis in axes):
        return axes, []
    found: list[tuple[float, Place, list[tuple[str, int]]]] = []
    for turn, ordered in enumerate((axes, axes[::-1])):
        grids, sides, nearness = [], None, 1.0
        for name, leaf in tables.leaves.items():
            is_taken = tables.types[name].kind or any(axis.term.field == name for axis in axes)
            for start in range(1, leaf.dim() - 1) if leaf.dim() in (3, 4) and not is_taken else ():
                shape = leaf.shape[start : start + 2]
                holds = all(side / 2 <= axis.levels[-1] + 1 <= side for side, axis in zip(shape, ordered, strict=True))
                if holds and min(shape) >= 4 and sides in (None, shape):
                    after, steered = (
                        leaves[name].movedim((start, start + 1), (1, 2)) for leaves in tables.experiment.leaves[1:3]
                    )
                    cells = (after != steered)[..., None].flatten(3).any(3).nonzero()
                    nearness, sides = min(nearness, _nearness(cells[:, 1:].double(), cells[:, 0], ordered)), shape
                    grids.append((name, start))
                    break
        found += [(nearness + 0.1 * turn, ordered, grids)] if grids else []
    return min(found, key=lambda candidate: candidate[0])[1:] if found else (axes, [])


def _nodes(axis: Series, rest: list[Series]) -> Places | None:
    """Read `axis` as graph nodes if its labels or integers index another series' rows or match other things' values."""
    low, high, team = int(axis.levels[0]), int(axis.levels[-1]), axis.size
    if axis.leaf.codes:
        others = [other for other in rest if axis.leaf.labels and other.leaf.labels == axis.leaf.labels]
        return (
            Places([axis], [[other] for other in others], [other for other in rest if other not in others], True)
            if others
            else None
        )
    least = -1 if axis.before.isfinite().all() else 0  # a missing value will be encoded as -1
    if not axis.is_whole or low < least or len(axis.levels) < 0.7 * (high + 1) or high < 2:
        return None
    fixed = [other for other in rest if not other.slots and other.size != team and not other.term.more]
    rows = next((other for other in fixed if high + (low != 1) <= other.size <= 1.2 * (high + 1)), None)
    others = [
        other
        for other in rest
        if other.may_be_coordinate and other.is_whole and _without_placeholder(other, axis).max() == high >= 5
    ]
    others = [
        other
        for other in others
        if other.size != getattr(rows, "size", 0) and _meeting([other], [axis], rest) < _MAX_MEETING_RATIO
    ]
    is_line = bool(((axis.after - axis.before).abs() <= 1).all())
    if rows is None and (not others or is_line):
        return None
    return Places([axis], [[other] for other in others], [other for other in rest if other not in others], True, rows)
