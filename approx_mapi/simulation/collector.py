"""Play fresh episodes of a policy in a stepper's environments, for evaluation, scoring and pilot runs."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import advance, can_end, ended
from approx_mapi.contract.states import State, concatenate, slices, take
from approx_mapi.contract.stepper import LEG, Player, Stepper, Surprise
from approx_mapi.runtime import clock, noise, seeding
from approx_mapi.simulation.episodes import AtEnd, Outcome, fading_stage, simulate, start_states
from approx_mapi.simulation.long_run import LONGEST, LongRun, long_run

T = TypeVar("T")
Watch = Callable[[float], None]
"""A callback that receives the fraction of the work that is done."""

_NOISE_STAGES_AT_ONCE = 16
_SNAPSHOTS = 4


def episodes(
    stepper: Stepper,
    policy: Policy,
    count: int,
    cap: int,
    acting: Policy | None = None,
    watch: Watch | None = None,
    at_end: AtEnd | None = None,
) -> Outcome:
    """Play `count` episodes of at most `cap` stages. The current seed determines them.

    If the stepper has no player for `policy`, `acting` replaces the policy, for example to check its controls.
    """
    problem, waves = stepper.problem, slices(count, stepper.at_once)

    def attempt() -> Outcome:
        keys, outcomes, player = noise.new_keys(count, problem.device), [], stepper.player(policy)
        for wave in waves:
            starts = start_states(problem, wave.stop - wave.start)
            ends = at_end and partial(_at_end_with_offset, wave.start, at_end)
            # A random policy must not change the starts of the next wave.
            with noise.seeded(int(keys[wave.start])) if len(waves) > 1 else nullcontext():
                if player:
                    outcomes.append(_run_player(problem, player, starts, keys[wave], cap, ends))
                else:
                    inner = watch if len(waves) == 1 else None
                    outcomes.append(
                        simulate(problem, acting or policy, starts, keys[wave], cap, watch=inner, at_end=ends)
                    )
            if watch:
                watch(wave.stop / count)
        return concatenate(outcomes)

    with stepper.scoring():
        return _retry_on_surprise(stepper, attempt)


def _at_end_with_offset(first: int, at_end: AtEnd, rows: Tensor, state: State) -> None:
    at_end(first + rows, state)


def endless_episodes(
    stepper: Stepper,
    policy: Policy,
    draw: Callable[[], tuple[State, Tensor]],
    longest: int = LONGEST,
    seconds: float = math.inf,
    acting: Policy | None = None,
    watch: Watch | None = None,
) -> LongRun:
    """Play episodes until their mean cost has settled. `draw` returns their start states and noise keys."""

    def attempt() -> LongRun:
        stream = _Stream(stepper.problem, acting or policy, stepper.player(policy), *draw())
        run = long_run(stepper.problem, stream.blocks, longest, seconds, watch)
        return run._replace(states=stepper.copied(run.states))

    return _retry_on_surprise(stepper, attempt)


def states_along(stepper: Stepper, policy: Policy, count: int, length: float) -> State | None:
    """Return snapshots of `count` episodes at a few evenly spaced stages below `length`, or None if there are none."""
    problem, found = stepper.problem, list[State]()
    stride = LEG * math.ceil(length / _SNAPSHOTS / LEG)

    def attempt() -> None:
        keys = noise.new_keys(count, problem.device)
        stream = _Stream(problem, policy, stepper.player(policy), start_states(problem, count), keys)
        found.clear()
        for _ in range(int((length - 1) // stride) * stride // LEG):
            if len(running := (~ended(problem, stream.state)).nonzero()[:, 0]) == 0:
                return
            stream.state, stream.keys = take(stream.state, running), stream.keys[running]
            deque(stream.blocks(1, LEG), 0)
            if stream.stage % stride == 0 and len(running := (~ended(problem, stream.state)).nonzero()[:, 0]):
                found.append(stepper.copied(take(stream.state, running)))

    _retry_on_surprise(stepper, attempt)
    return concatenate(found) if found else None


def _retry_on_surprise(stepper: Stepper, attempt: Callable[[], T]) -> T:
    """Repeat `attempt` from the same random state until none of the stepper's shortcuts fails during it."""
    position = seeding.generator_state()
    while True:
        before = stepper.surprises
        with suppress(Surprise):
            result = attempt()
            if stepper.surprises == before:
                return result
        seeding.generator().set_state(position)


def _noise(problem: Problem, keys: Tensor, first: int, stages: int) -> Tensor:
    """Return the noise [episodes, stages, noise_size] that `simulate` draws for `keys` from stage `first` on."""
    size = problem.noise_size
    salts = noise.salts(first, size, problem.device, stages)
    return noise.uniform(keys, salts).unflatten(1, (stages, size))


def _run_player(
    problem: Problem, player: Player, state: State, keys: Tensor, cap: int, at_end: AtEnd | None
) -> Outcome:
    """Do what `simulate` does, but with a stepper's `player`, which plays `LEG` stages in each call."""
    last = int(min(cap, fading_stage(problem), problem.horizon or cap))
    costs, stages = torch.zeros(2, len(keys), device=problem.device)
    rows = torch.arange(len(keys), device=problem.device)
    for first in (*range(0, last, LEG), last):
        has_ended = ended(problem, state)
        if at_end and len(over := (has_ended | (first == last)).nonzero()[:, 0]):
            at_end(rows[over], take(state, over))
        running = (~has_ended).nonzero()[:, 0]
        state, rows, length = take(state, running), rows[running], min(LEG, last - first)
        if len(rows) == 0 or length == 0:
            break
        leg = player(state, _noise(problem, keys[rows], first, length))
        weights = problem.discount ** torch.arange(first, first + length, dtype=torch.float64, device=problem.device)
        costs[rows] += (leg.costs @ weights).to(costs.dtype)
        stages[rows] += leg.stages
        state = leg.state
    return Outcome(costs, stages, torch.zeros_like(keys, dtype=torch.bool).index_fill(0, rows, can_end(problem)))


class _Stream:
    """A batch of running episodes that advances by one stage at a time, or by one segment if there is a player."""

    def __init__(self, problem: Problem, policy: Policy, player: Player | None, state: State, keys: Tensor) -> None:
        self.problem, self.policy, self.player = problem, policy, player
        self.state, self.keys, self.stage = state, keys, 0

    def blocks(self, count: int, size: int) -> Iterator[tuple[Tensor, State]]:
        """Yield the mean costs [episodes] of the next `count` blocks of `size` stages, each with the current state.

        A player runs ahead, so only the last block's state is sure to be the one at its end.
        """
        total, filled = torch.zeros(len(self.keys), dtype=torch.float64, device=self.problem.device), 0
        for cost in self._costs(count * size):
            total, filled = total + cost, filled + 1
            if filled == size:
                yield total / size, self.state
                total, filled = torch.zeros_like(total), 0

    def _costs(self, stages: int) -> Iterator[Tensor]:
        problem, end = self.problem, self.stage + stages
        at_once = LEG if self.player else _NOISE_STAGES_AT_ONCE if problem.noise_size * len(self.keys) < 2**16 else 1
        while self.stage < end:
            draws = _noise(problem, self.keys, self.stage, min(at_once, end - self.stage))
            self.stage += draws.shape[1]
            if self.player:
                self.state, costs, _ = self.player(self.state, draws)
                yield from costs.T
                continue
            for stage_draws in draws.unbind(1):
                clock.tick()
                self.state, cost = advance(problem, self.state, self.policy(self.state), stage_draws)
                yield cost
