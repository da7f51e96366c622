"""Transitions from parallel episodes in which each state is stepped once, and their replay buffer."""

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
_KEPT_FRACTION = 0.6
"""The fraction of all play that is kept. Early policies visit irrelevant states, whose costs dwarf the later ones."""
_TRANSITIONS_PER_SPARE_START = 8

Acting = Callable[[State, PolicyInput], tuple[Tensor, Tensor]]
"""A behaviour policy. It returns the policy's own controls [batch, agents] and the controls to take."""


class _Starts:
    """A supply of start states. For a model, it draws at least `batch` at a time and keeps the spare ones."""

    def __init__(self, stepper: Stepper, batch: int) -> None:
        self.problem, self.batch = stepper.problem, batch if stepper.is_model else 0
        self.spare: State | None = None

    def next(self, count: int) -> State:
        if count >= self.batch:
            return live_starts(self.problem, count)
        if self.spare is None or batch_size(self.spare) < count:
            self.spare = live_starts(self.problem, self.batch)
        starts, self.spare = take(self.spare, slice(count)), take(self.spare, slice(count, None))
        return starts


class Transitions(NamedTuple):
    """Played stages, plus a row without a control for each state where play stopped before the episode's end."""

    states: State
    controls: Tensor  # [rows, agents]: the controls taken, including exploration
    own: Tensor  # [rows, agents]: the policy's controls without exploration
    own_costs: Tensor  # [rows, agents]
    successor: Tensor  # [rows]: the next row; -1 at an episode's end, and where no control was taken
    is_taken: Tensor  # [rows]
    world: Tensor  # [rows]: the index among the parallel environments
    is_paused: Tensor  # [rows]: whether the next segment begins with this state
    for_value: ValueInput
    for_policy: PolicyInput
    """In rows where no control was taken, these are placeholders unless `improvement.own_costs` is set."""

    @property
    def costs(self) -> Tensor:
        """[rows]: the team's total cost."""
        return self.own_costs.sum(1)

    @property
    def taken_inputs(self) -> PolicyInput:
        return inputs.rows_of(self.for_policy, self.is_taken.nonzero()[:, 0])


@torch.no_grad()
def play(
    stepper: Stepper, networks: NetworkPolicy, act: Acting, state: State, stages: int, quitting: float
) -> tuple[Transitions, State]:
    """Play a segment of `stages` stages from `state`, and restart the episodes that end or are abandoned.

    At each stage an episode is abandoned with probability `quitting`.
    Return the transitions and the states reached. The inputs of the `networks` are computed here, once per state.
    """
    problem, count = stepper.problem, batch_size(state)
    device, extra = problem.device, stages * count
    played, for_policy, stopped, successors = [], [], [], []
    starts = _Starts(stepper, stages * count // _TRANSITIONS_PER_SPARE_START)
    worlds, paused = [torch.arange(extra, device=device) % count], [torch.zeros(extra, dtype=torch.bool, device=device)]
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
            continues = ~has_ended | reader_of(problem).truncated(following)
            rows = (continues & (is_over | (stage == stages))).nonzero()[:, 0]
            successor = successor.masked_fill(~continues, -1)
            successor[rows] = torch.arange(extra, extra := extra + len(rows), device=device)
            stopped.append(stepper.remembered(take(following, rows)))
            worlds.append(rows)
            paused.append(~is_over[rows])
            if (restarts := int(is_over.sum())) and (in_place := stepper.restarted(following, is_over)):
                state = in_place
            elif restarts:
                places = torch.arange(count, device=device).where(~is_over, count - 1 + is_over.cumsum(0))
                state = take(concatenate([following, starts.next(restarts)]), places)
        successors.append(successor)
    states, *columns = zip(*played, strict=True)
    spare = extra - stages * count
    controls, own, costs = (
        torch.cat([*column, column[0][:1].expand(spare, *column[0].shape[1:])]) for column in columns
    )
    successor = torch.cat([*successors, successor.new_full((spare,), -1)])
    visited = concatenate([*states, *stopped])
    is_taken = (torch.arange(extra, device=device) < stages * count) & ~stepper.is_waiting(visited)
    successor = successor.where(is_taken, -1)
    if networks.settings.improvement.own_costs and spare:
        for_policy.append(networks.policy_inputs(take(visited, slice(stages * count, None))))
    else:
        for_policy.append(inputs.rows_of(for_policy[0], successor.new_zeros(spare)))
    links = successor, is_taken, torch.cat(worlds), torch.cat(paused)
    read = networks.value_inputs(visited), inputs.joined(for_policy)
    return Transitions(visited, controls, own, costs, *links, *read), state


def joined(segments: Sequence[Transitions]) -> Transitions:
    first, successors = 0, []
    for segment in segments:
        successors.append((segment.successor + first).where(segment.successor >= 0, -1))
        first += len(segment.is_taken)
    rest = inputs.joined([segment._replace(states=None) for segment in segments])
    return rest._replace(states=concatenate([segment.states for segment in segments]), successor=torch.cat(successors))


def regrouped(segments: Sequence[Transitions]) -> list[Transitions]:
    """Regroup consecutive `segments` into equally many, each following a few environments through all the stages."""
    whole, first, forwarded = joined(segments), 0, []
    for segment in segments:
        rows = first + torch.arange(len(segment.world), device=segment.world.device)
        first += len(rows)
        forwarded.append(rows if segment is segments[-1] else rows.where(~segment.is_paused, first + segment.world))
    forward = torch.cat(forwarded)
    is_kept, parts = forward == torch.arange(len(forward), device=forward.device), []
    for part in range(len(segments)):
        is_chosen = is_kept & (whole.world % len(segments) == part)
        rows, places = is_chosen.nonzero()[:, 0], is_chosen.cumsum(0) - 1
        rest = inputs.rows_of(whole._replace(states=None), rows)
        successor = places[forward[rest.successor]].where(rest.successor >= 0, -1)
        parts.append(rest._replace(states=take(whole.states, rows), successor=successor))
    return parts


class Replay:
    """A replay buffer of the latest segments, between `least` and `most` of them, within a fixed memory limit.

    Every `span` consecutive segments are regrouped, so that a lambda-return can run through all their stages.
    """

    def __init__(self, least: int, most: int, span: int) -> None:
        self.least, self.most, self.span = least, most, span
        self.segments, self.recent = deque[Transitions](), list[Transitions]()
        self.added = self.bytes = 0

    def add(self, segment: Transitions) -> None:
        if len(self.recent) == self.span:
            older, self.recent = regrouped(self.recent) if self.span > 1 else self.recent, []
            self.segments += older
            self.bytes += sum(map(_bytes_of, older))
        self.recent.append(segment)
        self.added += 1
        kept = min(max(self.least, _KEPT_FRACTION * self.added), self.most) - len(self.recent)
        while self.segments and (len(self.segments) > kept or self.bytes > _REPLAY_BYTES):
            self.bytes -= _bytes_of(self.segments.popleft())

    def sample(self, count: int) -> Transitions:
        """Return the latest segment, followed by up to `count - 1` random earlier ones."""
        *earlier, latest = *self.segments, *self.recent
        chosen = torch.randperm(len(earlier), device="cpu")[: count - 1].tolist()
        return joined([latest, *(earlier[place] for place in chosen)])


def _bytes_of(segment: Transitions) -> int:
    return sum(leaf.nbytes for leaf in leaves(segment))
