"""The agent-by-agent minimisation. Every algorithm here is this sweep with its own Q-factors."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.constraints import Feasible
from approx_mapi.errors import MapiError
from approx_mapi.rollout.swaps import Swaps
from approx_mapi.runtime import clock

QFactors = Callable[[Tensor, Tensor], Tensor]
"""Maps state indices [n] and joint controls [n, agents] to Q-factors [n]."""

Context = Callable[[Tensor, Tensor, Sequence[int]], Tensor]
"""Maps state indices [n], joint controls [n, agents] and the choosing group to the joint controls that it expects."""

MAX_JOINT_CONTROLS = 1_000_000


class Improvement(NamedTuple):
    controls: Tensor  # [batch, agents]
    value: Tensor  # [batch]: the Q-factor of the last choice
    q_factors: list[Tensor]  # for each group [batch, its joint controls]; inf where not computed
    computed: int  # the number of Q-factors computed


def checked_groups(groups: Sequence[Sequence[int]], agents: int, name: str) -> list[list[int]]:
    """Return `groups` as lists, after checking that they name every agent exactly once."""
    if not all(groups) or sorted(itertools.chain(*groups)) != list(range(agents)):
        raise MapiError(f"{name}: must name each of the agents 0 to {agents - 1} once")
    return [list(group) for group in groups]


def joint_controls(controls: int, agents: int, device: torch.device) -> Tensor:
    """Return all joint controls [controls ** agents, agents], with the last agent's changing fastest."""
    if controls**agents > MAX_JOINT_CONTROLS:
        raise MapiError(
            f"{agents} agents minimised jointly have {controls}^{agents} controls; "
            f"the limit is {MAX_JOINT_CONTROLS:,}, so use smaller groups"
        )
    places = controls ** torch.arange(agents - 1, -1, -1, device=device)
    return torch.arange(controls**agents, device=device)[:, None] // places % controls


def sweep(
    q_factors: QFactors,
    controls: Tensor,
    allowed: Tensor,
    groups: Sequence[Sequence[int]] | None = None,
    *,
    first_improvement: bool = False,
    context: Context | None = None,
    respond: Context | None = None,
    tolerance: float = 0.0,
    feasible: Feasible | None = None,
    value: Tensor | None = None,
    fresh_noise: bool = False,
) -> Improvement:
    """Improve `controls` [batch, agents] one group at a time, within `allowed` [batch, agents, controls].

    By default each agent is a group, and sees its predecessors' new controls and the old ones of the rest. `context`
    changes what a group sees. `respond` does too, and its response to each choice also becomes the later agents'
    controls. A control stays unless another beats it by more than `tolerance`. `value` [batch] is the Q-factor of
    `controls`, if it is known.

    `fresh_noise` says that each call of `q_factors` draws new noise, so a group's current controls are evaluated again
    in the same call as its trials. It cannot be combined with `first_improvement`, `context`, `respond` or `feasible`.

    With `feasible`, only feasible joint controls are tried: `controls` must be feasible, and there can be no context.
    A group of one agent tries a blocked control by swapping with other agents. Its table then holds that control's
    priority: the current Q-factor, plus what the control adds once the others have made room.
    """
    (batch, agents, size), device = allowed.shape, allowed.device
    groups = groups or [[agent] for agent in range(agents)]
    controls, all_rows = controls.to(torch.long, copy=True), torch.arange(batch, device=device)
    options = [joint_controls(size, len(group), device) for group in groups]
    # The Q-factor of the current controls carries over from group to group, unless a context changes what each sees.
    context = context or respond
    carries_over = context is None
    trials = _trials(
        controls, allowed, groups, options, skip_current=carries_over and feasible is None and not fresh_noise
    )
    tables, count = [], 0
    if value is None:
        value = q_factors(all_rows, controls) if carries_over and not fresh_noise else torch.empty(0, device=device)
        count = len(value)
    swaps = Swaps(q_factors, feasible, allowed, controls, value) if feasible else None

    for group, choices, (rows, tried) in zip(groups, options, trials, strict=True):
        clock.tick()

        def joint(rows: Tensor, tried: Tensor, group: Sequence[int] = group, choices: Tensor = choices) -> Tensor:
            own = _write_group(controls.index_select(0, rows), group, choices.index_select(0, tried))
            return context(rows, own, group) if context else own

        current = _joint_index(controls, group, size)
        if not carries_over:
            value, count = q_factors(all_rows, joint(all_rows, current)), count + batch
        if feasible or not carries_over:
            others = tried != current[rows]
            rows, tried = rows[others], tried[others]
        if feasible:
            fits = feasible(rows, joint(rows, tried))
            blocked, rows, tried = (rows[~fits], tried[~fits]), rows[fits], tried[fits]
        if fresh_noise:
            found, count = q_factors(rows, joint(rows, tried)), count + len(rows)
            table = found.new_full((batch, len(choices)), torch.inf).index_put_((rows, tried), found)
            value = table.gather(1, current[:, None])[:, 0]
        elif first_improvement:
            table = _table(value, current, len(choices))
            for option in range(len(choices)):
                waiting = (tried == option) & (table.amin(1) >= value - tolerance)[rows]
                table[rows[waiting], option] = q_factors(rows[waiting], joint(rows[waiting], tried[waiting])).to(table)
                count += int(waiting.sum())
        else:
            table = _table(value, current, len(choices))
            table.index_put_((rows, tried), q_factors(rows, joint(rows, tried)).to(table))
            count += len(rows)
        least, best = table.min(1)
        better = least < value - tolerance
        swap = None
        if swaps and len(group) == 1:
            waiting = ~(better[blocked[0]] & first_improvement)
            swap = swaps.turn(controls, value, group[0], table, blocked[0][waiting], blocked[1][waiting])
        _write_group(controls, group, choices[torch.where(better, best, current)])
        value = torch.where(better, least, value)
        if swap:
            value = _accept(controls, value, *swap, tolerance)
        if respond:
            controls.copy_(respond(all_rows, controls, group))
        tables.append(table)
    if swaps and len(groups) == agents:
        value = _accept(controls, value, *swaps.close(controls, value), tolerance)
    return Improvement(controls, value, tables, count + (swaps.computed if swaps else 0))


def _table(value: Tensor, current: Tensor, size: int) -> Tensor:
    """Return a table [batch, size] of Q-factors that is inf except for `value` [batch] at `current` [batch]."""
    return value.new_full((len(value), size), torch.inf).scatter_(1, current[:, None], value[:, None])


def _accept(controls: Tensor, value: Tensor, offer: Tensor, q_factor: Tensor, tolerance: float) -> Tensor:
    """Write `offer` into `controls` where its `q_factor` beats their `value`, and return the new value."""
    better = q_factor < value - tolerance
    controls[better] = offer[better]
    return q_factor.where(better, value)


def _write_group(joint: Tensor, group: Sequence[int], chosen: Tensor) -> Tensor:
    """Write the group's controls [n, group] into `joint` [n, agents]."""
    for place, agent in enumerate(group):
        joint[:, agent] = chosen[:, place]
    return joint


def _joint_index(controls: Tensor, group: Sequence[int], size: int) -> Tensor:
    """Return the index [batch] of the group's controls among its joint controls."""
    index = controls[:, group[0]].clone()
    for agent in group[1:]:
        index = index * size + controls[:, agent]
    return index


def _trials(
    controls: Tensor, allowed: Tensor, groups: Sequence[Sequence[int]], options: Sequence[Tensor], skip_current: bool
) -> list[tuple[Tensor, Tensor]]:
    """Return each group's state and joint-control indices to try. One pass for all avoids a GPU sync per agent."""
    masks = []
    for group, choices in zip(groups, options, strict=True):
        mask = torch.stack([allowed[:, agent, choices[:, place]] for place, agent in enumerate(group)]).all(0)
        if skip_current:
            mask.scatter_(1, _joint_index(controls, group, allowed.shape[2])[:, None], False)
        masks.append(mask)
    counts = torch.stack([mask.count_nonzero() for mask in masks]).tolist()
    pairs = [torch.nonzero_static(mask, size=count) for mask, count in zip(masks, counts, strict=True)]
    return [(pair[:, 0].contiguous(), pair[:, 1].contiguous()) for pair in pairs]
