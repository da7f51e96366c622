"""Measure how the computation time grows with the team size."""

from functools import partial

import approx_mapi
from approx_mapi.learning.improvement import improve
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.problems import Spiders
from approx_mapi.rollout.q_factors import Estimator
from benchmarks.study import SHIPPED, Study, seconds_of

_TEAMS = {64: 25, 256: 51, 1000: 100}
"""For each number of spiders, the grid side that keeps their density constant. There are half as many flies."""
_STATES, _AGENTS = 16, 4


def teams(study: Study) -> None:
    """Record the seconds for one Q-factor in training, and for one decision of the network and of the base policy."""
    for spiders, side in _TEAMS.items():
        problem = Spiders(side, side, spiders, spiders // 2)
        study.record(f"teams/{spiders}", _times(approx_mapi.load(SHIPPED / "spiders-large.ckpt", problem=problem)))


def _times(policy: NetworkPolicy) -> dict[str, float]:
    problem, estimator = policy.problem, Estimator(policy.problem, policy, 0, policy.cost_to_go, 5)
    states, one = problem.initial(_STATES), problem.initial(1)
    controls, counts = problem.base_policy(states), []
    seconds = seconds_of(lambda: counts.append(improve(estimator, states, controls, _AGENTS).q_factors), repeats=3)
    network, base = (seconds_of(partial(actor, one), repeats=30) for actor in (policy, problem.base_policy))
    return {"q_factor_seconds": seconds / counts[-1], "decision_seconds": network, "base_seconds": base}
