"""The problem as training sees it."""

from torch import Tensor

from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import can_end
from approx_mapi.contract.states import State, take
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.compiling import compiled


def for_training(problem: Problem, policy: NetworkPolicy) -> Problem:
    """`problem` under the training discount, and less the policy's `cost_offset` at each stage."""

    def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
        following, cost = problem.step(state, controls, draws)
        each = policy.cost_offset / cost.shape[1:].numel()
        return following, cost - (-each if problem.maximize else each)

    offset = {"step": step} if policy.cost_offset or not can_end(problem) else {}
    trained = altered(
        problem, discount=policy.settings.evaluation.discount or problem.discount, average=False, **offset
    )
    return compiled(trained) if policy.settings.compile else trained


def bootstrapped(problem: Problem, policy: NetworkPolicy) -> Problem:
    """The networks cannot see a time limit coming, so a stage that meets one pays for the rest of the task."""

    def step(state: State, controls: Tensor, draws: Tensor) -> tuple[State, Tensor]:
        following, payoff = problem.step(state, controls, draws)
        if len(rows := reader_of(problem).truncated(following).nonzero()[:, 0]):
            rest = problem.discount * policy.relative_cost(take(following, rows))
            payoff = payoff.index_add(0, rows, (-rest if problem.maximize else rest).to(payoff.dtype))
        return following, payoff

    return altered(problem, step=step) if reader_of(problem).has_time_limits else problem
