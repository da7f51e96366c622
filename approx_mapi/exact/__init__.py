"""Exact methods on enumerated states."""

from approx_mapi.exact.arrays import ArrayModel, unfold
from approx_mapi.exact.asynchronous import asynchronous_pi
from approx_mapi.exact.finite import backward_dp, evaluate_stages, rollout_stages
from approx_mapi.exact.solve import model_of, solve
from approx_mapi.exact.solvers import (
    Solution,
    agent_by_agent_pi,
    evaluate_policy,
    is_agent_by_agent_optimal,
    multiagent_value_iteration,
    optimistic_pi,
    policy_iteration,
    unfolded_pi,
    value_iteration,
)
from approx_mapi.exact.tabular import TabularProblem

__all__ = [
    "ArrayModel",
    "Solution",
    "TabularProblem",
    "agent_by_agent_pi",
    "asynchronous_pi",
    "backward_dp",
    "evaluate_policy",
    "evaluate_stages",
    "is_agent_by_agent_optimal",
    "model_of",
    "multiagent_value_iteration",
    "optimistic_pi",
    "policy_iteration",
    "rollout_stages",
    "solve",
    "unfold",
    "unfolded_pi",
    "value_iteration",
]
