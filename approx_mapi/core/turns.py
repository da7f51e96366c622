"""Variations on how the agents of a sweep take their turns and hear each other."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from approx_mapi.core.sweep import Context, Improvement, QFactors, sweep


def sweep_in_order(
    q_factors: QFactors, controls: Tensor, allowed: Tensor, order: Tensor, **options: Any
) -> Improvement:
    """A sweep in which each state has its own `order` [batch, agents]. `options` speak of places in it."""
    places = order.argsort(1)
    improvement = sweep(
        lambda rows, joint: q_factors(rows, joint.gather(1, places[rows])),
        controls.gather(1, order),
        allowed.gather(1, order[..., None].expand_as(allowed)),
        **options,
    )
    return improvement._replace(controls=improvement.controls.gather(1, places))


def sweep_in_best_order(q_factors: QFactors, controls: Tensor, allowed: Tensor, first_improvement: bool) -> Improvement:
    """Give each place to the remaining agent that gains most there: m(m+1)/2 minimisations."""
    (batch, agents), count = controls.shape, 0
    everyone = torch.arange(batch, device=controls.device)
    order = torch.arange(agents, device=controls.device).repeat(batch, 1)
    for place in range(agents):
        bids = [
            sweep_in_order(q_factors, controls, allowed, order, groups=[[slot]], first_improvement=first_improvement)
            for slot in range(place, agents)
        ]
        count += sum(bid.computed for bid in bids)
        value, winner = torch.stack([bid.value for bid in bids]).min(0)
        controls = torch.stack([bid.controls for bid in bids])[winner, everyone]
        displaced = order[:, place].clone()
        order[:, place] = order[everyone, place + winner]
        order[everyone, place + winner] = displaced
    return Improvement(controls, value, [], count)


def unheard(
    guess: Tensor,
    order: Tensor | None,
    groups: Sequence[Sequence[int]],
    delay: int | str,
    links: Sequence[tuple[int, int]] | None,
) -> Context:
    """The view of agents that must put `guess` [batch, agents] in place of controls that have not arrived.

    A control is missing if its agent chose within the last `delay` turns, or has no link to the receiver.
    """
    (batch, agents), device = guess.shape, guess.device
    order = torch.arange(agents, device=device).expand(batch, -1) if order is None else order
    guess = guess.gather(1, order)
    turn_of = {place: turn for turn, group in enumerate(groups) for place in group}
    turns = torch.tensor([turn_of[place] for place in range(agents)], device=device)
    linked = torch.full((agents, agents), links is None, device=device)
    for sender, receiver in links or ():
        linked[sender, receiver] = True

    def context(rows: Tensor, joint: Tensor, group: Sequence[int]) -> Tensor:
        age = turn_of[group[0]] - turns
        reaches = linked[order[rows][:, :, None], order[rows][:, None, list(group)]].any(2)
        arrived = reaches & (age > (delay if isinstance(delay, int) else agents))
        return joint.where(arrived | (age <= 0), guess[rows])

    return context
