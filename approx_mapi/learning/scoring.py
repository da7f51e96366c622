"""Score iterates on a fixed set of episodes, precisely enough to tell close ones apart."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.core import noise
from approx_mapi.core.intervals import interval
from approx_mapi.core.problem import Problem
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import can_end, in_chunks, simulate, start_states
from approx_mapi.core.states import State
from approx_mapi.learning.episodes import traced_costs, visit

_SCORED_WEIGHT = 0.02
"""Once discounting leaves less than this, the value network stands in for the rest of an episode."""


class Score(NamedTuple):
    cost: float
    ci95: float
    truncated: int


class Trial(NamedTuple):
    """A policy's scoring episodes."""

    costs: Tensor  # [episodes]
    unfinished: Tensor  # [episodes]

    def charged(self, problem: Problem, base: "Trial") -> Tensor:
        """The costs [episodes]. Without a discount, one that was cut also pays for the base policy's worst."""
        return self.costs + self.unfinished * fine(problem, base.costs)

    def score(self, problem: Problem, base: "Trial") -> Score:
        costs = self.charged(problem, base)
        return Score(float(costs.mean()), interval(costs), int(self.unfinished.sum()))


def fine(problem: Problem, base_costs: Tensor) -> float:
    """What walking in circles is taken to cost after the cut."""
    return max(float(base_costs.max()), 0.0) if problem.discount == 1 else 0.0


def scored_stages(problem: Problem, cap: int) -> int:
    if problem.average or (can_end(problem) and problem.discount == 1) or problem.horizon is not None:
        return cap
    return min(cap, math.ceil(math.log(_SCORED_WEIGHT) / math.log(problem.discount)))


def trial(one_step: Estimator, episodes: int, stages: int, starts: State | None = None) -> Trial:
    """The estimator's policy on the episodes that the current seed gives, or from `starts`.

    Where there is noise, its value function serves as a control variate: it takes each episode's luck out of its
    cost, and leaves the mean as it is however wrong it may be.
    """
    problem, policy, value = one_step.problem, one_step.policy, one_step.terminal_value
    starts = start_states(problem, episodes) if starts is None else starts
    keys = noise.new_keys(episodes, problem.device)
    assert value is not None
    if problem.noise_size == 0 and not problem.average:
        costs, _, unfinished = simulate(problem, policy, starts, keys, stages, value if problem.discount < 1 else None)
        return Trial(costs.double().cpu(), unfinished.cpu())
    visits, unfinished = visit(problem, policy, starts, keys, torch.full((episodes,), stages, device=problem.device))
    if problem.average:
        late = slice(visits.stages[len(visits.stages) // 4].start, None)
        gains = (one_step.of(visits.states, visits.controls) - in_chunks(problem, value, visits.states))[late]
        costs = gains.new_zeros(episodes).index_add(0, visits.episode[late], gains) / (stages - stages // 4)
    else:
        first, traced = visits.stages[0], traced_costs(one_step, visits, trace=1)[0]
        costs = traced.new_zeros(episodes).index_put((visits.episode[first],), traced[first])
    return Trial(costs.double().cpu(), (unfinished & (can_end(problem) and not problem.average)).cpu())
