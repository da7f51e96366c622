"""The modified problem that training optimises."""

from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, take
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.compiling import compiled


def for_training(problem: Problem, policy: NetworkPolicy) -> Problem:
    """Return `problem` with the training discount, and with the policy's `cost_offset` subtracted at each stage."""

    def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
        following, cost = problem.step(state, controls, draws)
        per_agent = policy.cost_offset / cost.shape[1:].numel()
        return following, cost - (-per_agent if problem.maximize else per_agent)

    offset = {"step": step} if policy.cost_offset or not can_end(problem) else {}
    trained = altered(
        problem, discount=policy.settings.evaluation.discount or problem.discount, average=False, **offset
    )
    return compiled(trained) if policy.settings.compile else trained


def bootstrapped(problem: Problem, policy: NetworkPolicy) -> Problem:
    """Return `problem` with the bootstrapped cost-to-go added at a time limit, which the networks cannot foresee."""

    def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
        following, payoff = problem.step(state, controls, draws)
        if len(rows := reader_of(problem).truncated(following).nonzero()[:, 0]):
            rest = problem.discount * policy.relative_cost(take(following, rows))
            payoff = payoff.index_add(0, rows, (-rest if problem.maximize else rest).to(payoff.dtype))
        return following, payoff

    return altered(problem, step=step) if reader_of(problem).has_time_limits else problem
