"""Batched simulation: finished episodes drop out, and work is chunked under the memory budget."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from approx_mapi.contract.adapter import traits_of
from approx_mapi.contract.devices import state_on
from approx_mapi.contract.problem import Policy, Problem, Value, on_cpu, working_bytes
from approx_mapi.contract.stages import advance, can_end, ended
from approx_mapi.contract.states import State, batch_size, concatenate, slices, take
from approx_mapi.runtime import clock, noise
from approx_mapi.runtime.copies import notes

NEGLIGIBLE_WEIGHT = 1e-4
"""A discounted episode ends when the discount weight of its stages falls below this."""
_SEGMENT_STAGES = 4
_LARGE_TEAM = 16

AtEnd = Callable[[Tensor, State], None]
"""A callback that receives the indices [batch] and last states of episodes that have ended or were truncated."""


class Outcome(NamedTuple):
    costs: Tensor  # [batch], discounted
    stages: Tensor  # [batch]
    truncated: Tensor  # [batch], bool: still running at the cap


def start_states(problem: Problem, count: int) -> State:
    """Draw `count` start states and move them to the problem's device."""
    source = on_cpu(problem)
    with torch.device("cpu"):
        parts = [source.initial(part.stop - part.start) for part in slices(count, chunk_size(source))]
    return state_on(concatenate(parts), problem.device)


def chunk_size(problem: Problem) -> int:
    """Return how many states to process at once, allowing for temporaries of size agents times state size.

    In a large team that allowance would make chunks tiny, so it is limited by the largest tensor of a measured stage.
    """
    numbers = sum(field.numel() for field in problem.example())
    temporaries = numbers * problem.team_size
    if problem.team_size > _LARGE_TEAM:
        # Live environments are stepped one by one, and the example state belongs to none, so it cannot be stepped.
        temporaries = min(temporaries, 2 * (_largest_tensor(problem) if traits_of(problem).can_branch else numbers))
    return max(1, working_bytes(problem) // (16 * (temporaries + 8 * numbers)))


class _Watching(TorchFunctionMode):
    """Records the size of the largest tensor that is created, views excluded."""

    largest = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if isinstance(result, Tensor) and result._base is None:
            self.largest = max(self.largest, result.numel())
        return result


def _largest_tensor(problem: Problem) -> int:
    """Return the number of elements in the largest tensor that one base-policy stage of one state creates."""
    if (largest := notes(problem).largest) is None:
        cpu_problem, state = on_cpu(problem), problem.example()
        with noise.seeded("example"), torch.device("cpu"), torch.no_grad(), _Watching() as recorder:
            advance(cpu_problem, state, cpu_problem.base_policy(state), torch.rand(1, problem.noise_size))
        largest = notes(problem).largest = recorder.largest
    return largest


def in_chunks(problem: Problem, function: Callable[[State], Tensor], state: State) -> Tensor:
    """Compute `function(state)` in chunks that fit the memory budget."""
    return torch.cat([function(take(state, part)) for part in slices(batch_size(state), chunk_size(problem))])


def fading_stage(problem: Problem) -> float:
    """Return the stage from which discounting makes all further costs negligible."""
    if problem.discount == 1 or problem.horizon is not None:
        return math.inf
    return math.ceil(math.log(NEGLIGIBLE_WEIGHT) / math.log(problem.discount))


class _Running(NamedTuple):
    """The bookkeeping of each running episode, apart from its state."""

    rows: Tensor
    keys: Tensor
    live: Tensor


@torch.no_grad()
def simulate(
    problem: Problem,
    policy: Policy,
    state: State,
    keys: Tensor,
    cap: int,
    terminal_value: Value | None = None,
    nominal: bool = False,
    watch: Callable[[float], None] | None = None,
    at_end: AtEnd | None = None,
) -> Outcome:
    """Run `policy` from `state` for at most `cap` stages, on the noise streams `keys` [batch].

    Episodes that reach the cap add their discounted `terminal_value`. With `nominal`, all noise is
    the problem's nominal noise. `watch` receives the fraction of the work that is done.
    """
    last = int(min(cap, fading_stage(problem)))
    totals = list(torch.zeros(2, len(keys), dtype=torch.float32, device=problem.device))
    running = _Running(torch.arange(len(keys), device=problem.device), keys, ~ended(problem, state))
    state, running = _survivors(state, running, at_end)
    # After each segment the survivors of all chunks are pooled, so that the few long episodes are stepped together.
    for first in range(0, last, _SEGMENT_STAGES):
        if len(running.rows) == 0:
            break
        stages = range(first, min(first + _SEGMENT_STAGES, last))
        segments = [
            _leg(problem, policy, take(state, part), take(running, part), stages, nominal, totals, at_end)
            for part in slices(len(running.rows), chunk_size(problem))
        ]
        state, running = (concatenate(parts) for parts in zip(*segments, strict=True))
        if watch:
            watch(1 - len(running.rows) / len(keys) * (1 - stages.stop / last))
    if at_end and len(running.rows) > 0:
        at_end(running.rows, state)
    if terminal_value is not None and len(running.rows) > 0:
        values = problem.discount**last * in_chunks(problem, terminal_value, state)
        totals[0].index_add_(0, running.rows, values.to(totals[0].dtype))
    truncated = torch.zeros(len(keys), dtype=torch.bool, device=problem.device)
    return Outcome(totals[0], totals[1], truncated.index_fill(0, running.rows, can_end(problem)))


def _leg(
    problem: Problem,
    policy: Policy,
    state: State,
    running: _Running,
    stages: range,
    nominal: bool,
    totals: list[Tensor],
    at_end: AtEnd | None,
) -> tuple[State, _Running]:
    """Play `stages`, add the costs and stage counts to the two `totals` [all episodes], and return the survivors."""
    is_base = policy == problem.base_policy
    play = _stage_function(problem, policy)
    # Ended states are absorbing, so they may stay in the batch. That is cheaper than synchronising with a GPU, or
    # than copying a batch that is cheap to step. They cannot stay past a horizon, where `step` is not defined.
    keeps_ended = problem.horizon is None and (problem.device.type != "cpu" or is_base) and at_end is None
    sums = totals[0].new_zeros(2, len(running.rows))
    for stage in stages:
        clock.tick()
        sums[1] += running.live
        salt = noise.salts(stage, problem.noise_size, problem.device)
        state, cost, live = play(state, running.keys, problem=problem, policy=policy, salt=salt, nominal=nominal)
        if cost.dtype == torch.float64 != sums.dtype:
            sums, totals[:] = sums.double(), [total.double() for total in totals]
        sums[0].add_(cost, alpha=problem.discount**stage)
        running = running._replace(live=live)
        if stage == stages[-1] or not (keeps_ended or live.all()):
            for total, part in zip(totals, sums, strict=True):
                total.index_add_(0, running.rows, part)
            state, running = _survivors(state, running, at_end)
            sums = sums.new_zeros(2, len(running.rows))
            if len(running.rows) == 0:
                break
    return state, running


def _stage_function(problem: Problem, policy: Policy) -> Callable[..., tuple[State, Tensor, Tensor]]:
    compiler = notes(problem).compiler
    return compiler(_stage) if compiler and policy == problem.base_policy else _stage


def _stage(
    state: State, keys: Tensor, *, problem: Problem, policy: Policy, salt: Tensor, nominal: bool
) -> tuple[State, Tensor, Tensor]:
    draws = noise.uniform(keys, salt)
    if nominal:
        draws = torch.full_like(draws, problem.nominal_noise)
    state, cost = advance(problem, state, policy(state), draws)
    return state, cost, ~ended(problem, state)


def _survivors(state: State, running: _Running, at_end: AtEnd | None) -> tuple[State, _Running]:
    if at_end and len(over := (~running.live).nonzero()[:, 0]):
        at_end(running.rows[over], take(state, over))
    kept = running.live.nonzero()[:, 0]
    return (state, running) if len(kept) == len(running.live) else (take(state, kept), take(running, kept))
