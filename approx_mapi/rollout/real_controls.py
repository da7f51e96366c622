"""The sweep for continuous controls, over a few candidates around each agent's current control."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.constraints import Feasible
from approx_mapi.rollout.sweep import Context, Improvement, QFactors, sweep
from approx_mapi.rollout.turns import sweep_in_order

POINTS = 5


class Bracket(NamedTuple):
    controls: Tensor  # [batch, agents]: the improved controls
    candidates: Tensor  # [batch, agents, points], ascending, with the current control in the middle
    q_factors: Tensor  # [batch, agents, points]; inf where not computed, as for duplicates clamped to a bound
    computed: int


def sweep_around(
    q_factors: QFactors,
    controls: Tensor,
    bounds: Tensor,
    spread: float | Tensor,
    *,
    points: int = POINTS,
    order: Tensor | None = None,
    groups: Sequence[Sequence[int]] | None = None,
    feasible: Feasible | None = None,
) -> Bracket:
    """Let each agent in turn try an odd number of `points`, within `spread` times its range of its control.

    `bounds` are [agents, 2], and `spread` is a number or broadcasts to [batch, agents]. `order` is as in
    `sweep_in_order`, and each of the `groups` holds a single position in that order.
    """
    batch, agents = controls.shape
    candidates, distinct = _around(controls, bounds, spread, points)
    order = torch.arange(agents, device=controls.device).expand(batch, -1) if order is None else order
    improvement = sweep_in_order(
        _by_index(q_factors, candidates),
        torch.full_like(order, points // 2),
        distinct,
        order,
        groups=groups,
        feasible=feasible and _by_index(feasible, candidates),
    )
    tables = torch.stack(improvement.q_factors, 1)
    swept = order if groups is None else order[:, [place for (place,) in groups]]
    table = tables.new_full(candidates.shape, torch.inf).scatter(1, swept[..., None].expand_as(tables), tables)
    return Bracket(_chosen(candidates, improvement.controls), candidates, table, improvement.computed)


def sweep_real(
    q_factors: QFactors,
    controls: Tensor,
    bounds: Tensor,
    groups: Sequence[Sequence[int]] | None = None,
    *,
    refinements: int,
    first_improvement: bool = False,
    context: Context | None = None,
    respond: Context | None = None,
    feasible: Feasible | None = None,
    value: Tensor | None = None,
) -> Improvement:
    """Run `sweep` on continuous controls within `bounds` [batch, agents, 2].

    A group's first bracket spans its ranges, and each of the `refinements` is a third as wide as the one before.
    A single agent then also tries the minimum of a fitted parabola, which is exact if the Q-factor is quadratic.
    """
    all_rows, count = torch.arange(len(controls), device=controls.device), 0
    context = context or respond
    for group in groups or [[agent] for agent in range(controls.shape[1])]:

        def seen(rows: Tensor, joint: Tensor, group: Sequence[int] = group) -> Tensor:
            return q_factors(rows, context(rows, joint, group) if context else joint)

        value = None if context else value
        for level in range(refinements + 1):
            candidates, distinct = _around(controls, bounds, 3.0**-level, POINTS)
            indices, value, (table,), computed = sweep(
                _by_index(seen, candidates),
                torch.full_like(controls, POINTS // 2, dtype=torch.long),
                distinct,
                [group],
                first_improvement=first_improvement,
                feasible=feasible and _by_index(feasible, candidates),
                value=value,
            )
            controls, count = _chosen(candidates, indices), count + computed
        assert value is not None
        if len(group) == 1:
            (agent,), trial = group, controls.clone()
            trial[:, agent] = _vertex(candidates[:, agent], table).to(trial.dtype).clamp(*bounds[:, agent].T)
            rows = all_rows[trial[:, agent].isfinite()]
            rows = rows[feasible(rows, trial[rows])] if feasible else rows
            tried = torch.full_like(value, torch.inf).index_put((rows,), seen(rows, trial[rows]).to(value.dtype))
            controls, value = trial.where((tried < value)[:, None], controls), tried.minimum(value)
            count += len(rows)
        if respond:
            controls = respond(all_rows, controls, group)
    assert value is not None
    return Improvement(controls, value, [], count)


def _around(controls: Tensor, bounds: Tensor, spread: float | Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Return candidates [batch, agents, points], and a mask of those that differ from their inner neighbour."""
    (low, high), middle = bounds.unbind(-1), points // 2
    steps = torch.arange(-middle, middle + 1, device=controls.device) / middle
    candidates = (controls[..., None] + (spread * (high - low))[..., None] * steps).clamp(
        low[..., None], high[..., None]
    )
    candidates[..., middle] = controls
    rises = candidates.diff(dim=2) > 0
    return candidates, torch.cat([rises[..., :middle], torch.ones_like(rises[..., :1]), rises[..., middle:]], 2)


def _chosen(candidates: Tensor, indices: Tensor) -> Tensor:
    return candidates.gather(2, indices[..., None])[..., 0]


def _by_index(function: QFactors, candidates: Tensor) -> QFactors:
    """Turn a `function` of continuous controls into a function of indices into `candidates`."""
    return lambda rows, indices: function(rows, _chosen(candidates.index_select(0, rows), indices))


def _vertex(points: Tensor, q_factors: Tensor) -> Tensor:
    """Return the minimiser of the parabola through the three best `points` [batch, points]; NaN if it has none."""
    heights, best = q_factors.topk(3, 1, largest=False)
    (a, b, c), (at_a, at_b, at_c) = points.gather(1, best).T, heights.T
    slope = (at_b - at_a) / (b - a)
    curvature = ((at_c - at_a) / (c - a) - slope) / (c - b)
    return ((a + b - slope / curvature) / 2).where((curvature > 0) & curvature.isfinite(), torch.nan)
