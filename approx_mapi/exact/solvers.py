"""Value and policy iteration over an infinite horizon (the paper's Section 4)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from approx_mapi.errors import MapiError
from approx_mapi.exact.arrays import ArrayModel, unfold
from approx_mapi.exact.model import Groups, Model


@dataclass(frozen=True)
class Solution:
    values: Tensor
    """[states]"""
    policy: Tensor
    """[states, agents]"""
    history: list[float]
    """The values after each iteration, averaged over the start distribution."""
    converged: bool
    """False if the iteration limit ended the search. That also raises a warning."""


def evaluate_policy(model: Model, policy: Any = None) -> Tensor:
    """The cost [states] of `policy` [states, agents], by default the base policy."""
    return model.cost_of(model.checked_policy(policy))


def value_iteration(model: Model, values: Any = None, *, tolerance: float = 1e-9, limit: int = 100_000) -> Solution:
    """Apply the Bellman operator until the values settle, to within `tolerance` of the largest."""
    values, history, converged = settle_values(model, _first_values(model, values), tolerance, limit)
    policy = model.improve(values, model.base, model.everyone)[0]
    return _solution(model, values, policy, history, converged, evaluated=False)


def settle_values(model: Model, values: Tensor, tolerance: float, limit: int) -> tuple[Tensor, list[float], bool]:
    """Value iteration with no policy at the end: the values, their mean after each step, and whether they settled."""
    history: list[float] = []
    converged = False
    while not converged and len(history) < limit:
        values, previous = model.bellman(values), values
        history.append(model.mean(values))
        converged = _settled(model, values, previous, tolerance)
    return values, history, converged


def policy_iteration(model: Model, policy: Any = None, *, limit: int = 1000) -> Solution:
    """Standard policy iteration, over all joint controls."""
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
    """Policy iteration that improves one agent, or one group, at a time (Proposition 4.1)."""
    groups, policy = _turns(order, groups), model.checked_policy(policy)
    values = model.cost_of(policy)
    history = [model.mean(values)]
    for _ in range(limit):
        improved = model.improve(values, policy, groups, first_improvement)[0]
        if torch.equal(improved, policy):
            return _solution(model, values, policy, history, converged=True)
        policy, values = improved, model.cost_of(improved, values)
        history.append(model.mean(values))
    return _solution(model, values, policy, history, converged=False)


def unfolded_pi(model: ArrayModel, *, limit: int = 1000) -> Solution:
    """Policy iteration on the unfolded problem, folded back. It ends at the true optimum."""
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
    """Agent-by-agent policy iteration that evaluates each policy by only `sweeps` value iterations."""
    if sweeps < 1:
        raise MapiError(f"sweeps: must be at least 1, got {sweeps}")
    groups, policy, values = _turns(order, groups), model.checked_policy(policy), _first_values(model, values)
    history: list[float] = []
    converged = False
    while not converged and len(history) < limit:
        improved, updated = model.improve(values, policy, groups)
        converged = torch.equal(improved, policy) and _settled(model, updated, values, tolerance)
        policy, values = improved, updated
        if sweeps > 1:
            costs, transition = model.under(policy)
            for _ in range(sweeps - 1):
                values = costs + model.discount * transition(values)
        history.append(model.mean(values))
    return _solution(model, values, policy, history, converged, evaluated=False)


def multiagent_value_iteration(model: Model, policy: Any = None, values: Any = None, **options: Any) -> Solution:
    """Value iteration whose minimisation goes agent by agent: `optimistic_pi` with one sweep."""
    return optimistic_pi(model, policy, values, sweeps=1, **options)


def is_agent_by_agent_optimal(model: Model, policy: Any) -> bool:
    """Whether no single agent can lower a Q-factor of `policy` at any state."""
    policy = model.checked_policy(policy)
    return torch.equal(model.improve(model.cost_of(policy), policy)[0], policy)


def _turns(order: Sequence[int] | None, groups: Groups | None) -> Groups | None:
    if order is not None and groups is not None:
        raise MapiError("give order or groups, not both: groups take their turns as listed")
    return groups if order is None else [[agent] for agent in order]


def _first_values(model: Model, values: Any) -> Tensor:
    if model.discount == 1 and not model.terminal.any():
        raise MapiError("with discount 1 and no terminal state, every policy never ends")
    return model.checked_values(values, "values") * ~model.terminal


def _settled(model: Model, values: Tensor, previous: Tensor, tolerance: float) -> bool:
    # With discounting, the distance to the fixed point is at most the last change / (1 - discount).
    slack = max(1 - model.discount, 1e-4) if model.discount < 1 else 1
    return bool((values - previous).abs().max() <= tolerance * slack * values.abs().max())


def _solution(
    model: Model, values: Tensor, policy: Tensor, history: list[float], converged: bool, evaluated: bool = True
) -> Solution:
    if not converged:
        warnings.warn("the iteration limit was reached before convergence", RuntimeWarning, stacklevel=3)
    elif not evaluated:
        model.require_end(policy)
    return Solution(values, policy, history, converged)
