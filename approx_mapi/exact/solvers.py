"""Value and policy iteration over an infinite horizon (the paper's Section 4)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from approx_mapi.errors import MapiError
from approx_mapi.exact.arrays import ArrayModel, unfold
from approx_mapi.exact.model import Groups, Model
from approx_mapi.runtime import clock

Iteration = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Maps (policy, values) to (next policy, next values, check values). The last two are equal only at convergence."""

_UNBOUNDED = "costs fall without limit, by a policy that"


@dataclass(frozen=True)
class Solution:
    values: Tensor
    """[states]"""
    policy: Tensor
    """[states, agents]"""
    history: list[float]
    """The values after each iteration, averaged over the start distribution."""
    converged: bool
    """False if the solver stopped at its iteration limit, in which case it also warns."""


def evaluate_policy(model: Model, policy: Any = None) -> Tensor:
    """Return the cost [states] of `policy` [states, agents], by default the base policy."""
    return model.cost_of(model.checked_policy(policy))


def value_iteration(model: Model, values: Any = None, *, tolerance: float = 1e-9, limit: int = 100_000) -> Solution:
    """Apply the Bellman operator until each value converges to within a relative `tolerance`."""

    def iterate(policy: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return policy, model.bellman(values), values

    return settle(model, iterate, model.base, model.first_values(values), tolerance, limit, greedy=True)


def policy_iteration(model: Model, policy: Any = None, *, limit: int = 1000) -> Solution:
    """Run standard policy iteration, which minimises over all joint controls."""
    return agent_by_agent_pi(model, policy, groups=model.everyone, limit=limit)


def agent_by_agent_pi(
    model: Model,
    policy: Any = None,
    *,
    order: Sequence[int] | None = None,
    groups: Groups | None = None,
    first_improvement: bool = False,
    limit: int = 1000,
) -> Solution:
    """Run policy iteration that improves one agent, or one group, at a time (Proposition 4.1)."""
    groups, policy = turns(order, groups), model.first_policy(policy)
    values = model.cost_of(policy)
    history = [model.mean(values)]
    for _ in range(limit):
        improved = model.improve(values, policy, groups, first_improvement)[0]
        if torch.equal(improved, policy):
            return Solution(values, policy, history, converged=True)
        # Without discounting, an improved policy can fail to terminate only if it has a cycle of negative cost.
        policy, values = improved, model.cost_of(improved, values, whose=_UNBOUNDED)
        history.append(model.mean(values))
    return _unconverged(values, policy, history)


def unfolded_pi(model: ArrayModel, *, limit: int = 1000) -> Solution:
    """Run policy iteration on the unfolded problem, and map the result back. It converges to the global optimum."""
    solution = policy_iteration(unfold(model), limit=limit)
    position, first, controls = torch.arange(len(model)), 0, []
    layer = len(model)
    for count in model.control_counts:
        controls.append(solution.policy[first + position, 0])
        position, first, layer = position * count + controls[-1], first + layer, layer * count
    return Solution(solution.values[: len(model)], torch.stack(controls, 1), solution.history, solution.converged)


def optimistic_pi(
    model: Model,
    policy: Any = None,
    values: Any = None,
    *,
    sweeps: int = 5,
    order: Sequence[int] | None = None,
    groups: Groups | None = None,
    tolerance: float = 1e-9,
    limit: int = 100_000,
) -> Solution:
    """Run agent-by-agent policy iteration that evaluates each policy with only `sweeps` value iterations."""
    if sweeps < 1:
        raise MapiError(f"sweeps: must be at least 1, got {sweeps}")
    groups = turns(order, groups)

    def iterate(policy: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        improved, updated = model.improve(values, policy, groups)
        if sweeps > 1:
            costs, transition = model.under(improved)
            for _ in range(sweeps - 1):
                updated = costs + model.discount * transition(updated)
        return improved, updated, values.where((improved == policy).all(1), torch.inf)

    return settle(model, iterate, model.first_policy(policy), model.first_values(values), tolerance, limit)


def multiagent_value_iteration(model: Model, policy: Any = None, values: Any = None, **options: Any) -> Solution:
    """Run value iteration that minimises agent by agent. This is `optimistic_pi` with one sweep."""
    return optimistic_pi(model, policy, values, sweeps=1, **options)


def is_agent_by_agent_optimal(model: Model, policy: Any) -> bool:
    """Return whether no single agent can lower a Q-factor of `policy` at any state."""
    policy = model.checked_policy(policy)
    return torch.equal(model.improve(model.cost_of(policy), policy, trade=False)[0], policy)


def turns(order: Sequence[int] | None, groups: Groups | None) -> Groups | None:
    """Return the groups that `order` or `groups` specifies, or None if neither is given."""
    if order is not None and groups is not None:
        raise MapiError("give order or groups, not both: groups take their turns as listed")
    return groups if order is None else [[agent] for agent in order]


def settle(
    model: Model, iterate: Iteration, policy: Tensor, values: Tensor, tolerance: float, limit: int, greedy: bool = False
) -> Solution:
    """Repeat `iterate` until the values converge and, without discounting, the policy terminates.

    Set `greedy` if `iterate` does not update the policy. The greedy policy of the final values is then returned.
    """
    # With discounting, the distance to the fixed point is at most the last change / (1 - discount).
    slack = tolerance * (max(1 - model.discount, 1e-4) if model.discount < 1 else 1)
    history: list[float] = []
    while len(history) < limit:
        clock.tick()
        policy, values, check = iterate(policy, values)
        history.append(model.mean(values))
        if ((values - check).abs() <= slack * (values.abs() + model.least_cost)).all():
            if greedy:
                policy = model.improve(values, model.base, model.everyone)[0]
            policy, tied = model.ending(policy, values, max(1000 * tolerance, 1e-9)), policy
            model.require_end(policy, "the cheapest policy")
            if greedy or torch.equal(policy, tied):
                return Solution(values, policy, history, converged=True)
        elif model.discount == 1 and len(history) >= 32 and len(history).bit_count() == 1:
            if model.can_gain:
                _require_bounded(model, model.greedy(values)[0] if greedy else policy, values, len(history))
            # Low initial values can lead the agents into a cycle that no single agent can leave. That cannot happen
            # from the true cost of a terminating policy, so restart from one.
            if not greedy and not torch.equal(ending := model.ending(policy), policy):
                policy, values = ending, model.cost_of(ending)
    return _unconverged(values, model.greedy(values)[0] if greedy else policy, history)


def _require_bounded(model: Model, policy: Tensor, values: Tensor, stages: int) -> None:
    """Raise an error if `policy` has unboundedly negative cost.

    That is so if, from some state, `stages` stages of `policy` lower the value of every reachable state.
    """
    if model.reaches(policy, model.terminal).all():
        return
    later, (costs, transition) = values, model.under(policy)
    for _ in range(stages):
        later = costs + transition(later)
    falls = later < values - 1e-6 * (values.abs() + model.least_cost)
    if not model.reaches(policy, ~falls).all():
        model.require_end(policy, _UNBOUNDED)


def _unconverged(values: Tensor, policy: Tensor, history: list[float]) -> Solution:
    warnings.warn("the iteration limit was reached before convergence", RuntimeWarning, stacklevel=4)
    return Solution(values, policy, history, converged=False)
