"""Sample stages of a problem and run experiments on them, to infer the problem's structure."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, stepper_of, traits_of
from approx_mapi.contract.constraints import feasible_deviation
from approx_mapi.contract.controls import bounds, random_controls
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, batch_size, concatenate, select, take
from approx_mapi.errors import MapiError
from approx_mapi.features.terms import Term
from approx_mapi.runtime import clock
from approx_mapi.simulation.episodes import chunk_size, start_states

_EPISODES = (4, 28, 224)
"""The sizes of successive batches of episodes. The first is small, so that a slow simulator advances in time."""
_STAGES = 32
_REPLAY_COST = 4
_FEW_STAGES, _EXPERIMENT_STAGES, _PYTHON_EXPERIMENT_STAGES = 64, 2048, 1024
_JITTER = 0.15
"""The standard deviation of a random change to a continuous control, as a fraction of its range."""


class Probe(NamedTuple):
    """A batch of sampled transitions."""

    states: State  # all non-terminal
    controls: Tensor  # [stages, agents]
    following: State
    costs: Tensor  # [stages]
    noise: Tensor  # [stages, noise_size]
    are_costs_own: Tensor  # [stages]: whether the agents' costs differed


@torch.no_grad()
def probe(
    problem: Problem,
    seconds: float = torch.inf,
    episodes: tuple[int, ...] = _EPISODES,
    stages: int = _STAGES,
    starts: State | None = None,
) -> Probe:
    """Sample stages under the base policy, with a rate of random controls that differs among the episodes.

    Sampling stops early after `seconds`. The last and largest batch of episodes begins at `starts`, if given.
    """
    records, traits = list[Probe](), traits_of(problem)
    fewest = episodes[0] if traits.can_branch else min(episodes[0], stepper_of(problem).at_once)
    running = _play(problem, fewest, 2, records)
    if traits.can_branch:
        most = chunk_size(problem) // 8
    else:
        most, starts = stepper_of(problem).at_once // 2, None
        # Without branching, each experiment on a simulator's stage replays its episode, so sample for less time.
        seconds /= 1 if traits.keeps_time else _REPLAY_COST
        if most <= fewest:  # all batches would be equally small, so play one batch for longer
            episodes, stages, starts = episodes[:1], stages * len(episodes), running
    with suppress(clock.OutOfTime), clock.deadline(seconds):
        for count in episodes:
            _play(problem, min(count, max(fewest, most)), stages, records, starts if count == episodes[-1] else None)
    return Probe(
        *(
            torch.cat(field) if isinstance(field[0], Tensor) else concatenate(field)
            for field in zip(*records, strict=True)
        )
    )


def live_starts(problem: Problem, count: int) -> State:
    """Return `count` freshly drawn non-terminal start states."""
    found = [_live_among(problem, count)]
    while (missing := count - sum(map(batch_size, found))) > 0:
        found.append(_live_among(problem, missing))
    return take(concatenate(found), slice(count))


def _live_among(problem: Problem, count: int) -> State:
    for more in (1, 100):
        starts = start_states(problem, more * count)
        if len(live := (~ended(problem, starts)).nonzero()[:, 0]):
            return take(starts, live)
    raise MapiError("every start state is terminal, so there is nothing to decide")


def _play(problem: Problem, episodes: int, stages: int, records: list[Probe], starts: State | None = None) -> State:
    """Play `stages` stages of each episode, append them to `records`, and return the states reached."""
    device, is_live = problem.device, not traits_of(problem).can_branch

    def remembered(state: State) -> State:
        """Read the state now, since reading it later would mean unpickling a copy or replaying its episode."""
        reader_of(problem).read_ahead(state)
        return stepper_of(problem).remembered(state) if is_live else state

    if starts is None:
        starts = live_starts(problem, episodes) if is_live else _live_among(problem, 2 * episodes)
    reader_of(problem).read_ahead(starts)
    state = take(starts, torch.arange(episodes, device=device) % batch_size(starts))
    disturbance = torch.linspace(0, 1, episodes, device=device)[:, None].square() * min(1, 8 / problem.team_size)
    for _ in range(stages):
        clock.tick()
        controls = disturbed(problem, state, typed(problem, problem.base_policy(state)), disturbance)
        draws = torch.rand(episodes, problem.noise_size, device=device)
        kept, (following, paid) = remembered(state), advance(problem, state, controls, draws, by_agent=True)
        records.append(
            Probe(kept, controls, remembered(following), paid.double().sum(1).to(paid), draws, paid.diff().any(1))
        )
        has_ended, rows = ended(problem, following), torch.randint(batch_size(starts), (episodes,), device=device)
        if is_live and (in_place := stepper_of(problem).restarted(following, has_ended)):
            state = in_place
            continue
        if is_live and has_ended.any():
            starts, rows = live_starts(problem, int(has_ended.sum())), (has_ended.cumsum(0) - 1).clamp(min=0)
        state = select(has_ended, take(starts, rows), following)
    return state


def typed(problem: Problem, controls: Tensor) -> Tensor:
    return controls.long() if problem.control_ranges is None else controls.to(bounds(problem)[0].dtype)


def disturbed(problem: Problem, state: State, controls: Tensor, chance: Tensor | float) -> Tensor:
    """Return `controls` [batch, agents] with each one replaced by a random control with probability `chance`."""
    deviates = torch.rand(controls.shape, device=controls.device) < chance
    return deviated(problem, state, controls, deviates)


def deviated(problem: Problem, state: State, controls: Tensor, deviates: Tensor) -> Tensor:
    """Return `controls` with random ones where `deviates` [batch, agents] is set, as far as the constraints allow."""
    if problem.control_ranges is None:
        others = random_controls(problem.allowed(state))
    else:
        low, high = bounds(problem)
        others = (controls + _JITTER * (high - low) * torch.randn_like(controls)).clamp(low, high).to(controls.dtype)
    return feasible_deviation(problem, state, others.where(deviates, controls), controls)


def outcome_of(
    problem: Problem, state: State, leaves: Mapping[str, Tensor], controls: Tensor, draws: Tensor
) -> tuple[Mapping[str, Tensor], Tensor] | None:
    """Step `state` with its `leaves` replaced. Return the next leaves and the costs, or None if that is rejected."""
    with suppress(Exception):  # the user's code may raise any exception on a tampered state
        if (state := reader_of(problem).with_leaves(state, leaves)) is None:
            return None
        if problem.defines("feasible") and not problem.feasible(state, controls).all():
            return None
        if problem.control_ranges is None and not problem.allowed(state).gather(2, controls[..., None]).all():
            return None
        following, cost = advance(problem, state, controls, draws)
        return reader_of(problem).leaves(following), cost
    return None


def agree(one: Tensor, other: Tensor) -> Tensor:
    """Return where two tensors are equal up to rounding."""
    return torch.isclose(one, other, 1e-4, 1e-6, equal_nan=True) if one.is_floating_point() else one == other


class Experiment:
    """Sampled stages that are replayed with other controls, noise or state values. The leaves are kept on the CPU."""

    def __init__(self, problem: Problem, sample: Probe) -> None:
        most = _PYTHON_EXPERIMENT_STAGES if traits_of(problem).library == "python" else _EXPERIMENT_STAGES
        every = max(2, math.ceil(len(sample.controls) / most))
        rows = torch.randperm(len(sample.controls), device=problem.device)[::every]
        self.problem, self.state, self.controls, self.noise = (
            problem,
            take(sample.states, rows),
            sample.controls[rows],
            sample.noise[rows],
        )
        others = disturbed(problem, self.state, self.controls, min(max(1.5 / problem.team_size, 0.1), 0.6))
        self.deviates = (others != self.controls).cpu()
        """Where [rows, agents] the alternative controls differ from the sampled ones."""
        steered = advance(problem, self.state, others, self.noise)[0]
        shaken = advance(problem, self.state, self.controls, torch.rand_like(self.noise))[0]
        leaves = [
            reader_of(problem).leaves(states) for states in (self.state, take(sample.following, rows), steered, shaken)
        ]
        self.leaves = [
            {name: _padded(leaf, [variant[name] for variant in leaves]) for name, leaf in own.items()} for own in leaves
        ]
        """The leaves before the stage, after it, after it with the alternative controls, and with fresh noise."""
        self._untouched: dict[bool, tuple[dict[str, Tensor], Tensor] | None] = {}

    def tampered(
        self, changes: Sequence[tuple[Term, Tensor]], is_calm: bool = False
    ) -> tuple[dict[str, Tensor], Tensor] | None:
        """Replay the stages with `changes` to some terms. Return the next leaves and the costs, or None if rejected.

        If `is_calm`, all entries of a stage's noise are equal, so that things with separate noise can be permuted.
        """
        if not changes and is_calm in self._untouched:
            return self._untouched[is_calm]
        leaves, device = {name: leaf.clone() for name, leaf in self.leaves[0].items()}, self.problem.device
        for term, values in changes:
            term.write(leaves, values)
        draws = self.noise[:, :1].expand_as(self.noise).contiguous() if is_calm else self.noise
        with device:
            outcome = outcome_of(
                self.problem, self.state, {name: leaf.to(device) for name, leaf in leaves.items()}, self.controls, draws
            )
        found = outcome and ({name: leaf.to("cpu", copy=True) for name, leaf in outcome[0].items()}, outcome[1].cpu())
        return found if changes else self._untouched.setdefault(is_calm, found)


def _padded(leaf: Tensor, others: Sequence[Tensor]) -> Tensor:
    """Return `leaf` on the CPU, zero-padded to as many things as the longest of `others` has."""
    missing = max(other.shape[1] for other in others) - leaf.shape[1] if leaf.dim() > 1 else 0
    return torch.cat([leaf, leaf.new_zeros(len(leaf), missing, *leaf.shape[2:])], 1).cpu() if missing else leaf.cpu()


def agents_are_alike(problem: Problem, sample: Probe, terms: Sequence[Term] | None = None) -> bool:
    """Return whether permuting the agents' controls and state values (`terms`) merely permutes the outcome."""
    if problem.team_size == 1:
        return True
    state, controls = some_stages(sample)
    leaves = reader_of(problem).leaves(state)
    if terms is None:
        terms = [Term(field=name) for name, leaf in leaves.items() if leaf.shape[1:2] == (problem.team_size,)]

    def swapped(leaves: Mapping[str, Tensor]) -> dict[str, Tensor]:
        copies = {name: leaf.clone() for name, leaf in leaves.items()}
        for term in terms:
            term.shaped("{}").write(copies, term.shaped("{}").value(leaves).roll(1, 1))
        return copies

    # Each agent may read its own noise entry, so all entries are made equal.
    draws = torch.rand(len(controls), 1, device=problem.device).repeat(1, problem.noise_size)
    before = outcome_of(problem, state, leaves, controls, draws)
    after = before and outcome_of(problem, state, swapped(leaves), controls.roll(1, 1), draws)
    if before is None or after is None:
        return False
    pairs = zip((*swapped(before[0]).values(), before[1]), (*after[0].values(), after[1]), strict=True)
    return all(bool(agree(one, other).all()) for one, other in pairs)


class SharedCost(BaseModel):
    """A fixed cost that the team pays once per stage unless all agents take the control `idle`."""

    idle: int
    cost: float


def shared_cost(problem: Problem, sample: Probe) -> SharedCost | None:
    """Detect a fixed cost: two agents who leave an idle team together add less cost than the two do separately."""
    if problem.control_ranges or problem.defines("feasible") or problem.team_size < 2:
        return None
    if traits_of(problem).keeps_time and not traits_of(problem).can_branch:  # stages cannot be replayed
        return None
    state = take(some_stages(sample)[0], slice(-_FEW_STAGES, None))
    allowed, draws = problem.allowed(state), torch.rand(batch_size(state), problem.noise_size, device=problem.device)
    order = torch.rand(allowed.shape[:2], device=allowed.device).argsort(1)
    for idle in {0, problem.max_controls - 1, int(problem.base_policy(state).flatten().long().mode().values)}:
        if not allowed[..., idle].all():
            continue
        others = allowed & (torch.arange(allowed.shape[2], device=allowed.device) != idle)
        controls = random_controls(others | ~others.any(2, keepdim=True) & allowed)
        acting = order < 0, order == 0, order == 1, order <= 1
        none, one, other, both = (advance(problem, state, controls.where(acts, idle), draws)[1] for acts in acting)
        saved = (one + other - both - none).float()[(controls.where(acting[-1], idle) != idle).sum(1) == 2]
        saving = float(saved.median()) if len(saved) >= 8 else 0.0
        if saving > 1e-3 * float(both.abs().mean()) and ((saved - saving).abs() < saving / 4).float().mean() > 0.7:
            return SharedCost(idle=idle, cost=saving)
    return None


def is_random(problem: Problem, sample: Probe) -> bool:
    """Return whether fresh noise changes the outcome of any stage in a subsample."""
    rows = torch.arange(0, len(sample.controls), 8, device=problem.device)
    draws = torch.rand(len(rows), problem.noise_size, device=problem.device)
    following, costs = advance(problem, take(sample.states, rows), sample.controls[rows], draws)
    again = *reader_of(problem).leaves(following).values(), costs
    first = *reader_of(problem).leaves(take(sample.following, rows)).values(), sample.costs[rows]
    return not all(
        one.shape == other.shape and agree(one, other).all() for one, other in zip(first, again, strict=False)
    )


def some_stages(sample: Probe) -> tuple[State, Tensor]:
    """Return the states and controls of every eighth stage, which are enough for a cheap experiment."""
    rows = torch.arange(0, len(sample.controls), 8, device=sample.controls.device)
    return take(sample.states, rows), sample.controls[rows]
