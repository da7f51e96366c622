"""Which series are places: those that an agent's controls move, and those that share their range and meet them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.features.series import Series, Tables

Place = Sequence[Series]
"""A series for each axis."""

_MOST_AXES, _MOST_RIVALS = 3, 6
_STEADY, _UNSTEADY = 0.3, 0.8
"""How far the noise moves a coordinate, against how far another control does: hardly, and too far."""
_MEETING = 0.6
"""Things meet the agents if those that a control affects are this much nearer to them than chance would have it."""
_FEWEST_MEETINGS = 6
_USUAL_REACH = 2.0
"""Standard deviations. Evenly spread values all lie within these."""
_FEW_LEVELS = 4
"""So few values on one axis are categories."""


class Places(NamedTuple):
    agents: Place = ()
    others: Sequence[Place] = ()
    rest: Sequence[Series] = ()
    """The series of no place."""
    are_nodes: bool = False
    node_rows: Series | None = None
    """A series with a row for each node."""
    grids: Sequence[tuple[str, int]] = ()
    """The leaves over the agents' grid, each with the first of its two axes for that."""


def find_places(tables: Tables, owned: Sequence[Series], listed: Sequence[Series]) -> Places:
    """`owned` are the agents' own series, and `listed` those of lists that vary in length."""
    team = tables.experiment.deviates.shape[1]

    def rest(axes: Place) -> list[Series]:
        # All that a lone agent affects is its own, so there only its place is set apart.
        return [*tables.series_without([*owned, *axes] if team > 1 else axes), *listed]

    def with_owned(places: Places) -> Places:
        return places._replace(rest=[*(it for it in owned if team > 1 and it not in places.agents), *places.rest])

    moved = _moved(tables, owned)
    for count in range(min(len(moved), _MOST_AXES), 1, -1):
        for axes in combinations(moved, count):
            if (places := _around(tables, axes, rest(axes))).others or places.grids:
                return with_owned(places)
    for axis in (it for it in owned if len(it.levels) > 2 and _noise(it) < _UNSTEADY):
        if nodes := _nodes(axis, rest([axis])):
            return with_owned(nodes)
        if (
            axis in moved
            and len(axis.levels) > _FEW_LEVELS
            and (places := _around(tables, [axis], rest([axis]))).others
        ):
            return with_owned(places)
    if team > 1 and len(moved) > 1 and all(_noise(it) < _STEADY for it in moved):
        return with_owned(Places(moved[:_MOST_AXES], (), rest(moved)))
    # Agents that stand still may yet have a table of coordinates, whose range another table shares.
    for table in (it for it in tables.tables.values() if 1 < len(it) <= _MOST_AXES and len(it[0]) == team):
        axes = tuple(tables.series(column) for column in table if all(tables.owner(it) < 0 for it in column))
        fits = len(axes) == len(table) and all(it.may_be_coordinate and _overlap(it, axes[0]) > 0.5 for it in axes)
        if fits and (places := _around(tables, axes, rest(axes))).others:
            return with_owned(places)
    return with_owned(Places(rest=rest(())))


def _noise(series: Series) -> float:
    """What other noise does to a series, against what other controls do."""
    by_noise, by_control = ((it - series.after).nan_to_num(0, 0, 0).abs() for it in (series.shaken, series.steered))
    if series.leaf.codes:
        by_noise, by_control = by_noise.sign(), by_control.sign()
    if not by_control.any():  # a control that acts through a speed
        by_control = (series.after - series.before).nan_to_num(0, 0, 0).abs()
    return float(by_noise.mean() / by_control[series.experiment.deviates].mean().clamp(min=1e-30))


def _moved(tables: Tables, owned: Sequence[Series]) -> list[Series]:
    """Those that the controls move both ways, in the smallest steps."""
    steps = {}
    for series in (it for it in owned if it.may_be_coordinate and not tables.is_speed(it) and _noise(it) < _UNSTEADY):
        moves = (series.after - series.before)[series.changed].nan_to_num(0, 0, 0)
        step = float(moves.abs().median() / (series.levels[-1] - series.levels[0])) if len(moves) else 1.0
        small = moves[moves.abs() <= 2 * moves.abs().median()] if len(moves) else moves
        if step <= 0.5 and 0.1 < float((small > 0).double().mean()) < 0.9:
            steps[series] = step
    return [it for it, step in steps.items() if step <= 4 * min(steps.values())][:_MOST_RIVALS]


def _around(tables: Tables, axes: Place, rest: list[Series]) -> Places:
    """The grids and the other places that go with the agents' `axes`."""
    axes, grids = _grids(tables, axes)
    rest, others = [it for it in rest if it.term.field not in dict(grids)], list[Place]()
    is_steady = len(axes) > 1 and all(_noise(it) < (_STEADY + _UNSTEADY) / 2 for it in axes)
    while True:
        best: tuple[float, Place, Place] | None = None
        for place, sources, doubt in _candidates(tables, axes, rest):
            overlaps, meeting = [_overlap(*pair) for pair in zip(place, axes, strict=True)], _meeting(place, axes, rest)
            rates = [float(it.changed.double().mean()) for it in place]
            is_like = is_steady and min(overlaps) > 0.5 and max(rates) <= 3 * min(rates) + 0.005 and doubt < 0.2
            score = meeting + doubt + (1 - sum(overlaps) / len(axes)) / 2
            if (meeting < _MEETING or is_like) and (best is None or score < best[0]):
                best = score, place, sources
        if best is None:
            return Places(axes, others, rest, grids=grids)
        others.append(best[1])
        rest = [it for it in rest if it not in best[2]]


def _candidates(tables: Tables, axes: Place, rest: Sequence[Series]) -> Iterator[tuple[Place, Place, float]]:
    """Possible places, the series that they are made of, and how much less likely than the plainest each is."""
    homes, count = defaultdict(list), len(axes)
    for series in rest:
        if series.may_be_coordinate and (fit := max(_overlap(series, axis) for axis in axes)) > 0.15:
            homes[series.home].append((fit, series))
    for rivals in homes.values():
        kept = [it for _, it in sorted(rivals, key=lambda it: -it[0])[:_MOST_RIVALS]]
        for place in permutations(kept, count):
            gaps = (rest.index(b) - rest.index(a) for a, b in pairwise(place))
            yield place, place, 0.1 * any(gap != 1 for gap in gaps)
        for series in (it for it in kept if count > 1 and it.addresses and it.size % count == 0):
            each, doubt = series.size // count, 0.12 if series.is_cut or series.size == count else 0.2
            mixed = [series.addresses[axis::count] for axis in range(count)]
            blocks = [series.addresses[axis * each : (axis + 1) * each] for axis in range(count)]
            is_in_blocks = len(axes[0].addresses) > 1 and axes[0].addresses[1] < axes[1].addresses[0]
            for rank, parts in enumerate((blocks, mixed) if is_in_blocks else (mixed, blocks)):
                for turn, place in enumerate(permutations([tables.series(it, is_cut=True) for it in parts])):
                    yield place, [series], doubt + 0.02 * (rank + bool(turn))


def _somewhere(series: Series, like: Series) -> Tensor:
    """Its values, without a frequent one outside the range of `like`, which stands for "nowhere"."""
    values, usual = series.values, series.values.mode().values
    is_nowhere = not like.levels[0] <= usual <= like.levels[-1] and len(series.levels) > 1
    return values[values != usual] if is_nowhere else values


def _overlap(series: Series, axis: Series) -> float:
    """The share of their ranges that two series have in common, with or without the agents' rare excursions."""
    values, first, last = _somewhere(series, axis), float(axis.levels[0]), float(axis.levels[-1])
    low, high = float(values.min()), float(values.max())
    middle, reach = float(axis.values.mean()), _USUAL_REACH * float(axis.values.std(correction=0))
    ranges = (first, last), (max(first, middle - reach), min(last, middle + reach))
    return max(max(min(high, b) - max(low, a), 0) / (max(high, b) - min(low, a)) if b > a else 0.0 for a, b in ranges)


def _meeting(place: Place, axes: Place, rest: Sequence[Series]) -> float:
    """How far from the agents the things are that a control affects, as a share of how far they are by chance."""
    affected = torch.stack([it.affected for it in (*place, *rest) if it.home == place[0].home]).any(0)
    # Those after the first may only have moved up in their list.
    rows, things = (affected & (affected.cumsum(1) == 1)).nonzero().unbind(1)
    at = torch.stack([it.before[rows, things] for it in place], 1)
    return _nearness(at, rows, axes)


def _nearness(at: Tensor, rows: Tensor, axes: Place) -> float:
    spans = torch.stack([it.levels[-1] - it.levels[0] for it in axes])
    agents = torch.stack([torch.cat([it.after, it.steered], 1)[rows] for it in axes], 2)

    def distance(agents: Tensor) -> float:
        return float(((agents - at[:, None]).abs() / spans).nan_to_num(1).clamp(max=1).sum(2).amin(1).mean())

    if len(rows) < _FEWEST_MEETINGS:
        return 1.0
    share = distance(agents) / max(distance(agents.roll(len(rows) // 2, 0)), 1e-9)
    return share if share < _MEETING else 1.0


def _grids(tables: Tables, axes: Place) -> tuple[Place, list[tuple[str, int]]]:
    """Leaves that are as large as the agents' whole coordinates, and those in the order of the leaves' axes."""
    if len(axes) != 2 or not all(it.is_whole and it.levels[0] >= 0 for it in axes):
        return axes, []
    found: list[tuple[float, Place, list[tuple[str, int]]]] = []
    for turn, ordered in enumerate((axes, axes[::-1])):
        grids, sides, nearness = [], None, 1.0
        for name, leaf in tables.leaves.items():
            is_taken = tables.types[name].kind or any(it.term.field == name for it in axes)
            for start in range(1, leaf.dim() - 1) if leaf.dim() in (3, 4) and not is_taken else ():
                shape = leaf.shape[start : start + 2]
                holds = all(side / 2 <= it.levels[-1] + 1 <= side for side, it in zip(shape, ordered, strict=True))
                if holds and min(shape) >= 4 and sides in (None, shape):
                    after, steered = (
                        it[name].movedim((start, start + 1), (1, 2)) for it in tables.experiment.leaves[1:3]
                    )
                    cells = (after != steered)[..., None].flatten(3).any(3).nonzero()
                    nearness, sides = min(nearness, _nearness(cells[:, 1:].double(), cells[:, 0], ordered)), shape
                    grids.append((name, start))
                    break
        found += [(nearness + 0.1 * turn, ordered, grids)] if grids else []
    return min(found, key=lambda it: it[0])[1:] if found else (axes, [])


def _nodes(axis: Series, rest: list[Series]) -> Places | None:
    """Names or whole numbers that run over the rows of other series, or over other things' values."""
    low, high, team = int(axis.levels[0]), int(axis.levels[-1]), axis.size
    if axis.leaf.codes:
        others = [it for it in rest if axis.leaf.labels and it.leaf.labels == axis.leaf.labels]
        return (
            Places([axis], [[it] for it in others], [it for it in rest if it not in others], True) if others else None
        )
    least = -1 if axis.before.isfinite().all() else 0  # a gap will count as -1
    if not axis.is_whole or low < least or len(axis.levels) < 0.7 * (high + 1) or high < 2:
        return None
    fixed = [it for it in rest if not it.slots and it.size != team and not it.term.more]
    rows = next((it for it in fixed if high + (low != 1) <= it.size <= 1.2 * (high + 1)), None)
    others = [it for it in rest if it.may_be_coordinate and it.is_whole and _somewhere(it, axis).max() == high >= 5]
    others = [it for it in others if it.size != getattr(rows, "size", 0) and _meeting([it], [axis], rest) < _MEETING]
    is_line = bool(((axis.after - axis.before).abs() <= 1).all())
    if rows is None and (not others or is_line):
        return None
    return Places([axis], [[it] for it in others], [it for it in rest if it not in others], True, rows)
