"""Sampled stages, from which the engine finds out what kind of problem it has, and experiments on them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pydantic import BaseModel
from torch import Tensor

from approx_mapi.core import clock
from approx_mapi.core.constraints import feasible_deviation
from approx_mapi.core.controls import bounds, random_controls
from approx_mapi.core.problem import Problem
from approx_mapi.core.simulation import advance, chunk_size, ended, start_states
from approx_mapi.core.states import State, batch_size, concatenate, select, take
from approx_mapi.errors import MapiError

_LANES = (4, 28, 224)
"""The first lanes are few, so that a slow simulator gets somewhere before a deadline."""
_STAGES = 32
_FEW_STAGES = 64
_JITTER = 0.15
"""How far a random real control strays, as a share of its range."""


class Probe(NamedTuple):
    states: State  # none of them has ended
    controls: Tensor  # [stages, agents]
    following: State
    costs: Tensor  # [stages]


@torch.no_grad()
def probe(
    problem: Problem, seconds: float = torch.inf, lanes: tuple[int, ...] = _LANES, stages: int = _STAGES
) -> Probe:
    """Stages under the base policy, disturbed more in some episodes than in others. Stops early after `seconds`."""
    records: list[Probe] = []
    starts = _live_starts(problem, 2 * lanes[0])
    _play(problem, starts, lanes[0], 2, records)
    with suppress(clock.OutOfTime), clock.deadline(seconds):
        for count in lanes:
            count = min(count, max(lanes[0], chunk_size(problem) // 8))
            _play(problem, _live_starts(problem, 2 * count), count, stages, records)
    states, controls, following, costs = zip(*records, strict=True)
    return Probe(concatenate(states), torch.cat(controls), concatenate(following), torch.cat(costs))


def _live_starts(problem: Problem, count: int) -> State:
    for more in (1, 100):
        starts = start_states(problem, more * count)
        if len(live := (~ended(problem, starts)).nonzero()[:, 0]):
            return take(starts, live)
    raise MapiError("every start state is terminal, so there is nothing to decide")


def _play(problem: Problem, starts: State, lanes: int, stages: int, records: list[Probe]) -> None:
    device = problem.device
    state = take(starts, torch.arange(lanes, device=device) % batch_size(starts))
    disturbance = torch.linspace(0, 1, lanes, device=device)[:, None].square() * min(1, 8 / problem.team_size)
    for _ in range(stages):
        clock.tick()
        controls = disturbed(problem, state, typed(problem, problem.base_policy(state)), disturbance)
        following, cost = advance(problem, state, controls, torch.rand(lanes, problem.noise_size, device=device))
        records.append(Probe(state, controls, following, cost))
        fresh = take(starts, torch.randint(batch_size(starts), (lanes,), device=device))
        state = select(ended(problem, following), fresh, following)


def typed(problem: Problem, controls: Tensor) -> Tensor:
    return controls.long() if problem.control_ranges is None else controls.to(bounds(problem)[0].dtype)


def disturbed(problem: Problem, state: State, controls: Tensor, chance: Tensor | float) -> Tensor:
    """`controls` [batch, agents], each of which gives way to a random one with `chance`."""
    deviates = torch.rand(controls.shape, device=controls.device) < chance
    return deviated(problem, state, controls, deviates)


def deviated(problem: Problem, state: State, controls: Tensor, deviates: Tensor) -> Tensor:
    """`controls`, with random ones where `deviates` [batch, agents], as far as the problem permits."""
    if problem.control_ranges is None:
        others = random_controls(problem.allowed(state))
    else:
        low, high = bounds(problem)
        others = (controls + _JITTER * (high - low) * torch.randn_like(controls)).clamp(low, high).to(controls.dtype)
    return feasible_deviation(problem, state, others.where(deviates, controls), controls)


def outcome_of(problem: Problem, state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor] | None:
    """A stage from a state that was tampered with, or None if the problem will not have it."""
    try:
        if problem.defines("feasible") and not problem.feasible(state, controls).all():
            return None
        if problem.control_ranges is None and not problem.allowed(state).gather(2, controls[..., None]).all():
            return None
        return advance(problem, state, controls, draws)
    except Exception:  # the user's code may refuse such a state in any way
        return None


def agree(one: Tensor, other: Tensor) -> Tensor:
    """Where two tensors are equal but for rounding."""
    return torch.isclose(one, other, 1e-4, 1e-6, equal_nan=True) if one.is_floating_point() else one == other


def is_plain(problem: Problem, state: State) -> bool:
    """Whether the numbers that the engine reads are the state itself, so that it can try changing them."""
    fields = problem._fields(state)
    return all(name == "stage" or fields.get(name) is field for name, field in state._asdict().items())


def is_adapted(problem: Problem) -> bool:
    """Whether the user's own code is behind an adapter, and so is not torch."""
    inner: Any = problem
    while hasattr(inner, "inner"):
        inner = inner.inner
    return hasattr(inner, "given") and type(inner).__module__.startswith("approx_mapi.")


def agents_are_alike(problem: Problem, sample: Probe) -> bool:
    """Whether agents that swap all that the state says of them also swap their fates."""
    if not is_plain(problem, sample.states) or problem.team_size == 1:
        return problem.team_size == 1

    def swapped(field: Tensor) -> Tensor:
        return field.roll(1, 1) if field.dim() > 1 and field.shape[1] == problem.team_size else field

    state, controls = some_stages(sample)
    # Each agent may have noise of its own, so all of it is the same.
    draws = torch.rand(len(controls), 1, device=problem.device).repeat(1, problem.noise_size)
    before = outcome_of(problem, state, controls, draws)
    after = outcome_of(problem, _each(swapped, state), swapped(controls), draws)
    if before is None or after is None:
        return False
    pairs = zip((*_each(swapped, before[0]), before[1]), (*after[0], after[1]), strict=True)
    return all(bool(agree(one, other).all()) for one, other in pairs)


class SharedCost(BaseModel):
    """What a stage costs, once for the whole team, unless all agents take the control `idle`."""

    idle: int
    cost: float


def shared_cost(problem: Problem, sample: Probe) -> SharedCost | None:
    """Such a cost shows where two agents who leave the idle team together pay less than they do one by one."""
    if problem.control_ranges or problem.defines("feasible") or problem.team_size < 2:
        return None
    state = take(some_stages(sample)[0], slice(-_FEW_STAGES, None))
    allowed, draws = problem.allowed(state), torch.rand(batch_size(state), problem.noise_size, device=problem.device)
    places = torch.rand(allowed.shape[:2], device=allowed.device).argsort(1)
    for idle in {0, problem.max_controls - 1, int(problem.base_policy(state).flatten().long().mode().values)}:
        if not allowed[..., idle].all():
            continue
        others = allowed & (torch.arange(allowed.shape[2], device=allowed.device) != idle)
        controls = random_controls(others | ~others.any(2, keepdim=True) & allowed)
        acting = places < 0, places == 0, places == 1, places <= 1
        none, one, other, both = (advance(problem, state, controls.where(it, idle), draws)[1] for it in acting)
        saved = (one + other - both - none).float()[(controls.where(acting[-1], idle) != idle).sum(1) == 2]
        usual = float(saved.median()) if len(saved) >= 8 else 0.0
        if usual > 1e-3 * float(both.abs().mean()) and ((saved - usual).abs() < usual / 4).float().mean() > 0.7:
            return SharedCost(idle=idle, cost=usual)
    return None


def is_random(problem: Problem, sample: Probe) -> bool:
    """Whether any of the sampled stages comes out otherwise with other noise."""
    rows = torch.arange(0, len(sample.controls), 8, device=problem.device)
    draws = torch.rand(len(rows), problem.noise_size, device=problem.device)
    following, costs = advance(problem, take(sample.states, rows), sample.controls[rows], draws)
    again = *problem._fields(following).values(), costs
    first = *problem._fields(take(sample.following, rows)).values(), sample.costs[rows]
    return not all(
        one.shape == other.shape and agree(one, other).all() for one, other in zip(first, again, strict=False)
    )


def some_stages(sample: Probe) -> tuple[State, Tensor]:
    """Enough states and controls for an experiment, at a small share of what the sample cost."""
    rows = torch.arange(0, len(sample.controls), 8, device=sample.controls.device)
    return take(sample.states, rows), sample.controls[rows]


def _each(function: Callable[[Tensor], Tensor], state: State) -> State:
    return type(state)(*map(function, state))
