"""Variants of the sweep: the order of the agents' turns, and which controls they communicate."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from approx_mapi.contract.constraints import Feasible
from approx_mapi.rollout.sweep import Context, Improvement, QFactors, sweep
from approx_mapi.runtime.constants import constant

Sweeper = Callable[..., Improvement]
"""`sweep`, or its counterpart for continuous controls, which takes bounds in place of the action mask."""


def sweep_in_order(
    q_factors: QFactors,
    controls: Tensor,
    allowed: Tensor,
    order: Tensor,
    *,
    sweeper: Sweeper = sweep,
    feasible: Feasible | None = None,
    **options: Any,
) -> Improvement:
    """Sweep each state in its own `order` [batch, agents]. `options` refer to agents by position in that order."""
    places = order.argsort(1)

    def by_place(function: QFactors) -> QFactors:
        return lambda rows, joint: function(rows, joint.gather(1, places[rows]))

    improvement = sweeper(
        by_place(q_factors),
        controls.gather(1, order),
        allowed.gather(1, order[..., None].expand_as(allowed)),
        feasible=feasible and by_place(feasible),
        **options,
    )
    return improvement._replace(controls=improvement.controls.gather(1, places))


def sweep_in_best_order(
    q_factors: QFactors, controls: Tensor, allowed: Tensor, first_improvement: bool = False, **options: Any
) -> Improvement:
    """Give each turn to the remaining agent that gains most from it. That takes m(m+1)/2 minimisations."""
    (batch, agents), count = controls.shape, 0
    all_rows = torch.arange(batch, device=controls.device)
    order = torch.arange(agents, device=controls.device).repeat(batch, 1)
    for place in range(agents):
        bids = [
            sweep_in_order(
                q_factors, controls, allowed, order, groups=[[slot]], first_improvement=first_improvement, **options
            )
            for slot in range(place, agents)
        ]
        count += sum(bid.computed for bid in bids)
        value, winner = torch.stack([bid.value for bid in bids]).min(0)
        controls = torch.stack([bid.controls for bid in bids])[winner, all_rows]
        displaced = order[:, place].clone()
        order[:, place] = order[all_rows, place + winner]
        order[all_rows, place + winner] = displaced
    return Improvement(controls, value, [], count)


def turns_by_proximity(positions: Tensor, radius: float) -> Tensor:
    """Return each agent's turn [batch, agents]: the first one that no earlier agent within `radius` has.

    `positions` are [batch, agents, axes].
    """
    (batch, agents, _), positions = positions.shape, positions.double()
    turns = torch.zeros(batch, agents, dtype=torch.long, device=positions.device)
    for agent in range(1, agents):
        near = (positions[:, :agent] - positions[:, agent, None]).square().sum(2) <= radius**2
        taken = turns.new_zeros(batch, agent + 1).scatter_add_(1, turns[:, :agent], near.long())
        turns[:, agent] = taken.argmin(1)
    return turns


def sweep_at_once(
    q_factors: QFactors, controls: Tensor, allowed: Tensor, turns: Tensor, *, sweeper: Sweeper = sweep, **options: Any
) -> Improvement:
    """Sweep so that agents with the same turn in `turns` [batch, agents] choose at once, unaware of each other."""
    controls, all_rows = controls.clone(), torch.arange(len(controls), device=controls.device)
    value, count = q_factors(all_rows, controls), len(controls)
    for turn in range(int(turns.max()) + 1 if turns.numel() else 0):
        rows, agents = (turns == turn).nonzero().T

        def alone(choosers: Tensor, own: Tensor, rows: Tensor = rows, agents: Tensor = agents) -> Tensor:
            return q_factors(rows[choosers], controls[rows[choosers]].scatter(1, agents[choosers, None], own))

        current = controls[rows, agents]
        improvement = sweeper(alone, current[:, None], allowed[rows, agents, None], value=value[rows], **options)
        controls[rows, agents] = improvement.controls[:, 0]
        changed = rows[improvement.controls[:, 0] != current].unique()
        value[changed] = q_factors(changed, controls[changed]).to(value)
        count += improvement.computed + len(changed)
    return Improvement(controls, value, [], count)


def unheard(
    guess: Tensor,
    order: Tensor | None,
    groups: Sequence[Sequence[int]],
    delay: int | str,
    links: Sequence[tuple[int, int]] | None,
) -> Context:
    """Return the context in which agents use `guess` [batch, agents] for the controls that have not arrived.

    A control is missing if its agent chose within the last `delay` turns, or has no link to the receiver.
    """
    (batch, agents), device = guess.shape, guess.device
    order = torch.arange(agents, device=device).expand(batch, -1) if order is None else order
    guess = guess.gather(1, order)
    turn_of = {place: turn for turn, group in enumerate(groups) for place in group}
    turns = constant(tuple(turn_of[place] for place in range(agents)), torch.long, device)
    linked = torch.full((agents, agents), links is None, device=device)
    for sender, receiver in links or ():
        linked[sender, receiver] = True

    def context(rows: Tensor, joint: Tensor, group: Sequence[int]) -> Tensor:
        age = turn_of[group[0]] - turns
        reaches = linked[order[rows][:, :, None], order[rows][:, None, list(group)]].any(2)
        arrived = reaches & (age > (delay if isinstance(delay, int) else agents))
        return joint.where(arrived | (age <= 0), guess[rows])

    return context
