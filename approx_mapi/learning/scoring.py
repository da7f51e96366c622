"""Score iterates on a fixed set of episodes, precisely enough to distinguish close ones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State
from approx_mapi.learning.episodes import traced_costs, visit
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.intervals import interval
from approx_mapi.simulation.episodes import in_chunks, simulate, start_states

_SCORED_WEIGHT = 0.02
"""When the discount weight falls below this, the value network replaces the rest of an episode."""


class Score(NamedTuple):
    cost: float
    ci95: float
    truncated: int


class ScoredEpisodes(NamedTuple):
    """A policy's scoring episodes."""

    costs: Tensor  # [episodes]
    unfinished: Tensor  # [episodes]

    def penalised(self, problem: Problem, base: "ScoredEpisodes") -> Tensor:
        """Return the costs [episodes], with the `truncation_penalty` added to those of unfinished episodes."""
        return self.costs + self.unfinished * truncation_penalty(problem, base.costs)

    def score(self, problem: Problem, base: "ScoredEpisodes") -> Score:
        costs = self.penalised(problem, base)
        return Score(float(costs.mean()), interval(costs), int(self.unfinished.sum()))


def truncation_penalty(problem: Problem, base_costs: Tensor) -> float:
    """Return the assumed remaining cost of a truncated episode: the base policy's worst, or 0 with a discount."""
    return max(float(base_costs.max()), 0.0) if problem.discount == 1 else 0.0


def scored_stages(problem: Problem, cap: int) -> int:
    """Return the maximum length of a scoring episode."""
    if problem.average or (can_end(problem) and problem.discount == 1) or problem.horizon is not None:
        return cap
    return min(cap, math.ceil(math.log(_SCORED_WEIGHT) / math.log(problem.discount)))


def score_episodes(one_step: Estimator, episodes: int, stages: int, starts: State | None = None) -> ScoredEpisodes:
    """Score the estimator's policy on the episodes that the current seed gives, or on episodes from `starts`.

    In a stochastic problem, the value function is a control variate: it reduces the variance of each episode's cost,
    and leaves the mean unbiased however inaccurate it is.
    """
    problem, policy, value = one_step.problem, one_step.policy, one_step.terminal_value
    starts = start_states(problem, episodes) if starts is None else starts
    keys = noise.new_keys(episodes, problem.device)
    assert value is not None
    if problem.noise_size == 0 and not problem.average:
        costs, _, unfinished = simulate(problem, policy, starts, keys, stages, value if problem.discount < 1 else None)
        return ScoredEpisodes(costs.double().cpu(), unfinished.cpu())
    visits, unfinished = visit(problem, policy, starts, keys, torch.full((episodes,), stages, device=problem.device))
    if problem.average:
        late = slice(visits.stages[len(visits.stages) // 4].start, None)
        gains = (one_step.of(visits.states, visits.controls) - in_chunks(problem, value, visits.states))[late]
        costs = gains.new_zeros(episodes).index_add(0, visits.episode[late], gains) / (stages - stages // 4)
    else:
        first, traced = visits.stages[0], traced_costs(one_step, visits, trace=1)[0]
        costs = traced.new_zeros(episodes).index_put((visits.episode[first],), traced[first])
    return ScoredEpisodes(costs.double().cpu(), (unfinished & (can_end(problem) and not problem.average)).cpu())
