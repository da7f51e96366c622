"""Searches for joint controls that satisfy `Problem.feasible`, which is treated as a black box.

The searches query only the states and candidates that can still change the result. An exported program cannot
branch on its data, so it queries all of them, and arrives at the same controls.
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
"""Maps positions in a batch [n] and candidate indices [n] to joint controls [n, agents]."""

_EXHAUSTIVE_LIMIT = 256  # up to this many joint controls, the search is exhaustive
_ROUNDS = 8
_EXCHANGES_PER_ROUND = 256
_BISECTIONS = 12


def feasibility(problem: Problem, state: State) -> Feasible | None:
    """Return the constraint at these states in the form that a sweep takes, or None if the problem has none."""
    if not problem.defines("feasible"):
        return None

    def feasible(rows: Tensor, controls: Tensor) -> Tensor:
        if _is_empty(rows):
            return torch.zeros_like(rows, dtype=torch.bool)
        return problem.feasible(take(state, rows), controls)

    return feasible


def feasible_choice(problem: Problem, state: State, scores: Tensor, fallback: Tensor | Callable[[], Tensor]) -> Tensor:
    """Return feasible controls [batch, agents] with a high sum of `scores` [batch, agents, controls].

    They score at least as high as `fallback`, which must be feasible. A callable `fallback` is called only if needed.
    """
    feasible = feasibility(problem, state)
    if feasible is None:
        return scores.argmax(2)
    scores = scores.float().masked_fill(~with_width(problem.allowed(state), scores.shape[2]), -torch.inf)
    favourite = scores.argmax(2)
    fits = problem.feasible(state, favourite)
    rows = _row_indices(scores) if torch.compiler.is_compiling() else (~fits).nonzero()[:, 0]
    if _is_empty(rows):
        return favourite
    start = favourite.where(fits[:, None], (fallback() if callable(fallback) else fallback).long())
    return start.index_put((rows,), best_feasible(feasible, rows, scores[rows], start[rows]))


def best_feasible(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> Tensor:
    """Search from feasible `controls` for a higher sum of `scores` [n, agents, controls], which are -inf where masked.

    The result is optimal for a small team, and for a constraint that limits how many agents are busy. Otherwise it
    comes from up to `_ROUNDS` rounds of local search over single moves and the pairwise exchanges of `_offers`.
    """
    controls = _best_candidate(feasible, rows, scores, controls)
    if _is_small(scores):
        return controls
    active = _row_indices(scores)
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
    """Return continuous controls [batch, agents]: `wanted` where feasible, else bisected toward feasible `fallback`."""
    if not problem.defines("feasible"):
        return wanted
    fits = problem.feasible(state, wanted)[:, None]
    if not torch.compiler.is_compiling() and fits.all():
        return wanted
    inside, outside = wanted.where(fits, fallback.to(wanted.dtype)), wanted
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        fits = problem.feasible(state, middle)[:, None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return inside


def feasible_deviation(problem: Problem, state: State, deviated: Tensor, controls: Tensor) -> Tensor:
    """Return the exploratory controls `deviated` [batch, agents] where they are feasible.

    Elsewhere, the deviating agent swaps with a random agent that holds the discrete control it wants, since an
    exhausted budget would otherwise block all exploration. If that fails too, the feasible `controls` are kept.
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


def _feasible_candidates(
    feasible: Feasible, rows: Tensor, candidates: Candidates, asked: Tensor, agents: int
) -> Tensor:
    """Return which of the candidates marked in `asked` [n, candidates] are feasible at the states `rows` [n]."""
    if torch.compiler.is_compiling():
        places = _row_indices(asked)[:, None].expand_as(asked).flatten()
        numbers = torch.arange(asked.shape[1], device=asked.device).expand_as(asked).flatten()
        return asked & feasible(rows[places], candidates(places, numbers)).view_as(asked)
    answers, pairs = torch.zeros_like(asked), asked.nonzero()
    for part in slices(len(pairs), max(64, 2**19 // (agents + 32))):
        clock.tick()
        places, numbers = pairs[part].T.contiguous()
        answers[places, numbers] = feasible(rows[places], candidates(places, numbers))
    return answers


def feasible_moves(feasible: Feasible, rows: Tensor, controls: Tensor, asked: Tensor) -> Tensor:
    """Return which of the single-agent changes in `asked` [n, agents, controls] leave `controls` feasible."""
    _, agents, size = asked.shape

    def moved(places: Tensor, moves: Tensor) -> Tensor:
        return controls.index_select(0, places).scatter_(1, moves[:, None] // size, moves[:, None] % size)

    return _feasible_candidates(feasible, rows, moved, asked.flatten(1), agents).view_as(asked)


def _best_candidate(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> Tensor:
    """Return the best feasible candidate of `_all_joint` or `_ranked` where it beats `controls`, else `controls`."""
    candidates, totals = _all_joint(scores) if _is_small(scores) else _ranked(scores)
    better = totals > _pick(scores, controls).sum(1, keepdim=True)
    fits = _feasible_candidates(feasible, rows, candidates, better, scores.shape[1])
    best = totals.masked_fill(~fits, -torch.inf).argmax(1)
    return candidates(_row_indices(scores), best).where(fits.any(1, keepdim=True), controls)


def _all_joint(scores: Tensor) -> tuple[Candidates, Tensor]:
    """Return every joint control as a candidate, and the total scores [n, candidates]."""
    _, agents, size = scores.shape
    joint = constant(tuple(itertools.product(range(size), repeat=agents)), torch.long, scores.device)
    totals = torch.stack([scores[:, agent].index_select(1, joint[:, agent]) for agent in range(agents)]).sum(0)
    return lambda _, numbers: joint.index_select(0, numbers), totals


def _ranked(scores: Tensor) -> tuple[Candidates, Tensor]:
    """Return candidates for a limit on the number of busy agents, and their total scores [n, candidates].

    For each control that might mean "idle" and each count k, the k agents that gain most by being busy are busy.
    """
    _, agents, size = scores.shape
    idle = torch.arange(size if size > 2 else 1, device=scores.device)[:, None]  # two controls give the same set
    (best, second), (favourite, runner_up) = (ranking[:, None].unbind(3) for ranking in scores.topk(2, 2))
    idle_score = scores.transpose(1, 2)[:, : len(idle)]
    can_idle, prefers_idle = idle_score > -torch.inf, (favourite == idle) & (second > -torch.inf)
    resting, busy = idle.where(can_idle, favourite), runner_up.where(prefers_idle, favourite)
    idle_score = idle_score.where(can_idle, best)
    gains, order = (second.where(prefers_idle, best) - idle_score).sort(dim=2, descending=True)
    totals = torch.cat([idle_score.sum(2, keepdim=True), gains], 2).cumsum(2)
    ranks = order.argsort(2)

    def candidates(places: Tensor, numbers: Tensor) -> Tensor:
        family, count = places * len(idle) + numbers // (agents + 1), numbers[:, None] % (agents + 1)
        rank, working, waiting = (table.flatten(0, 1).index_select(0, family) for table in (ranks, busy, resting))
        return working.where(rank < count, waiting)

    return candidates, totals.flatten(1)


class _Moves(NamedTuple):
    """The single-agent moves from the current controls, and their gains in score."""

    controls: Tensor  # [n, agents]
    gains: Tensor  # [n, agents, controls]
    blocked: Tensor  # [n, agents, controls]: allowed, but not feasible
    wish: Tensor  # [n, agents]: the best blocked control
    wish_gain: Tensor
    way: Tensor  # [n, agents]: the best other control that is feasible
    way_gain: Tensor
    holds: Tensor  # [n, agents]: whether this agent's control is blocked for some other agent


def _moves(feasible: Feasible, rows: Tensor, scores: Tensor, controls: Tensor) -> _Moves:
    gains = scores - _pick(scores, controls)[..., None]
    others = (gains > -torch.inf) & (torch.arange(scores.shape[2], device=rows.device) != controls[..., None])
    free = feasible_moves(feasible, rows, controls, others)
    blocked = others & ~free
    (wish_gain, wish), (way_gain, way) = (gains.masked_fill(~mask, -torch.inf).max(2) for mask in (blocked, free))
    return _Moves(controls, gains, blocked, wish, wish_gain, way, way_gain, blocked.any(1).gather(1, controls))


def _may_gain(moves: _Moves) -> Tensor:
    """Return whether any of the `_offers` might gain [n], without enumerating the pairs of agents."""
    count, _, size = moves.gains.shape
    between = moves.gains.new_full((count, size, size), -torch.inf)
    between.scatter_reduce_(1, moves.controls[..., None].expand_as(moves.gains), moves.gains, "amax")
    giving_way = moves.wish_gain.amax(1) + moves.way_gain.masked_fill(~moves.holds, -torch.inf).amax(1)
    return (moves.way_gain.amax(1) > 0) | (giving_way > 0) | ((between + between.mT).amax((1, 2)) > 0)


def _offers(moves: _Moves) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gain, the taker's new control and the giver's, each [n, 2 * takers * givers], of all exchanges.

    There are two kinds. Either the two agents swap controls, or the giver makes its best feasible move and the taker
    makes a move that was blocked. If one agent is both giver and taker, it just makes its best feasible move.
    """
    team = torch.arange(moves.controls.shape[1], device=moves.controls.device)
    giver_controls = moves.controls[:, None].expand(-1, len(team), -1)
    take_gain = moves.gains.gather(2, giver_controls)
    swap_gain = (take_gain + take_gain.transpose(1, 2)).masked_fill(team[:, None] >= team, -torch.inf)
    wants = moves.blocked.gather(2, giver_controls) & (take_gain > 0)
    taker_gain = take_gain.where(wants, moves.wish_gain[..., None]).masked_fill(~moves.holds[:, None], -torch.inf)
    return (
        torch.cat([swap_gain, taker_gain.masked_fill(team[:, None] == team, 0) + moves.way_gain[:, None]], 1).flatten(
            1
        ),
        torch.cat([giver_controls, giver_controls.where(wants, moves.wish[..., None])], 1).flatten(1),
        torch.cat([giver_controls.transpose(1, 2), moves.way[:, None].expand_as(giver_controls)], 1).flatten(1),
    )


def _exchanged(feasible: Feasible, rows: Tensor, moves: _Moves) -> Tensor:
    """Apply the best feasible exchanges that have no agent in common, as many as are feasible together."""
    controls, agents = moves.controls, moves.controls.shape[1]
    gains, takes, gives = _offers(moves)
    gains, best = gains.topk(min(_EXCHANGES_PER_ROUND, gains.shape[1]), 1)
    takers, givers, takes, gives = best // agents % agents, best % agents, takes.gather(1, best), gives.gather(1, best)

    def exchanged(places: Tensor, numbers: Tensor) -> Tensor:
        taker, taken, giver, given = (table[places, numbers][:, None] for table in (takers, takes, givers, gives))
        return controls.index_select(0, places).scatter_(1, taker, taken).scatter_(1, giver, given)

    fits = _feasible_candidates(feasible, rows, exchanged, gains > 0, agents)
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

    last = (_feasible_candidates(feasible, rows, up_to, agreed, agents) * numbers).amax(1)
    return up_to(_row_indices(rows), last.maximum(fits.to(torch.uint8).argmax(1)))


def _is_small(scores: Tensor) -> bool:
    return scores.shape[2] ** scores.shape[1] <= _EXHAUSTIVE_LIMIT


def _pick(table: Tensor, controls: Tensor) -> Tensor:
    """Return the entries [n, agents] of `table` [n, agents, controls] at `controls`."""
    return table.gather(2, controls[..., None])[..., 0]


def _row_indices(batch: Tensor) -> Tensor:
    return torch.arange(batch.shape[0], device=batch.device)


def _is_empty(rows: Tensor) -> bool:
    return not torch.compiler.is_compiling() and len(rows) == 0
