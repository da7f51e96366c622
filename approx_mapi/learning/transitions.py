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
_KEPT_SHARE = 0.6
"""Of all that was played. The first policies went where later ones do not, and their costs dwarf those that matter."""
_STAGES_A_SPARE_START = 8

Acting = Callable[[State, PolicyInput], tuple[Tensor, Tensor]]
"""Gives a policy's own controls [batch, agents], and those to take."""


class Quitting:
    """Which of `count` episodes are given up: each by `chance`, and the first ones at stages spread over `stagger`.

    Episodes of like length that begin together would stay in step, and each round would see only one of their phases.
    """

    def __init__(self, count: int, chance: float, stagger: int, device: torch.device) -> None:
        self.chance, self.stages_left = chance, torch.arange(count, device=device).flip(0) * stagger // count

    def __call__(self, has_ended: Tensor) -> Tensor:
        """Which episodes [count] are over after this stage."""
        is_over = has_ended | (self.stages_left == 1)
        if self.chance:
            is_over |= torch.rand(len(is_over), device=is_over.device) < self.chance
        self.stages_left = (self.stages_left - 1).masked_fill(is_over, 0)
        return is_over


class _Starts:
    """New episodes. A model draws at least `batch` start states at a time, and keeps the spare ones."""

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
    """Played stages, and the states at which play stopped short of an episode's end, where no control is taken."""

    states: State
    controls: Tensor  # [rows, agents]: those that were taken
    own: Tensor  # [rows, agents]: those of the policy that played
    own_costs: Tensor  # [rows, agents]
    successor: Tensor  # [rows]: the row that followed; -1 at an episode's end, and where nothing was taken
    is_taken: Tensor  # [rows]
    world: Tensor  # [rows]: which of those that run side by side
    is_paused: Tensor  # [rows]: whether the next segment begins with this state
    for_value: ValueInput
    for_policy: PolicyInput
    """Where nothing was taken, these mean something only under `improvement.own_costs`."""

    @property
    def costs(self) -> Tensor:
        """[rows]: the team's."""
        return self.own_costs.sum(1)

    @property
    def taken_inputs(self) -> PolicyInput:
        return inputs.rows_of(self.for_policy, self.is_taken.nonzero()[:, 0])


@torch.no_grad()
def play(
    stepper: Stepper, networks: NetworkPolicy, act: Acting, state: State, stages: int, quits: Quitting
) -> tuple[Transitions, State]:
    """Carry on the episodes that are at `state`, and start a new one for each that ends or is given up.

    Each state is read here, once, into the rows that the `networks` see.
    """
    problem, count = stepper.problem, batch_size(state)
    device, extra = problem.device, stages * count
    played, for_policy, stopped, successors = [], [], [], []
    starts = _Starts(stepper, stages * count // _STAGES_A_SPARE_START)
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
        is_over = quits(has_ended)
        state, successor = following, torch.arange(stage * count, (stage + 1) * count, device=device)
        if stage == stages or is_over.any():
            goes_on = ~has_ended | reader_of(problem).truncated(following)
            rows = (goes_on & (is_over | (stage == stages))).nonzero()[:, 0]
            successor = successor.masked_fill(~goes_on, -1)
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
    controls, own, costs = (torch.cat([*it, it[0][:1].expand(spare, *it[0].shape[1:])]) for it in columns)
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
    for it in segments:
        successors.append((it.successor + first).where(it.successor >= 0, -1))
        first += len(it.is_taken)
    rest = inputs.joined([segment._replace(states=None) for segment in segments])
    return rest._replace(states=concatenate([segment.states for segment in segments]), successor=torch.cat(successors))


def regrouped(segments: Sequence[Transitions]) -> list[Transitions]:
    """Consecutive `segments` as so many others, each of which follows a few of the worlds through all the stages."""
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
    """The latest segments of play, from `least` to `most`, and no more than fit in a fixed amount of memory.

    Each `span` consecutive ones are regrouped, so that a trace can run through all of their stages.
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
        kept = min(max(self.least, _KEPT_SHARE * self.added), self.most) - len(self.recent)
        while self.segments and (len(self.segments) > kept or self.bytes > _REPLAY_BYTES):
            self.bytes -= _bytes_of(self.segments.popleft())

    def sample(self, count: int) -> Transitions:
        """The latest segment, and others at random."""
        *earlier, latest = *self.segments, *self.recent
        chosen = torch.randperm(len(earlier), device="cpu")[: count - 1].tolist()
        return joined([latest, *(earlier[place] for place in chosen)])


def _bytes_of(segment: Transitions) -> int:
    return sum(leaf.nbytes for leaf in leaves(segment))
