"""Test whether the past predicts a run's costs better than the present alone, in which case memory would help.

Past values also help a weak model of a fully observed problem, by acting as extra nonlinear features. So each stage is
compared with the most similar one of another episode: the effect of the present cancels, and the hidden part remains.
"""

import time
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.adapter import reader_of, stepper_of, traits_of
from approx_mapi.contract.devices import state_on
from approx_mapi.contract.memory import Memory
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import advance, ended
from approx_mapi.contract.states import State, concatenate, take
from approx_mapi.features.probing import disturbed, live_starts, typed
from approx_mapi.features.shown import shown_by, taken_by
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime import noise

_EPISODES, _LENGTH = 48, 64
_DISTURBANCE = 0.1
_FEWEST_STAGES, _MOST_STAGES, _STAGES_PER_INPUT = 1000, 3000, 40
"""With fewer stages per input dimension, a stage's nearest neighbour is too far away to be similar."""
_FOLDS, _RANDOM_FEATURES, _GATED_COLUMNS = 4, 96, 192
_LEAST_GAIN, _STANDARD_ERRORS = 0.15, 3


class _Stages(NamedTuple):
    episode: Tensor  # [stages]
    present: Tensor  # [stages, numbers]: the observation, the controls, the value estimate, and the stage or 0
    past: Tensor  # [stages, numbers]: what a memory would hold
    targets: Tensor  # [stages, 2]: the cost, and the temporal difference


@torch.no_grad()
def memory_notice(policy: NetworkPolicy, seconds: float, step_seconds: float = 0) -> str | None:
    """Play for about `seconds`, and return a notice for the user if the stages reveal hidden state."""
    problem = policy.problem
    if reader_of(problem).remembers or not (problem.defines("things") or problem.defines("features")):
        return None
    with noise.seeded(policy.settings.seed, "hidden state"):
        outputs = taken_by(problem, torch.zeros(1, problem.team_size, device="cpu")).numel()
        columns = _observed(problem, state_on(problem.example(), problem.device)).shape[2]
        needed = max(_FEWEST_STAGES, _STAGES_PER_INPUT * (columns + outputs))
        if needed > _MOST_STAGES or needed * step_seconds > seconds:
            return None
        stages = _play_stages(policy, Memory(1, columns, outputs).to(problem.device), time.perf_counter() + seconds)
        with torch.device("cpu"):
            gain = _gain_from_the_past(state_on(stages, torch.device("cpu"))) if len(stages.episode) >= needed else 0
    if gain < _LEAST_GAIN:
        return None
    return (
        f"The past predicts this problem's costs better than the present alone, with {gain:.0%} less squared error on "
        "held-out episodes. The policy may lack something that it could remember: try network.memory=true"
    )


def _observed(problem: Problem, state: State) -> Tensor:
    """Return what the policy observes [batch, 1, numbers]. For an environment, that is its raw observation."""
    parts = reader_of(problem).leaves(state) if traits_of(problem).keeps_time else shown_by(problem, state)
    return torch.cat([part.flatten(1).float() for part in parts.values()], 1)[:, None]


def _play_stages(policy: NetworkPolicy, memory: Memory, end: float) -> _Stages:
    """Play `policy` with occasional random controls, until there are enough stages or the clock reaches `end`."""
    problem, records, count, first = stepper_of(policy.problem).problem, list[_Stages](), 0, 0
    discount, device = policy.settings.evaluation.discount or problem.discount, problem.device
    episodes = min(_EPISODES, stepper_of(policy.problem).at_once)
    while True:
        state, episode = live_starts(problem, episodes), torch.arange(first, first := first + episodes, device=device)
        trace, value = torch.zeros(episodes, memory.trace_size, device=device), policy.values_of_each(state)
        for stage in range(_LENGTH):
            now = _observed(problem, state)
            controls = disturbed(problem, state, typed(problem, policy(state)), _DISTURBANCE)
            recalled, taken = memory.recalled(trace.float(), now), taken_by(problem, controls).flatten(1)[:, None]
            state, cost = advance(problem, state, controls, torch.rand(len(now), problem.noise_size, device=device))
            has_ended = ended(problem, state)
            later = policy.values_of_each(state).where(~has_ended | reader_of(problem).truncated(state), 0)
            clock = torch.full_like(value, stage if problem.horizon else 0)
            present = torch.cat([now[:, 0], taken[:, 0], torch.stack([value, clock], 1)], 1)
            records.append(_Stages(episode, present, recalled, torch.stack([cost, cost + discount * later - value], 1)))
            if (count := count + len(now)) >= _MOST_STAGES or time.perf_counter() > end:
                return concatenate(records)
            if len(rows := (~has_ended).nonzero()[:, 0]) == 0:
                break
            state, episode, value = take(state, rows), episode[rows], later[rows]
            trace = memory.trace(recalled, now, taken)[rows]


def _gain_from_the_past(stages: _Stages) -> float:
    """Return the largest significant fraction of a target's squared error that the past removes, or 0."""
    present, past, targets = (_standardised(part) for part in stages[1:])
    if not (present.numel() and past.numel() and targets.numel()):
        return 0.0
    episode, fold, count = stages.episode, stages.episode % _FOLDS, targets.shape[1]
    features = torch.cat([present, _projected(present, _RANDOM_FEATURES).relu()], 1)
    unexplained = _held_out_errors(features, torch.cat([targets, past], 1), fold, ridge=0.3)
    unexplained = unexplained - unexplained[_neighbours(present, episode, fold)]
    errors, past = unexplained[:, :count], unexplained[:, count:]
    # The cost of a hidden velocity depends on the position, so the past is also multiplied by gates of the present.
    gates = _projected(present, min(7, _GATED_COLUMNS // past.shape[1])).tanh()
    gains = [0.0]
    for inputs in (past, torch.cat([past, (past[:, :, None] * gates[:, None]).flatten(1)], 1)):
        saved = errors.square() - _held_out_errors(inputs, errors, fold, ridge=10).square()
        by_episode = saved.new_zeros(int(episode.max()) + 1, count).index_add(0, episode, saved)
        is_clear = by_episode.mean(0) > _STANDARD_ERRORS * by_episode.std(0) / len(by_episode) ** 0.5
        gains += (saved.sum(0) / errors.square().sum(0))[is_clear].tolist()
    return max(gains)


def _standardised(values: Tensor) -> Tensor:
    """Return the non-constant columns of `values` [stages, numbers], scaled to mean 0 and standard deviation 1."""
    values = values.double().nan_to_num(0, 0, 0)
    deviation = values.std(0, correction=0)
    return ((values - values.mean(0)) / deviation)[:, deviation > 1e-6 * values.abs().amax(0)].clamp(-6, 6)


def _projected(values: Tensor, count: int) -> Tensor:
    """Return `count` random affine functions [stages, count] of `values` [stages, numbers]."""
    weights = torch.randn(values.shape[1] + 1, count, dtype=values.dtype)
    return values @ weights[1:] / values.shape[1] ** 0.5 + 0.7 * weights[0]


def _neighbours(present: Tensor, episode: Tensor, fold: Tensor) -> Tensor:
    """Return the index [stages] of each stage's nearest neighbour among the other episodes of its fold."""
    nearest = torch.empty_like(episode)
    for rows in ((fold == number).nonzero()[:, 0] for number in fold.unique()):
        distances = torch.cdist(present[rows], present[rows])
        nearest[rows] = rows[distances.masked_fill_(episode[rows, None] == episode[rows], torch.inf).argmin(1)]
    return nearest


def _held_out_errors(inputs: Tensor, targets: Tensor, fold: Tensor, ridge: float) -> Tensor:
    """Return the cross-validated residuals of a ridge regression of `targets` [stages, n] on `inputs`."""
    inputs, errors = torch.nn.functional.pad(inputs, (0, 1), value=1), targets.clone()
    gram, moments = inputs.T @ inputs + ridge * torch.eye(inputs.shape[1]), inputs.T @ targets
    for is_held in (fold == number for number in fold.unique()):
        held = inputs[is_held]
        errors[is_held] -= held @ torch.linalg.solve(gram - held.T @ held, moments - held.T @ targets[is_held])
    return errors
