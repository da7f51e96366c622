"""Parallel episodes that continue from one round to the next, so that every batch is full."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Policy, Problem, has_own_base_policy
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, concatenate, select, take
from approx_mapi.features.probing import deviated, typed
from approx_mapi.learning.episodes import Visits
from approx_mapi.runtime import clock
from approx_mapi.simulation.episodes import in_chunks, start_states

STAGES = 8
"""The length of a segment (one call of `walk`), unless the problem is slow to forget its start state."""
_EXPLORING_FRACTION = 0.1
"""The fraction of a large team that explores at once."""
_GATE_FLIPS = 0.5
"""How often a team with a shared cost does the opposite of its gate's decision, relative to the exploration rate."""


class ParallelEpisodes(NamedTuple):
    states: State  # none of them has ended
    restarts: int  # an estimate of how many new episodes the next segment needs


def resized(parallel: ParallelEpisodes, count: int) -> ParallelEpisodes:
    """Return `count` episodes, by dropping the last ones or repeating the first ones."""
    if count == (present := batch_size(parallel.states)):
        return parallel
    rows = torch.arange(count, device=parallel.states[0].device) % present
    return ParallelEpisodes(take(parallel.states, rows), parallel.restarts * count // present)


def episodes_at(visits: Visits, count: int) -> ParallelEpisodes:
    """Return `count` episodes that continue from randomly chosen `visits`."""
    rows = torch.randint(len(visits.controls), (count,), device=visits.controls.device)
    return ParallelEpisodes(take(visits.states, rows), count)


@torch.no_grad()
def walk(
    problem: Problem,
    policy: Policy,
    parallel: ParallelEpisodes,
    exploration: float | Tensor,
    quitting: float,
    opposite: Callable[[State, Tensor], Tensor] | None = None,
    length: int = STAGES,
    splitting: float = 0.0,
) -> tuple[Visits, ParallelEpisodes]:
    """Sample a segment: follow `policy` for `length` stages in each episode, and restart the episodes that end.

    `exploration` is a probability per stage, or a column [episodes, 1] of them. At each stage, an episode is abandoned
    with probability `quitting`. A fraction `splitting` of the restarts copy another episode's state instead of a start
    state. `opposite` returns a joint control for the whole team to explore; without it, no stage synchronises with the
    GPU.
    """
    device, state, count = problem.device, parallel.states, batch_size(parallel.states)
    starts = _restart_states(problem, parallel)
    episode, restarts = torch.arange(count, device=device), torch.zeros((), dtype=torch.long, device=device)
    states, controls, successors, hashes = [], [], [], []
    for stage in range(1, length + 1):
        clock.tick()
        own = typed(problem, in_chunks(problem, policy, state))
        chance: Tensor | float = exploration
        if not has_own_base_policy(problem) and not isinstance(exploration, Tensor):
            # Without a heuristic, a policy that loops would never find the goal, so a repeated state always explores.
            hashes.append(_hashes(problem, state))
            chance = torch.where((torch.stack(hashes) == hashes[-1]).sum(0)[:, None] > 1, 1.0, exploration)
        taken = _explore(problem, state, own, chance)
        if opposite and len(rows := (torch.rand(count, 1, device=device) < _GATE_FLIPS * exploration).nonzero()[:, 0]):
            taken[rows] = opposite(take(state, rows), own[rows])
        following, _ = advance(problem, state, taken, torch.rand(problem.noise_size, count, device=device).T)
        over = ended(problem, following) | (torch.rand(count, device=device) < quitting)
        traced = ~over & (taken == own).all(1) & (stage < length)
        states.append(state)
        controls.append(own)
        successors.append(torch.where(traced, stage * count + episode, -1))
        state = select(over, take(starts, (restarts + over.cumsum(0)) % batch_size(starts)), following)
        restarts = restarts + over.sum()
        if splitting:
            others = take(state, torch.randint(count, (count,), device=device))
            state = select(over & (torch.rand(count, device=device) < splitting), others, state)
    stages = [slice(first, first + count) for first in range(0, length * count, count)]
    visits = Visits(concatenate(states), torch.cat(controls), torch.cat(successors), episode.repeat(length), stages)
    return visits, ParallelEpisodes(state, int(restarts))


def _hashes(problem: Problem, state: State) -> Tensor:
    """Return a hash [batch] of each state that ignores its stage."""
    fields = [leaf[..., None].flatten(1) for leaf in reader_of(problem).leaves(state).values()]
    numbers = torch.cat(
        [state[0].new_zeros(len(state[0]), 0).double(), *(field.double().nan_to_num(0, 1, -1) for field in fields)], 1
    )
    return (numbers * torch.arange(1, numbers.shape[1] + 1, device=numbers.device).double().sin()).sum(1)


def _explore(problem: Problem, state: State, controls: Tensor, chance: Tensor | float) -> Tensor:
    """Let one random agent deviate with probability `chance`, since a sweep needs the values of such successors."""
    device, column = problem.device, (len(controls), 1)
    deviates = torch.arange(problem.team_size, device=device) == torch.randint(problem.team_size, column, device=device)
    explores = torch.rand(column, device=device) < chance
    # In a large team, the effect of a single deviation would be lost in the other agents' noise.
    deviates |= torch.rand(controls.shape, device=device) < _EXPLORING_FRACTION - 1 / problem.team_size
    return deviated(problem, state, controls, deviates & explores)


def _restart_states(problem: Problem, parallel: ParallelEpisodes) -> State:
    """Draw the start states for one segment. If all of them are terminal, return the episodes' current states."""
    starts = start_states(problem, parallel.restarts + parallel.restarts // 8 + 16)
    live = (~ended(problem, starts)).nonzero()[:, 0]
    return take(starts, live) if len(live) else parallel.states
