"""Score iterates on a fixed set of episodes, precisely enough to tell close ones apart."""

import math
from typing import NamedTuple

import torch

from approx_mapi.core import noise
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import can_end, simulate, start_states
from approx_mapi.learning.episodes import traced_costs, visit
from approx_mapi.learning.ranks import Ranks

_SCORED_WEIGHT = 0.02
"""Once discounting leaves less than this, the value network stands in for the rest of an episode."""


class Score(NamedTuple):
    cost: float
    ci95: float
    truncated: int


def score(one_step: Estimator, ranks: Ranks, episodes: int, cap: int) -> Score:
    """The cost of the estimator's policy on the episodes that the current seed gives.

    Where there is noise, its value function serves as a control variate: it takes each episode's luck out of its
    cost, and leaves the mean as it is however wrong it may be.
    """
    problem, policy, count = one_step.problem, one_step.policy, ranks.share(episodes)
    starts, keys = start_states(problem, count), noise.new_keys(count, problem.device)
    if problem.noise_size == 0:
        costs, _, unfinished = simulate(problem, policy, starts, keys, cap)
    else:
        if not can_end(problem):
            cap = min(cap, math.ceil(math.log(_SCORED_WEIGHT) / math.log(problem.discount)))
        limits = torch.full((count,), cap, device=problem.device)
        visits, unfinished = visit(problem, policy, starts, keys, limits)
        first = visits.stages[0]
        traced = traced_costs(one_step, visits, trace=1)[0]
        costs = traced.new_zeros(count).index_put((visits.episode[first],), traced[first])
    costs, total = costs.double(), count * ranks.size
    mean, square, cut = ranks.average(*(float(x.mean()) for x in (costs, costs.square(), unfinished.double())))
    ci95 = 1.96 * math.sqrt(max(square - mean**2, 0) / (total - 1))
    return Score(mean, ci95, round(cut * total) * can_end(problem))
