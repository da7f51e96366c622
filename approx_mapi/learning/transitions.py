"""Stages of episodes that are played once, side by side, and the buffer that keeps them for replay."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, concatenate, leaves, take
from approx_mapi.contract.stepper import Stepper
from approx_mapi.features.probing import live_starts
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning import inputs
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime import clock

_REPLAY_BYTES = 2**28

Acting = Callable[[State, PolicyInput], tuple[Tensor, Tensor]]
"""Gives a policy's own controls [batch, agents], and those to take."""


class Transitions(NamedTuple):
    """After the rows at which controls were taken come the states at which play stopped short of the end."""

    states: State
    controls: Tensor  # [rows, agents]: those that were taken
    own: Tensor  # [rows, agents]: those of the policy that played
    own_costs: Tensor  # [rows, agents]
    successor: Tensor  # [rows]: the row that followed; -1 at an episode's end, and where nothing was taken
    is_taken: Tensor  # [rows]
    for_value: ValueInput
    for_policy: PolicyInput
    """Of the rows at which controls were taken and, under `improvement.own_costs`, of the others too."""

    @property
    def costs(self) -> Tensor:
        """[rows]: the team's."""
        return self.own_costs.sum(1)

    @property
    def taken_inputs(self) -> PolicyInput:
        has_all = len(self.for_policy.rows) == len(self.is_taken)
        return inputs.rows_of(self.for_policy, self.is_taken.nonzero()[:, 0]) if has_all else self.for_policy


@torch.no_grad()
def play(
    stepper: Stepper, networks: NetworkPolicy, act: Acting, state: State, stages: int, quitting: float
) -> tuple[Transitions, State]:
    """Carry on the episodes that are at `state`, and start a new one for each that ends or, by chance, is given up.

    Each state is read here, once, into the rows that the `networks` see.
    """
    problem, count = stepper.problem, batch_size(state)
    device, extra = problem.device, stages * count
    played, for_policy, stopped, successors = [], [], [], []
    for stage in range(1, stages + 1):
        clock.tick()
        kept = stepper.remembered(state)
        for_policy.append(networks.features.for_policy(kept))
        own, taken = act(state, for_policy[-1])
        following, cost = advance(
            problem, state, taken, torch.rand(count, problem.noise_size, device=device), by_agent=True
        )
        played.append((kept, taken, own, cost.float()))
        has_ended = ended(problem, following)
        is_over = has_ended | (torch.rand(count, device=device) < quitting) if quitting else has_ended
        state, successor = following, torch.arange(stage * count, (stage + 1) * count, device=device)
        if stage == stages or is_over.any():
            goes_on = ~has_ended | reader_of(problem).truncated(following)
            rows = (goes_on & (is_over | (stage == stages))).nonzero()[:, 0]
            successor = successor.masked_fill(~goes_on, -1)
            successor[rows] = torch.arange(extra, extra := extra + len(rows), device=device)
            stopped.append(stepper.remembered(take(following, rows)))
            if restarts := int(is_over.sum()):
                places = torch.arange(count, device=device).where(~is_over, count - 1 + is_over.cumsum(0))
                state = take(concatenate([following, live_starts(problem, restarts)]), places)
        successors.append(successor)
    states, *columns = zip(*played, strict=True)
    spare = extra - stages * count
    controls, own, costs = (torch.cat([*it, it[0][:1].expand(spare, *it[0].shape[1:])]) for it in columns)
    successor = torch.cat([*successors, successor.new_full((spare,), -1)])
    is_taken = torch.arange(extra, device=device) < stages * count
    visited = concatenate([*states, *stopped])
    if networks.settings.improvement.own_costs and spare:
        for_policy.append(networks.policy_inputs(take(visited, slice(stages * count, None))))
    read = networks.value_inputs(visited), inputs.joined(for_policy)
    return Transitions(visited, controls, own, costs, successor, is_taken, *read), state


def joined(segments: Sequence[Transitions]) -> Transitions:
    first, successors = 0, []
    for it in segments:
        successors.append((it.successor + first).where(it.successor >= 0, -1))
        first += len(it.is_taken)
    rest = inputs.joined([segment._replace(states=None) for segment in segments])
    return rest._replace(states=concatenate([segment.states for segment in segments]), successor=torch.cat(successors))


class Replay:
    """The latest segments of play: at most so many, and no more than fit in a fixed amount of memory."""

    def __init__(self, most: int) -> None:
        self.most, self.segments, self.sizes, self.total = most, deque[Transitions](), deque[int](), 0

    def add(self, segment: Transitions) -> None:
        self.segments.append(segment)
        self.sizes.append(sum(it.nbytes for it in leaves(segment)))
        self.total += self.sizes[-1]
        while len(self.segments) > self.most or (self.total > _REPLAY_BYTES and len(self.segments) > 1):
            self.segments.popleft()
            self.total -= self.sizes.popleft()

    def sample(self, count: int) -> Transitions:
        """The latest segment, and others at random."""
        earlier = torch.randperm(len(self.segments) - 1, device="cpu")[: count - 1].tolist()
        return joined([self.segments[it] for it in (-1, *earlier)])
