"""States sampled from a policy's episodes, and that policy's cost-to-go at them."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.problem import Policy, Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, concatenate, take
from approx_mapi.errors import MapiError
from approx_mapi.features.probing import typed
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import clock, noise
from approx_mapi.simulation.episodes import fading_stage, in_chunks, start_states

SAMPLED_HORIZONS = 1.5
"""An endless discounted episode is sampled for this many times 1 / (1 - discount) stages, on average."""


class Visits(NamedTuple):
    """The states visited by a batch of episodes, ordered by stage."""

    states: State
    controls: Tensor  # [visits, agents]: the policy's controls, even where an agent explored
    successor: Tensor  # [visits]: the index of the visit that those controls led to, or -1
    episode: Tensor  # [visits]: the episode's index in the batch
    stages: list[slice]  # the visits of each stage


@torch.no_grad()
def visit(
    problem: Problem, policy: Policy, starts: State, keys: Tensor, limits: Tensor, most: float = math.inf
) -> tuple[Visits, Tensor]:
    """Follow `policy` from `starts`, for at most `limits` [episodes] stages, until there are `most` visits.

    Return the visits, and a mask [episodes] of the episodes that had not ended by then.
    """
    device, state, total = problem.device, starts, 0
    episode = torch.arange(len(keys), device=device)
    running = ~ended(problem, state)
    unfinished = running.clone()
    kept, records, stages = running.nonzero()[:, 0], [], []
    for stage in itertools.count():
        clock.tick()
        if len(kept) == 0:
            break
        state, episode = take(state, kept), episode[kept]
        controls = typed(problem, in_chunks(problem, policy, state))
        draws = noise.uniform(keys[episode], noise.salts(stage, problem.noise_size, device))
        following, _ = advance(problem, state, controls, draws)
        stages.append(slice(total, total := total + len(kept)))
        unfinished[episode] = running = ~ended(problem, following)
        running = running & (stage + 1 < limits[episode]) & (total < most)
        successor = torch.where(running, total - 1 + running.cumsum(0), -1)
        records.append((state, controls, successor, episode))
        state, kept = following, running.nonzero()[:, 0]
    if not records:
        raise MapiError("every start state is terminal, so there is nothing to decide")
    states, *columns = zip(*records, strict=True)
    controls, successor, episode = map(torch.cat, columns)
    return Visits(concatenate(states), controls, successor, episode, stages), unfinished


def sample(problem: Problem, policy: Policy, episodes: int, cap: int, most: float) -> Visits:
    """Sample visits from new episodes. Endless discounted episodes stop at random, so early stages weigh most."""
    device = problem.device
    limits = torch.full((episodes,), float(cap), device=device)
    if fading_stage(problem) < torch.inf:
        limits = limits.minimum(torch.empty_like(limits).exponential_((1 - problem.discount) / SAMPLED_HORIZONS))
    starts, keys = start_states(problem, episodes), noise.new_keys(episodes, device)
    return visit(problem, policy, starts, keys, limits, most)[0]


@torch.no_grad()
def traced_costs(
    one_step: Estimator, visits: Visits, trace: float, values: Tensor | None = None, is_relative: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the policy's lambda-returns [visits], with lambda = `trace`, and the mean temporal difference [].

    Each temporal difference is averaged over the estimator's samples, so the targets do not inherit the noise of the
    one successor that the episode reached. With `is_relative`, the mean is subtracted from each difference.
    """
    problem, value = one_step.problem, one_step.terminal_value
    assert value is not None
    values = in_chunks(problem, value, visits.states) if values is None else values
    errors = _without_common_noise(one_step.of(visits.states, visits.controls) - values, one_step.sharing)
    mean = errors.mean()
    errors = torch.cat([errors - mean * is_relative, errors.new_zeros(1)])  # successor -1 reads this zero
    for stage in reversed(visits.stages):
        errors[stage] += trace * problem.discount * errors[visits.successor[stage]]
    return values + errors[:-1], mean


def _without_common_noise(errors: Tensor, sharing: int) -> Tensor:
    """Reduce the variance of `errors` [visits], in which each `sharing` consecutive ones used common random numbers.

    The mean of the other errors in a group is a control variate. Its coefficient is fitted, so it is 0 if the noise
    affects different states in unrelated ways.
    """
    if sharing == 1 or (count := len(errors) // sharing * sharing) < 4 * sharing:
        return errors
    centred = (errors[:count] - errors[:count].mean()).view(-1, sharing)
    others = (centred.sum(1, keepdim=True) - centred) / (sharing - 1)
    coefficient = ((centred * others).sum() / others.square().sum().clamp(min=1e-30)).clamp(0, 1)
    return torch.cat([errors[:count] - coefficient * others.flatten(), errors[count:]])
