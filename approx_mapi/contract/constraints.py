"""Joint controls that keep to `Problem.feasible`, of which nothing is known but its answers.

The searches ask only about the states and candidates that still matter. An exported program cannot branch on its
data, so it asks about all of them, and comes to the same controls.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import State, slices, take, with_width
from approx_mapi.runtime import clock
from approx_mapi.runtime.constants import constant

Feasible = Callable[[Tensor, Tensor], Tensor]
"""Maps state indices [n] and joint controls [n, agents] to whether they are feasible [n]."""

Candidates = Callable[[Tensor, Tensor], Tensor]
"""Maps places in a batch [n] and candidates' numbers [n] to joint controls [n, agents]."""

_LISTED = 256  # up to this many joint controls, the search is exhaustive
_ROUNDS = 8
_EXCHANGES_A_ROUND = 256
_HALVINGS = 12


def feasibility(problem: Problem, state: State) -> Feasible | None:
    """The constraint at these states, as a sweep takes it; None if the problem has none."""
    if not problem.defines("feasible"):
        return None

    def feasible(rows: Tensor, controls: Tensor) -> Tensor:
        if _is_empty(rows):
            return torch.zeros_like(rows, dtype=torch.bool)
        return problem.feasible(take(state, rows), controls)

    return feasible


def feasible_choice(problem: Problem, state: State, scores: Tensor, fallback: Tensor | Callable[[], Tensor]) -> Tensor:
    """Feasible controls [batch, agents] with a high sum of `scores` [batch, agents, controls].

    They score no less than `fallback`, which must be feasible. If it is a function, it is called only at need.
    """
    feasible = feasibility(problem, state)
    if feasible is None:
        return scores.argmax(2)
    scores = scores.float().masked_fill(~with_width(problem.allowed(state), scores.shape[2]), -torch.inf)
    favourite = scores.argmax(2)
    fits = problem.feasible(state, favourite)
    rows = _places(scores) if torch.compiler.is_compiling() else (~fits).nonzero()[:, 0]
    if _is_empty(rows):
        return favourite
    start = favourite.where(fits[:, None], (fallback() if callable(fallback) else fallback).long())
    return start.index_put((rows,), best_feasible(feasible, rows, scores[rows], start[rows]))


def best_feasible(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> Tensor:
    """Raise the sum of `scores` [n, agents, controls], which are -inf where not allowed, from feasible `controls`.

    The result is the best one for a small team, and for a limit on how many agents are busy. Otherwise it is one
    that no single move, swap or giving way improves, as far as a few rounds get.
    """
    controls = _leap(feasible, rows, scores, controls)
    if _is_small(scores):
        return controls
    active = _places(scores)
    for _ in range(_ROUNDS):
        moves = _moves(feasible, rows[active], scores[active], controls[active])
        if torch.compiler.is_compiling():
            controls = _exchanged(feasible, rows, moves)
            continue
        hopeful = _may_gain(moves).nonzero()[:, 0]
        for part in hopeful.split(max(1, 2**18 // scores.shape[1] ** 2)) if len(hopeful) else ():
            controls[active[part]] = _exchanged(feasible, rows[active[part]], take(moves, part))
        active = active[(controls[active] != moves.controls).any(1)]
        if len(active) == 0:
            break
    return controls


def feasible_between(problem: Problem, state: State, wanted: Tensor, fallback: Tensor) -> Tensor:
    """Real controls [batch, agents]: `wanted`, or the last feasible point on the way there from feasible `fallback`."""
    if not problem.defines("feasible"):
        return wanted
    fits = problem.feasible(state, wanted)[:, None]
    if not torch.compiler.is_compiling() and fits.all():
        return wanted
    inside, outside = wanted.where(fits, fallback.to(wanted.dtype)), wanted
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        fits = problem.feasible(state, middle)[:, None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return inside


def feasible_deviation(problem: Problem, state: State, deviated: Tensor, controls: Tensor) -> Tensor:
    """For exploration: `deviated` [batch, agents] where it is feasible, and else the feasible `controls`.

    A full budget would stop all exploring, so a random holder of the control that an agent wants swaps with it.
    """
    if not problem.defines("feasible"):
        return deviated
    fits = problem.feasible(state, deviated)[:, None]
    if not controls.is_floating_point():
        agent = (deviated != controls).int().argmax(1, keepdim=True)
        old, new = controls.gather(1, agent), deviated.gather(1, agent)
        may_swap = (controls == new) & _pick(problem.allowed(state), old.expand_as(controls))
        partner = (torch.rand(controls.shape, device=controls.device) + may_swap).argmax(1, keepdim=True)
        swapped = deviated.scatter(1, partner, old).where(may_swap.any(1, keepdim=True), controls)
        controls = swapped.where(problem.feasible(state, swapped)[:, None], controls)
    return deviated.where(fits, controls)


def _admitted(feasible: Feasible, rows: Tensor, candidates: Candidates, asked: Tensor, agents: int) -> Tensor:
    """Which of the `asked` [n, candidates] are feasible at the states `rows` [n]."""
    if torch.compiler.is_compiling():
        places = _places(asked)[:, None].expand_as(asked).flatten()
        numbers = torch.arange(asked.shape[1], device=asked.device).expand_as(asked).flatten()
        return asked & feasible(rows[places], candidates(places, numbers)).view_as(asked)
    answers, pairs = torch.zeros_like(asked), asked.nonzero()
    for part in slices(len(pairs), max(64, 2**19 // (agents + 32))):
        clock.tick()
        places, numbers = pairs[part].T.contiguous()
        answers[places, numbers] = feasible(rows[places], candidates(places, numbers))
    return answers


def feasible_moves(feasible: Feasible, rows: Tensor, controls: Tensor, asked: Tensor) -> Tensor:
    """Which of the `asked` [n, agents, controls] changes of one agent's control leave `controls` feasible."""
    _, agents, size = asked.shape

    def moved(places: Tensor, moves: Tensor) -> Tensor:
        return controls.index_select(0, places).scatter_(1, moves[:, None] // size, moves[:, None] % size)

    return _admitted(feasible, rows, moved, asked.flatten(1), agents).view_as(asked)


def _leap(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> Tensor:
    """The best feasible one of a family of joint controls, where it scores more than `controls`."""
    candidates, totals = _all_joint(scores) if _is_small(scores) else _ranked(scores)
    better = totals > _pick(scores, controls).sum(1, keepdim=True)
    fits = _admitted(feasible, rows, candidates, better, scores.shape[1])
    best = totals.masked_fill(~fits, -torch.inf).argmax(1)
    return candidates(_places(scores), best).where(fits.any(1, keepdim=True), controls)


def _all_joint(scores: Tensor) -> tuple[Candidates, Tensor]:
    _, agents, size = scores.shape
    joint = constant(tuple(itertools.product(range(size), repeat=agents)), torch.long, scores.device)
    totals = torch.stack([scores[:, agent].index_select(1, joint[:, agent]) for agent in range(agents)]).sum(0)
    return lambda _, numbers: joint.index_select(0, numbers), totals


def _ranked(scores: Tensor) -> tuple[Candidates, Tensor]:
    """For each control that might mean idle, and each count: so many agents are busy, those who gain most by it."""
    _, agents, size = scores.shape
    idle = torch.arange(size if size > 2 else 1, device=scores.device)[:, None]  # of two, either gives the same family
    (best, second), (favourite, runner_up) = (it[:, None].unbind(3) for it in scores.topk(2, 2))
    idle_score = scores.transpose(1, 2)[:, : len(idle)]
    can_idle, prefers_idle = idle_score > -torch.inf, (favourite == idle) & (second > -torch.inf)
    resting, busy = idle.where(can_idle, favourite), runner_up.where(prefers_idle, favourite)
    idle_score = idle_score.where(can_idle, best)
    gains, order = (second.where(prefers_idle, best) - idle_score).sort(dim=2, descending=True)
    totals = torch.cat([idle_score.sum(2, keepdim=True), gains], 2).cumsum(2)
    ranks = order.argsort(2)

    def candidates(places: Tensor, numbers: Tensor) -> Tensor:
        family, count = places * len(idle) + numbers // (agents + 1), numbers[:, None] % (agents + 1)
        rank, working, waiting = (it.flatten(0, 1).index_select(0, family) for it in (ranks, busy, resting))
        return working.where(rank < count, waiting)

    return candidates, totals.flatten(1)


class _Moves(NamedTuple):
    """What each agent could do alone, from the standing controls."""

    controls: Tensor  # [n, agents]
    gains: Tensor  # [n, agents, controls]
    blocked: Tensor  # [n, agents, controls]: allowed, but not feasible
    wish: Tensor  # [n, agents]: the best blocked control
    wish_gain: Tensor
    way: Tensor  # [n, agents]: the best other control that is feasible
    way_gain: Tensor
    holds: Tensor  # [n, agents]: whether anyone is kept from this agent's control


def _moves(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> _Moves:
    gains = scores - _pick(scores, controls)[..., None]
    others = (gains > -torch.inf) & (torch.arange(scores.shape[2], device=rows.device) != controls[..., None])
    free = feasible_moves(feasible, rows, controls, others)
    blocked = others & ~free
    (wish_gain, wish), (way_gain, way) = (gains.masked_fill(~mask, -torch.inf).max(2) for mask in (blocked, free))
    return _Moves(controls, gains, blocked, wish, wish_gain, way, way_gain, blocked.any(1).gather(1, controls))


def _may_gain(moves: _Moves) -> Tensor:
    """Whether any of the `_offers` can gain [n], at no cost that grows with the pairs of agents."""
    count, _, size = moves.gains.shape
    between = moves.gains.new_full((count, size, size), -torch.inf)
    between.scatter_reduce_(1, moves.controls[..., None].expand_as(moves.gains), moves.gains, "amax")
    giving_way = moves.wish_gain.amax(1) + moves.way_gain.masked_fill(~moves.holds, -torch.inf).amax(1)
    return (moves.way_gain.amax(1) > 0) | (giving_way > 0) | ((between + between.mT).amax((1, 2)) > 0)


def _offers(moves: _Moves) -> tuple[Tensor, Tensor, Tensor]:
    """The gain, the taker's control and the giver's, each [n, 2 * takers * givers], of two kinds of exchange.

    The two swap their controls; or the giver makes its best feasible move, and the taker one that was blocked.
    An agent that gives way to itself just makes that move.
    """
    team = torch.arange(moves.controls.shape[1], device=moves.controls.device)
    theirs = moves.controls[:, None].expand(-1, len(team), -1)
    of_theirs = moves.gains.gather(2, theirs)
    swap_gain = (of_theirs + of_theirs.transpose(1, 2)).masked_fill(team[:, None] >= team, -torch.inf)
    covets = moves.blocked.gather(2, theirs) & (of_theirs > 0)
    taker_gain = of_theirs.where(covets, moves.wish_gain[..., None]).masked_fill(~moves.holds[:, None], -torch.inf)
    return (
        torch.cat([swap_gain, taker_gain.masked_fill(team[:, None] == team, 0) + moves.way_gain[:, None]], 1).flatten(
            1
        ),
        torch.cat([theirs, theirs.where(covets, moves.wish[..., None])], 1).flatten(1),
        torch.cat([theirs.transpose(1, 2), moves.way[:, None].expand_as(theirs)], 1).flatten(1),
    )


def _exchanged(feasible: Feasible, rows: Tensor, moves: _Moves) -> Tensor:
    """The controls after the best feasible exchanges that have no agent in common, as many as are feasible together."""
    controls, agents = moves.controls, moves.controls.shape[1]
    gains, takes, gives = _offers(moves)
    gains, best = gains.topk(min(_EXCHANGES_A_ROUND, gains.shape[1]), 1)
    takers, givers, takes, gives = best // agents % agents, best % agents, takes.gather(1, best), gives.gather(1, best)

    def exchanged(places: Tensor, numbers: Tensor) -> Tensor:
        taker, taken, giver, given = (it[places, numbers][:, None] for it in (takers, takes, givers, gives))
        return controls.index_select(0, places).scatter_(1, taker, taken).scatter_(1, giver, given)

    fits = _admitted(feasible, rows, exchanged, gains > 0, agents)
    team, numbers = (torch.arange(count, device=rows.device) for count in (agents, fits.shape[1]))
    involved = fits[..., None] & ((takers[..., None] == team) | (givers[..., None] == team))
    first = involved.to(torch.uint8).argmax(1)  # [n, agents]: each agent's best exchange
    agreed = fits & (first.gather(1, takers) == numbers) & (first.gather(1, givers) == numbers)
    exchanges = involved.any(1) & agreed.gather(1, first)
    targets = (
        gives.gather(1, first).where(givers.gather(1, first) == team, takes.gather(1, first)).where(exchanges, controls)
    )

    def up_to(places: Tensor, numbers: Tensor) -> Tensor:
        return targets[places].where(first[places] <= numbers[:, None], controls[places])

    last = (_admitted(feasible, rows, up_to, agreed, agents) * numbers).amax(1)
    return up_to(_places(rows), last.maximum(fits.to(torch.uint8).argmax(1)))


def _is_small(scores: Tensor) -> bool:
    return scores.shape[2] ** scores.shape[1] <= _LISTED


def _pick(table: Tensor, controls: Tensor) -> Tensor:
    """The entries [n, agents] of `table` [n, agents, controls] at `controls`."""
    return table.gather(2, controls[..., None])[..., 0]


def _places(batch: Tensor) -> Tensor:
    return torch.arange(batch.shape[0], device=batch.device)


def _is_empty(rows: Tensor) -> bool:
    return not torch.compiler.is_compiling() and len(rows) == 0
