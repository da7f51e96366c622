"""Batched simulation: finished episodes drop out, and work is chunked under the memory budget."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.core import noise
from approx_mapi.core.problem import Policy, Problem, Value
from approx_mapi.core.states import State, batch_size, concatenate, map_fields, slices, take
from approx_mapi.errors import MapiError

NEGLIGIBLE_WEIGHT = 1e-4
"""A discounted episode is over once its stages weigh less than this."""
LONGEST_PILOT = 10_000
WORTH_COMPILING = 16
"""Smaller batches run eagerly: they would each be compiled as a special case."""
_STAGES_BETWEEN_GPU_WAITS = 8
_LIVE_SHARE_WORTH_COMPACTING = 0.7


class Outcome(NamedTuple):
    costs: Tensor  # [batch], discounted
    stages: Tensor  # [batch]
    truncated: Tensor  # [batch], bool: still running at the cap


def start_states(problem: Problem, count: int) -> State:
    """`count` start states on the problem's device."""
    on_cpu = problem.to("cpu") if problem.device.type != "cpu" else problem
    with torch.device("cpu"):
        parts = [on_cpu.initial(part.stop - part.start) for part in slices(count, chunk_size(problem))]
    return map_fields(lambda field: field.to(problem.device), concatenate(parts) if parts[1:] else parts[0])


def chunk_size(problem: Problem) -> int:
    """How many states to work on at once, allowing for temporaries that pair each agent with each field."""
    numbers = sum(field.numel() for field in problem.example())
    return max(1, problem.memory_mb * 2**20 // (16 * numbers * (problem.team_size + 8)))


def in_chunks(problem: Problem, function: Callable[[State], Tensor], state: State) -> Tensor:
    """`function(state)`, within the memory budget."""
    return torch.cat([function(take(state, part)) for part in slices(batch_size(state), chunk_size(problem))])


def ended(problem: Problem, state: State) -> Tensor:
    """Which states [batch] are terminal or at the horizon."""
    terminal = problem.terminal(state)
    return terminal if problem.horizon is None else terminal | (state.stage >= problem.horizon)


def advance(problem: Problem, state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
    """`problem.step`, with the terminal cost added to the stage that reaches the horizon."""
    following, cost = problem.step(state, controls, draws)
    if problem.horizon is not None and problem.defines("terminal_cost"):
        arrived = following.stage == problem.horizon
        cost = cost + problem.discount * torch.where(arrived, problem.terminal_cost(following), 0)
    return following, cost


def can_end(problem: Problem) -> bool:
    """An endless problem's episodes are not cut short: they fade."""
    return problem.horizon is not None or problem.defines("terminal")


def fading_stage(problem: Problem) -> float:
    """The stage from which discounting makes all further costs negligible."""
    if problem.discount == 1 or problem.horizon is not None:
        return math.inf
    return math.ceil(math.log(NEGLIGIBLE_WEIGHT) / math.log(problem.discount))


def _stage(
    problem: Problem, policy: Policy, state: State, keys: Tensor, salt: Tensor, nominal: bool
) -> tuple[State, Tensor, Tensor]:
    draws = noise.uniform(keys, salt)
    if nominal:
        draws = torch.full_like(draws, problem.nominal_noise)
    state, cost = advance(problem, state, policy(state), draws)
    return state, cost, ~ended(problem, state)


@cache
def _fused_stage() -> Callable[..., tuple[State, Tensor, Tensor]]:
    return torch.compile(_stage, dynamic=True)


@torch.no_grad()
def simulate(
    problem: Problem,
    policy: Policy,
    state: State,
    keys: Tensor,
    cap: int,
    terminal_value: Value | None = None,
    nominal: bool = False,
) -> Outcome:
    """Run `policy` from `state` for at most `cap` stages, on the noise streams `keys` [batch].

    Episodes that reach the cap add their discounted `terminal_value`. With `nominal`, all noise is
    the problem's nominal noise.
    """
    parts = [
        _simulate_chunk(problem, policy, take(state, part), keys[part], cap, terminal_value, nominal)
        for part in slices(batch_size(state), chunk_size(problem))
    ]
    return concatenate(parts)


def _simulate_chunk(
    problem: Problem,
    policy: Policy,
    state: State,
    keys: Tensor,
    cap: int,
    terminal_value: Value | None,
    nominal: bool,
) -> Outcome:
    device, last = problem.device, int(min(cap, fading_stage(problem)))
    is_base = policy == problem.base_policy
    # Ended states absorb, so they may ride along while that is cheaper than waiting for a GPU or
    # copying the batch. Past a horizon, `step` is not defined.
    may_linger = problem.horizon is None
    interval = _STAGES_BETWEEN_GPU_WAITS if may_linger and device.type != "cpu" else 1
    threshold = _LIVE_SHARE_WORTH_COMPACTING if may_linger and is_base else 1.0

    rows = torch.arange(len(keys), device=device)
    totals = torch.zeros(2, len(keys), device=device)
    costs, stages = torch.zeros_like(totals)  # of the rows still in the batch, since it last shrank
    live = ~ended(problem, state)
    for stage in range(last):
        if stage % interval == 0 and live.count_nonzero() < threshold * len(rows):
            totals[0].index_add_(0, rows, costs)
            totals[1].index_add_(0, rows, stages)
            kept = live.nonzero()[:, 0]
            state, (rows, keys, live) = (
                take(state, kept),
                (x.index_select(0, kept) for x in (rows, keys, live)),
            )
            costs, stages = torch.zeros(2, len(kept), device=device)
        if len(rows) == 0:
            break
        stages += live
        salt = noise.salts(stage, problem.noise_size, device)
        stage_of = _fused_stage() if problem.compiled and is_base and len(rows) >= WORTH_COMPILING else _stage
        state, cost, live = stage_of(problem, policy, state, keys, salt, nominal)
        costs.add_(cost, alpha=problem.discount**stage)
    if terminal_value is not None and len(rows) > 0:
        costs += problem.discount**last * torch.where(live, terminal_value(state), 0)
    totals[0].index_add_(0, rows, costs)
    totals[1].index_add_(0, rows, stages)
    truncated = torch.zeros(totals.shape[1], dtype=torch.bool, device=device)
    return Outcome(totals[0], totals[1], truncated.index_put((rows,), live & can_end(problem)))


def episode_cap(problem: Problem, policy: Policy | None = None) -> int:
    """Where to cut an episode: at the horizon, where discounting ends it, or at ten times the longest base episode."""
    if problem.horizon is not None:
        return problem.horizon
    if fading_stage(problem) <= LONGEST_PILOT:
        return int(fading_stage(problem))
    with noise.seeded("pilot"):
        starts, keys = start_states(problem, 32), noise.new_keys(32, problem.device)
        pilot = simulate(problem, policy or problem.base_policy, starts, keys, LONGEST_PILOT)
    if pilot.truncated.all() and problem.discount == 1:
        raise MapiError(
            f"episodes never end: none of the base policy's did within {LONGEST_PILOT:,} stages; "
            "give the problem terminal states that it reaches, a horizon, or a discount below 1"
        )
    if pilot.truncated.all():
        return int(fading_stage(problem))
    return max(100, 10 * int(pilot.stages[~pilot.truncated].max()))
